"""`selection` with a binary outcome: its second step, and its result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.checks import find_pivot, review_pivot
from jaxsemi._data.equations import SelectedSample
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import IdentificationWarning, NoEstimateError, require_flag, warn
from jaxsemi._inference.algebra import distinct
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.effects import widened_by
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._models.options import report_convergence
from jaxsemi._models.second_index.procedure import SANDWICH, TwoIndexOptions, review_fit
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.second_index.result import index_values
from jaxsemi._models.second_index.selected_probit import SelectedProbit
from jaxsemi._models.second_index.selected_result import SelectedResult
from jaxsemi._report import plots
from jaxsemi._report.margins import Outcomes
from jaxsemi._report.result import Result
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi.pure._identification import distinct_values
from jaxsemi.pure._second_index.binary_selection import BinarySelectionRefits, fit_binary_step
from jaxsemi.pure._second_index.fit import bounded_scores

_LIKELIEST = 0.1  # the least share of the selected rows that may speak for everyone
_NEGLIGIBLE, _MOST_UNSEEN = 0.01, 0.05  # shares that are not selected among those like them
_PLACE = "place among the selected"  # by which any subset of them finds its selection's columns


class Likeliest(NamedTuple):
    """The rows that are likeliest to be selected."""

    z: np.ndarray  # their mean regressors of selection
    unseen: float  # their share that is not selected
    size: float  # their effective number

    @classmethod
    def of(cls, sample: SelectedSample, coefficients: np.ndarray) -> "Likeliest":
        """From the top of the index, down to where more than a negligible share is missed."""
        places = distinct(-sample.x @ coefficients)[1]
        mass, seen = (np.bincount(places, sample.weights * a).cumsum() for a in (1, sample.y))
        enough, unseen = seen >= _LIKELIEST * seen[-1] * (1 - 1e-9), 1 - seen / mass
        last = np.flatnonzero(unseen <= _NEGLIGIBLE + 1e-9).max(initial=enough.argmax())
        weights = sample.weights * (places <= last)
        z = np.average(sample.x, axis=0, weights=weights)
        return cls(z, max(float(unseen[last]), 0), sample.sampling.effective_size(weights))

    def most_unseen(self, critical: float) -> float:
        """The upper end of Wilson's (1927) interval for that share."""
        prior, share = critical**2 / self.size, self.unseen
        half = np.sqrt(prior * share * (1 - share) + prior**2 / 4)
        return float((share + prior / 2 + half) / (1 + prior))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BinarySelectionResult(SelectedResult):
    """The result of `selection` for a binary outcome.

    Margins and effects are those of the selected people, whose selection is held as it is.
    """

    _response: SurfaceResponse

    @property
    def _outcomes(self) -> Outcomes:
        return Outcomes(None, self._selection_columns)

    def _selection_columns(self, seen: Sample) -> dict[Any, np.ndarray]:
        places = seen.extras[_PLACE].to_numpy()
        return {None: self._response.x[places, len(self.params) :]}

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        seen, inference = super()._explained
        places = pd.Series(np.arange(len(seen.y)))
        return replace(seen, extras={**seen.extras, _PLACE: places}), inference

    def _free_indices(self, x: np.ndarray) -> np.ndarray:
        return x[:, : len(self.params)] @ self.params.to_numpy()[:, None]

    @cached_property
    def _likeliest(self) -> Likeliest:
        return Likeliest.of(self._sample, self._response.coefficients[len(self.params) :])

    def _facts(self) -> dict[str, str]:
        unseen = self._likeliest.unseen
        verdict = "identified" if unseen <= _MOST_UNSEEN else "only bounded"
        everyone = f"{verdict}, as {1 - unseen:.0%} of the likeliest rows are selected"
        return {**super()._facts(), "Everyone's chance": everyone}

    @on_fit_device
    def selection_test(self) -> HypothesisTest:
        """A score test that the selection index has no bearing on the outcome."""
        seen = replace(self._sample.selected, x=self._response.x)
        index = bounded_scores(self._response.fitted[:, 1:], seen.weights)
        hypothesis = "selection does not bias a single-index fit"
        return self._one_index_test(hypothesis, seen, np.hstack([index, index**2]), index)

    def _of_selected(self, x: np.ndarray, z: np.ndarray, alpha: float | None) -> pd.DataFrame:
        if alpha is None:
            return pd.DataFrame({"estimate": self._response.mean(widened_by(x, z))})
        return self._response.table(widened_by(x, z), self._explained[1], alpha)

    def _of_everyone(self, x: np.ndarray, _z: np.ndarray, alpha: float | None) -> pd.DataFrame:
        """With Manski's (1989) bounds: those who are not seen may be all zeros, or all ones."""
        likeliest = self._likeliest
        table = self._of_selected(x, likeliest.z[None], alpha)
        if alpha is not None:
            unseen = likeliest.most_unseen(self._inference.critical(alpha))
            table[["lower", "upper"]] = table[["lower", "upper"]] * (1 - unseen) + [0, unseen]
        if likeliest.unseen <= _MOST_UNSEEN:
            return table
        cause = (
            f"Even of the rows that are likeliest to be selected, {likeliest.unseen:.0%} are not, "
            "so the data only bound everyone's chance"
        )
        if alpha is None:
            raise NoEstimateError(f"{cause}. Pass interval=True, or use fit.baseline.")
        warn(f"{cause}. It has an interval, and NaN for an estimate.", IdentificationWarning)
        return table.assign(estimate=np.nan, std_error=np.nan)

    @on_fit_device
    def predict(
        self,
        new_data: Data | None = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        everyone: bool = False,
    ) -> Any:
        """P(y = 1) of those who have each row's variables in both equations, and are selected.

        That of `everyone` needs only the formula's variables. It is read from the rows that are
        likeliest to be selected, and if over 5% of those are not, it is only bounded.
        """
        require_flag("everyone", everyone)
        predictions = self._of_everyone if everyone else self._of_selected
        surface = self._response
        if everyone:
            surface = replace(surface, owners=surface.owners * [[1], [0]])
        return self._for_both(new_data, interval, alpha, surface, predictions, not everyone)

    @on_fit_device
    def correction(self, index: ArrayLike | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """What selection adds to the average chance, less its mean, along the selection index."""
        (seen, inference), surface = self._explained, self._response
        curve = replace(surface, owners=surface.owners[::-1], averaged=True)
        index = index_values(index, curve.fitted[:, 0], seen)
        band = curve.band(curve.along_first(index), inference, alpha)
        middle = np.average(curve.at(curve.fitted), weights=seen.weights)
        band[["estimate", "lower", "upper"]] -= middle
        return band.set_axis(pd.Index(index, name="index"))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The correction with its band. It is flat if selection is harmless."""
        (ax,), band = plots.panels(1, ax), self.correction(alpha=alpha)
        plots.curve(ax, band.index, band, "estimated correction", alpha)
        plots.zero_line(ax)
        return plots.label(ax, "selection index", f"correction to {self._predicted}")


def binary_step(
    options: TwoIndexOptions, sample: SelectedSample, first: Result
) -> BinarySelectionResult:
    seen, z, index = sample.selected, sample.x[sample.chosen], first._inference.estimate
    whites = [options.whitened(seen, seen.x, seen.names), whiten(z, seen.sampling, sample.names)]
    pivot, model = find_pivot(seen.names, options.normalize), options.model(seen, whites)
    fit, normalized, values, influence, scale = fit_binary_step(
        model, index, sample.chosen, seen.x, seen.y, whites, seen.sampling, pivot
    )
    review_fit(fit)
    order, to_coords = np.arange(len(values)), np.linalg.inv(whites[1].transform)
    refits = BinarySelectionRefits.of(
        fit, normalized, order, index.refits, sample.chosen, to_coords
    )
    found = Estimate(seen.names, values, influence, refits, pivot, scale=scale)
    inference = Inference.of(sample.sampling, found, f"{SANDWICH} with the first step")
    if len(seen.names) > 1:
        kinds = distinct_values(seen.x, seen.counts)
        review_pivot(seen.names, pivot, kinds, inference.scale_free_statistics)
    surface = SurfaceResponse(
        x=np.hstack([seen.x, z]), y=seen.y, sampling=seen.sampling, near=fit.near,
        owners=fit.problem.owners, coefficients=values, positions=order,
        bandwidth=float(fit.point.bandwidth), binary=True,
    )  # fmt: skip
    return BinarySelectionResult(
        model="Semiparametric binary selection model",
        converged=report_convergence(fit.point.solution) and first.converged,
        objective=float(fit.objective),
        bandwidth=surface.bandwidth,
        _sample=sample,
        _inference=inference,
        _response=surface,
        _usual=SelectedProbit(),
        _other=replace(index, influence=None, refits=None),
        _other_positions=order[len(seen.names) :],
        _details={"Selection": "Klein-Spady", **options.details(fit)},
    )
