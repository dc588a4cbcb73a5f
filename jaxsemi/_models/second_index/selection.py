"""An outcome that only some rows show (Powell, 1987; Robinson, 1988; Newey, 2009)."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from jaxsemi._data.checks import require_enough_rows
from jaxsemi._data.equations import SelectedSample, own_columns, selected_sample
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, read_equation
from jaxsemi._data.table import as_frame
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import (
    DataError,
    DataWarning,
    IdentificationWarning,
    NoEstimateError,
    quoted,
    require_choice,
    warn,
)
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import LinearResponse
from jaxsemi._models.keywords import DeviceKeywords, with_shared_keywords
from jaxsemi._models.options import Options, estimate
from jaxsemi._models.second_index.binary_selection import BinarySelectionResult, binary_step
from jaxsemi._models.second_index.procedure import (
    TwoIndexOptions,
    count_far_rows,
    surface_bandwidth,
)
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.second_index.selected_probit import SelectedProbit, SelectedProbitResult
from jaxsemi._models.second_index.selected_result import SelectedResult
from jaxsemi._models.second_index.selection_result import SelectionResult
from jaxsemi._models.second_index.two_steps import (
    HeckmanBaseline,
)
from jaxsemi._models.single_index.procedure import SingleIndexOptions
from jaxsemi._models.single_index.review import warn_if_narrow
from jaxsemi._runtime import in_one_process
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data
from jaxsemi.pure._identification import are_weak
from jaxsemi.pure._second_index.selection import (
    SelectionRefits,
    fit_second_step,
)
from jaxsemi.pure._whitening import Whitening


@dataclass(frozen=True, kw_only=True)
class SelectionOptions(Options):
    placement = staticmethod(in_one_process)
    selected: str
    method: str = "linear"  # which is what results stored without it were fitted by
    normalize: str | None = None
    bandwidth: float | str = "auto"
    n_starts: int = 4

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        table = as_frame(data)
        if not isinstance(self.selected, str) or "~" not in self.selected:
            raise DataError(
                "selected= must be a formula such as 'works ~ z + a', whose outcome marks the rows "
                "in which the main outcome is seen."
            )
        seen = read_equation(formula, table, rows)[0].variables
        selection = read_equation(self.selected, table, rows, seen)
        outcome = read_equation(formula, table, rows, selection[0].variables)
        if misplaced := set(seen) & set(selection[1].variables):
            raise DataError(f"The outcome {quoted(misplaced)} is in selected=. Remove it there.")
        if not outcome[1].variables:
            raise DataError("The formula has no regressors, and its intercept is not identified.")
        if not set(selection[1].variables) - set(outcome[1].variables):
            raise NoEstimateError(
                "The model is not identified, as there is no excluded regressor: selected= needs a "
                f"variable that moves selection and is not in {formula!r}."
            )
        return selected_sample(table, outcome, selection, rows)

    def _shared(self) -> dict[str, Any]:
        return {k: getattr(self, k) for k in ("n_starts", "optimizer", "max_steps", "seed")}

    def _first_step(self, sample: SelectedSample, normalize: str | None) -> Any:
        options = SingleIndexOptions(
            likelihood=True, normalize=normalize, progress=self.progress, **self._shared()
        )
        first = options.fit(sample.plain)
        seen = sample.selected
        excluded = own_columns(sample.plain.subset(sample.chosen), seen)
        ratios = np.abs(first._inference.scale_free_statistics[excluded])
        if not excluded.any():
            raise NoEstimateError(
                "The model is not identified, as among the selected rows no regressor of selected= "
                "varies apart from those of the formula. Add an excluded regressor."
            )
        if len(excluded) > 1 and are_weak(ratios, True):
            warn(
                f"The excluded regressors {quoted(np.array(sample.names)[excluded])} hardly move "
                f"selection (|z| at most {ratios.max():.1f}), so the slopes may be biased and "
                "their intervals may not cover. Find one that matters more.",
                IdentificationWarning,
            )
        return first

    def fit(self, sample: Sample) -> SelectedResult:
        assert isinstance(sample, SelectedSample)
        require_choice("method", self.method, ("auto", "linear", "probit"))
        seen, normalize = sample.selected, self.normalize
        if not seen.is_binary:
            self.unused(f"as {seen.outcome!r} is not binary, and so is fitted linearly", "method")
        elif self.method == "probit":
            self.unused("with method='probit'", "normalize", "bandwidth", "n_starts")
            return SelectedProbit(optimizer=self.optimizer, max_steps=self.max_steps).fit(sample)
        surface_bandwidth(self.bandwidth)
        require_enough_rows(seen.sampling.nobs)
        white = whiten(seen.x, seen.sampling, seen.names)
        if self.method == "linear" or not seen.is_binary:
            return self._linear(sample, white, self._first_step(sample, normalize))
        own = normalize if normalize in seen.names else None
        first = self._first_step(sample, None if own and own not in sample.names else normalize)
        options = TwoIndexOptions(normalize=own, bandwidth=self.bandwidth, **self._shared())
        try:
            return binary_step(options, sample, first)
        except NoEstimateError as error:
            warn(
                f"{seen.outcome!r} is binary, but its mean is taken to be linear, which a "
                "probability is at best roughly; method='probit' gives probabilities. The model "
                f"with two indices has no estimate. {error}",
                DataWarning,
            )
        return self._linear(sample, white, first)

    def _linear(self, sample: SelectedSample, white: Whitening, first: Any) -> SelectionResult:
        bandwidth, seen, chosen = surface_bandwidth(self.bandwidth), sample.selected, sample.chosen
        index, z = first._inference.estimate, sample.x[chosen]
        fit = fit_second_step(
            index.values, index.influence, chosen, z, seen.y, white, seen.sampling, bandwidth
        )
        second, near, values, width = fit.second, fit.near, fit.values, float(fit.second.bandwidth)
        warn_if_narrow(width, fit.rule)
        if np.isnan(values).any():
            raise NoEstimateError(
                "The slopes are not identified: the selection index all but determines some "
                "regressor of the formula. Add an excluded regressor that moves selection."
            )
        refits = SelectionRefits(index.refits, second, chosen, white.transform)
        found = Estimate(seen.names, values, fit.influence, refits)
        centered = seen.x - np.average(seen.x, axis=0, weights=seen.weights)
        positions = np.arange(len(seen.names), len(values))
        correction = SurfaceResponse(
            x=z, y=seen.y - centered @ found.coefficients, sampling=seen.sampling, near=near,
            owners=np.ones((1, z.shape[1])), coefficients=index.values, positions=positions,
            bandwidth=width, binary=False,
        )  # fmt: skip
        return SelectionResult(
            model="Semiparametric selection model",
            converged=first.converged,
            objective=float(fit.objective),
            bandwidth=width,
            _sample=sample,
            _inference=Inference.of(sample.sampling, found, "sandwich with the first step"),
            _response=LinearResponse(values, False),
            _correction=correction,
            _usual=HeckmanBaseline(),
            _other=replace(index, influence=None, refits=None),
            _other_positions=positions,
            _details={
                "Selection": "Klein-Spady",
                "Bandwidth": f"{width:.4g} standard deviations" + " (auto)" * (bandwidth == "auto"),
                "Trimming": f"{count_far_rows(seen.sampling, near):,} far rows under half weight",
                "Intercept": "not identified",
            },
        )


@with_shared_keywords
def selection(
    formula: str,
    data: Data,
    *,
    selected: str,
    method: str = "auto",
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = 4,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[DeviceKeywords],
) -> SelectionResult | BinarySelectionResult | SelectedProbitResult:
    """Fit E[y | selected] = x @ b + c(selection index), with c and the selection's link unknown.

    The slopes are in the outcome's units, and the intercept is not identified. For a binary
    outcome it fits P(y = 1 | selected) = g(x @ b, selection index) with g unknown, and the first
    term's coefficient is fixed at +1 or -1. Arguments not listed are those of `klein_spady`, which
    fits the selection index.

    Args:
        formula: Such as "wage ~ a + b". Its variables may be missing in rows that are not selected.
        selected: Such as "works ~ z + a + b", whose outcome is 1 where the main one is seen. It
            needs a variable that the formula lacks.
        method: For a binary outcome, "auto" is the model with two indices, "linear" the one for
            numbers, and "probit" the probit with selection.
        normalize: The term whose coefficient is fixed, in each normalised equation that has it.
        bandwidth: Of c or g: "auto", or a number of standard deviations of an index.
    """
    options = SelectionOptions(
        selected=selected,
        method=method,
        normalize=normalize,
        bandwidth=bandwidth,
        optimizer=optimizer,
        n_starts=n_starts,
        max_steps=max_steps,
        seed=seed,
        progress=progress,
    )
    return estimate(selection, options, formula, data, **shared)
