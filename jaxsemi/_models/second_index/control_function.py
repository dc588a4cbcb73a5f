"""A single-index model with an endogenous regressor (Blundell and Powell, 2004; Rothe, 2009)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike
from scipy.linalg import block_diag

from jaxsemi._data.checks import (
    DISCRETE_BELOW,
    UNUSABLE_BELOW,
    distinct_values,
    find_pivot,
    review_pivot,
)
from jaxsemi._data.equations import equation, own_columns, paired_sample
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, read_equation
from jaxsemi._data.table import as_frame
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, quoted, warn
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Estimate, Influence, jacobian_of
from jaxsemi._inference.inference import Inference
from jaxsemi._models.options import estimate, report_convergence
from jaxsemi._models.second_index.baselines import (
    ControlFunctionBaseline,
    first_stage,
    is_independent,
)
from jaxsemi._models.second_index.least_squares import Regression, with_constant
from jaxsemi._models.second_index.procedure import SANDWICH, PairOptions, PairRefits
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.second_index.result import SecondIndexResult, bounded_scores, index_values
from jaxsemi._models.second_index.search import USUAL_STARTS
from jaxsemi._report import plots
from jaxsemi._report.mean_model import predictions
from jaxsemi._settings import on_fit_device
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, Device, PerRow

_WEAK_F = 10.0
_SUPPORT_BINS, _THIN_CELL, _MOST_THIN_CELLS = 8, 0.05, 0.2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ControlFunctionResult(SecondIndexResult):
    """The result of `control_function`. Effects are those of the average structural function."""

    first_stage_f: float
    _response: SurfaceResponse
    _given_residual: SurfaceResponse

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        return equation(self._sample, 0), self._inference

    @on_fit_device
    def predict(
        self,
        new_data: Data | None = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        structural: bool = True,
    ) -> Any:
        """The mean outcome if everyone's regressors were set to each row's.

        With `structural=False` it is the mean for people who are seen to have the row's regressors
        and instruments. That forecasts better, but is not causal.
        """
        model = (self._response, *self._explained)
        if not structural:
            model = (self._given_residual, self._sample, self._inference)
        return predictions(*model, new_data, interval, alpha)

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """The least-squares regression of the endogenous regressor, in the form of `tidy`."""
        sample, fit = self._sample, first_stage(self._sample)
        names = [INTERCEPT, *equation(sample, 1).names[1:]]
        found = Estimate(names, fit.params, fit.influence(is_independent(sample)))
        return self._table_of(Inference.of(sample.sampling, found), alpha)

    @on_fit_device
    def exogeneity_test(self) -> HypothesisTest:
        """A score test that the first stage's residual has no bearing on the outcome."""
        residual = bounded_scores(self._response.fitted[:, 1:], self._sample.weights)
        hypothesis = f"{equation(self._sample, 1).names[0]} is exogenous"
        return self._one_index_test(hypothesis, np.hstack([residual, residual**2]), residual)

    def _equations(self, alpha: float) -> dict[str, pd.DataFrame]:
        return {"first_stage": self.first_stage(alpha)}

    def _tests(self) -> dict[str, Any]:
        return {"Exogeneity": self.exogeneity_test}

    @on_fit_device
    def link(self, index: ArrayLike | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The average structural function with a pointwise band, at some values of the index."""
        index = index_values(index, self._response.fitted[:, 0], self._sample)
        band = self._response.band(np.column_stack([index, 0 * index]), self._inference, alpha)
        return band.set_axis(pd.Index(index, name="index"))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The average structural function, beside the observed means that endogeneity distorts."""
        (ax,) = plots.panels(1, ax)
        link, index = self.link(alpha=alpha), self._response.fitted[:, 0]
        plots.curve(ax, link.index, link, "average structural function", alpha)
        shown = (index >= link.index[0]) & (index <= link.index[-1])
        plots.points(ax, *plots.binned_means(index, self._sample, shown), "observed means")
        return plots.label(ax, "index", plots.mean_label(self._sample))


@dataclass(frozen=True)
class ControlRefits(PairRefits):
    transform: np.ndarray  # from the second index's coordinates to its coefficients
    weights: np.ndarray  # the sample's own

    def starts(self, multipliers: np.ndarray) -> np.ndarray:
        """Each draw has its own first stage."""
        starts, fixed = super().starts(multipliers), ~self.problem.free
        z, lead = with_constant(self.problem.z[:, fixed]), np.append(0, self.transform[0])
        for start, factors in zip(starts, multipliers, strict=True):
            # The residual is the least variable index that has the regressor's coefficient at one.
            gram = (z.T * (factors * self.weights)) @ z
            coords = np.linalg.lstsq(gram, lead, rcond=None)[0]
            start[fixed] = coords[1:] / (coords @ lead)
        return starts


def _review_instruments(sample: Sample, first: Regression, excluded: np.ndarray) -> float:
    """The first stage's F. The warning also heeds the robust one, which may be lower."""
    names, slopes, found = equation(sample, 1).names, first.params[1:][excluded], []
    for classical in (is_independent(sample), False):
        covariance = first.influence(classical).covariance(sample.sampling)[1:, 1:]
        inverse = invert(covariance[np.ix_(excluded, excluded)])
        found.append(0.0 if inverse is None else float(slopes @ inverse @ slopes / len(slopes)))
    if min(found) < _WEAK_F:
        warn(
            f"The instruments {quoted(np.array(names[1:])[excluded])} are weak (first-stage F = "
            f"{min(found):.1f}, where at least {_WEAK_F:g} is wanted), so the estimates may be "
            f"biased and the intervals may not cover. Find ones that move {names[0]!r} more.",
            IdentificationWarning,
        )
    return found[0]


def _review_support(indices: np.ndarray, sample: Sample) -> None:
    """The structural function pairs every index with every residual, seen together or not."""
    some, shares = sample.counts.some(indices), np.arange(1, _SUPPORT_BINS) / _SUPPORT_BINS
    bins = [np.searchsorted(np.quantile(column, shares), column) for column in some.T]
    seen = np.histogram2d(*bins, [np.arange(_SUPPORT_BINS + 1)] * 2)[0] / len(some)
    paired = np.outer(seen.sum(axis=1), seen.sum(axis=0))
    # Cells that a small sample leaves empty by chance say nothing about the support.
    thin = paired[seen < _THIN_CELL * paired].sum() - np.exp(-len(some) / _SUPPORT_BINS**2)
    if thin > _MOST_THIN_CELLS:
        warn(
            f"The support is thin: about {thin:.0%} of the pairs of an index and a first-stage "
            "residual hardly occur in the data, so effects and predictions rest on extrapolation. "
            "The coefficients do not. A stronger instrument would help.",
            IdentificationWarning,
        )


@dataclass(frozen=True, kw_only=True)
class ControlFunctionOptions(PairOptions):
    first_stage: str

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        table = as_frame(data)
        left, main = read_equation(formula, table, rows)
        if not isinstance(self.first_stage, str) or "~" not in self.first_stage:
            raise DataError(
                "first_stage= must be a formula such as 'w ~ z', with the endogenous regressor on "
                "the left and its instruments on the right."
            )
        endogenous, given = read_equation(self.first_stage, table, rows, left.variables, True)
        if len(endogenous.terms) > 1:
            raise DataError("first_stage= has several endogenous regressors. The model takes one.")
        name, own = str(endogenous.terms[0]), set(endogenous.variables)
        if not own <= set(main.variables):
            raise DataError(f"{name!r} has a first stage, but is not in {formula!r}. Add it there.")
        if misplaced := set(given.variables) & (own | set(left.variables)):
            raise DataError(f"{quoted(misplaced)} cannot be an instrument. Remove it there.")
        if not set(given.variables) - set(main.variables):
            raise NoEstimateError(
                f"The model is not identified, as there is no instrument: first_stage= needs a "
                f"variable that moves {name!r} and is not in {formula!r}."
            )
        exogenous = main.only([t for t in main.terms if not main.variables_of(t) & own])
        sample = paired_sample(table, left, (main, endogenous + given + exogenous), rows)
        second = equation(sample, 1)
        values = distinct_values(second.x[:, :1], sample.counts)[0]
        if second.names[0] != name or values < UNUSABLE_BELOW:
            raise NoEstimateError(
                f"{name!r} is not one continuous number, so its residual cannot control for "
                "endogeneity. A discrete regressor needs another model, such as a bivariate probit."
            )
        if values < DISCRETE_BELOW:
            warn(
                f"{name!r} takes only {values} values, and the control function assumes that it "
                "is continuous. Treat the results with caution.",
                IdentificationWarning,
            )
        return sample

    def fit(self, sample: Sample) -> ControlFunctionResult:
        main, second = equation(sample, 0), equation(sample, 1)
        whites = [self.whitened(main, main.x, main.names)]
        whites.append(whiten(second.x, sample.sampling, second.names))
        first = first_stage(sample)
        excluded = own_columns(second, main)[1:]
        strength = _review_instruments(sample, first, excluded)
        to_coords = np.linalg.inv(whites[1].transform)
        solution = self.solved(sample, whites, to_coords @ np.append(1, -first.params[1:]))
        problem, (point, at, _), count = solution.problem, solution.found, len(main.names)

        pivot, basis = (
            find_pivot(main.names, self.normalize),
            block_diag(*(w.transform for w in whites)),
        )
        normalized = solution.normalized(basis, [count, len(second.names)], [pivot, 0])
        values, order = normalized(point.coords), np.arange(len(sample.names))
        rows, by_fixed = problem.influence(at)
        by_fixed[~problem.free] = np.eye(len(second.names))
        rows += (
            first.influence()
            .through(-by_fixed @ to_coords[:, 1:] @ np.eye(len(first.params))[1:])
            .by_row()
        )
        influence = Influence(rows, jacobian_of(normalized, point.coords))
        refits = solution.refits(
            ControlRefits, normalized, order, whites[1].transform, sample.weights
        )
        scale = solution.scale(0, main.x, values[:count])
        found = Estimate(main.names, values, influence, refits, pivot, scale=scale)
        inference = Inference.of(sample.sampling, found, f"{SANDWICH} with the first stage")
        if count > 1:
            distinct = distinct_values(main.x, sample.counts)
            review_pivot(main.names, pivot, distinct, inference.scale_free_statistics)
        surface = solution.response(sample, [count, len(second.names)], values, order)
        _review_support(surface.fitted, sample)
        instruments = ", ".join(np.array(second.names[1:])[excluded])
        return ControlFunctionResult(
            model="Semiparametric control function",
            converged=report_convergence(point.solution),
            objective=solution.objective,
            bandwidth=point.bandwidth,
            first_stage_f=strength,
            _sample=sample,
            _inference=inference,
            _response=replace(surface, averaged=True),
            _given_residual=surface,
            _usual=ControlFunctionBaseline(),
            _details={
                "First stage": f"{second.names[0]} by {instruments}; F = {strength:.2f}",
                **self.details(solution),
            },
        )


def control_function(
    formula: str,
    data: Data,
    *,
    first_stage: str,
    weights: PerRow = None,
    cluster: PerRow = None,
    strata: PerRow = None,
    frequencies: PerRow = None,
    trials: PerRow = None,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = USUAL_STARTS,
    max_steps: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: DTypeLike = "float64",
    device: Device = None,
) -> ControlFunctionResult:
    """Fit E[y | x, v] = g(index, v) with g unknown, where v is a first stage's residual.

    The outcome is binary or numeric, and one continuous regressor is endogenous. The arguments
    that are not listed here are those of `sls`.

    Args:
        formula: Such as "y ~ a + w". The first term's coefficient is fixed at +1 or -1.
        first_stage: Such as "w ~ z": the endogenous regressor and its instruments. The formula's
            terms that do not involve w are added.
        bandwidth: "auto", or a number of standard deviations of the index and of v.
        n_starts: How many starting values to try; those beyond the third are random.
    """
    return estimate(control_function, ControlFunctionOptions, locals())
