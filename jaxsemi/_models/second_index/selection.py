"""A linear equation on a selected sample (Powell, 1987; Robinson, 1988; Newey, 2009)."""

import os
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from jaxsemi._compile import program
from jaxsemi._data.checks import WEAK_RATIO, require_enough_rows
from jaxsemi._data.equations import SelectedSample, own_columns, selected_sample
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, read_equation
from jaxsemi._data.table import as_frame
from jaxsemi._data.whiten import closeness, lenient, whiten
from jaxsemi._errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    IdentificationWarning,
    NoEstimateError,
    quoted,
    silenced,
    warn,
    warn_unused,
)
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.specification import NullFit, polynomials, score_test
from jaxsemi._models.options import Options, estimate
from jaxsemi._models.second_index.baselines import HeckmanBaseline
from jaxsemi._models.second_index.least_squares import regress
from jaxsemi._models.second_index.procedure import surface_bandwidth
from jaxsemi._models.second_index.response import LinearResponse, SurfaceResponse
from jaxsemi._models.second_index.result import SecondIndexResult, bounded_scores, index_values
from jaxsemi._models.single_index.procedure import SingleIndexOptions
from jaxsemi._models.single_index.review import warn_if_narrow
from jaxsemi._report import plots
from jaxsemi._report.rows import for_new_rows
from jaxsemi._runtime import column_bucket, fetch, put_rows, widen
from jaxsemi._settings import on_fit_device
from jaxsemi._smoothing.surface import SurfaceSmoother, nodes_for
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, Device, PerRow, Scalar

_BANDWIDTH_CONSTANT = float(os.environ.get("SC", 1.8))
_TEST_DEGREE = 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SelectionResult(SecondIndexResult):
    """The result of `selection`. Effects are on everyone's outcome, selected or not."""

    _sample: SelectedSample
    _correction: SurfaceResponse  # of the outcome at the selected rows' mean regressors

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        return self._sample.selected, self._inference.among(self._sample.chosen)

    def selection_equation(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients of the selection index, in the form of `tidy`."""
        return self._other_table(alpha)

    def selection_test(self) -> HypothesisTest:
        """A score test that the correction is flat, so that least squares would do."""
        seen = self._sample.selected
        plain = regress(seen.x, seen.y, seen.sampling, seen.names)
        index = bounded_scores(self._correction.fitted[:, 0], seen.weights)
        fit = NullFit(seen.y, seen.y - plain.residuals, plain.x, seen.sampling)
        added, refusal = polynomials(index, _TEST_DEGREE)[:, 1:], "Selection cannot be tested here."
        return score_test("selection does not bias least squares", fit, added, refusal)

    def _equations(self, alpha: float) -> dict[str, pd.DataFrame]:
        return {"selection_equation": self.selection_equation(alpha)}

    def _tests(self) -> dict[str, Any]:
        return {"No selection": self.selection_test}

    def _predictions(self, x: np.ndarray, z: np.ndarray, alpha: float | None) -> pd.DataFrame:
        curve, (seen, inference) = self._correction, self._explained
        center = np.average(seen.x, axis=0, weights=seen.weights)
        linear = (x - center) @ self.params.to_numpy()
        if alpha is None:
            return pd.DataFrame({"estimate": linear + curve.mean(z)})
        index = curve.indices(z)
        with silenced(ExtrapolationWarning):  # the band gives that warning once
            typical = np.column_stack([replace(curve, y=column).at(index) for column in seen.x.T])
        variances = inference.variances(np.hstack([x - typical, curve.jacobian(z)]))
        band = curve.band(index, inference, alpha, variances)
        return band.assign(**{end: band[end] + linear for end in ("estimate", "lower", "upper")})

    def _fitted_regressors(self) -> np.ndarray:
        """For every row. Where those that were not selected cannot be encoded, they are NaN."""
        inner, chosen = self._sample.inner, self._sample.chosen
        try:
            return for_new_rows(inner.encoder, inner.everyone, pd.DataFrame).to_numpy()
        except DataError as error:
            warn(f"Rows that were not selected have NaN for a prediction. {error}", DataWarning)
        x = np.full((len(chosen), inner.x.shape[1]), np.nan)
        x[chosen] = inner.x
        return x

    @on_fit_device
    def predict(
        self, new_data: Data | None = None, *, interval: bool = False, alpha: float = 0.05
    ) -> Any:
        """The mean outcome of those who have each row's regressors, and are selected.

        It needs the variables of both equations. The mean over everyone is not identified.
        """
        warn_unused(["alpha"] * (alpha != 0.05 and not interval), "without interval=True")
        sample = self._sample
        if new_data is None:
            x, z, labels = self._fitted_regressors(), sample.x, sample.frame.index
        else:
            encoders, labels = (sample.inner.encoder, sample.encoder), as_frame(new_data).index
            x, z = (for_new_rows(e, new_data, pd.DataFrame).to_numpy() for e in encoders)
        complete = np.flatnonzero(np.isfinite(x).all(axis=1) & np.isfinite(z).all(axis=1))
        if not len(complete):
            raise DataError("The new data have no complete row. Give a value for every variable.")
        found = self._predictions(x[complete], z[complete], alpha if interval else None)
        found = found.set_axis(complete).reindex(range(len(x))).set_axis(labels)
        return found if interval else found["estimate"].rename(sample.inner.name)

    @on_fit_device
    def correction(self, index: ArrayLike | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """What selection adds to the outcome, less its mean, along the selection index."""
        curve, (seen, inference) = self._correction, self._explained
        index = index_values(index, curve.fitted[:, 0], seen)
        centered = replace(curve, y=curve.y - np.average(curve.y, weights=seen.weights))
        # An error in the slopes tilts the curve by as much as the regressors follow the index.
        away = curve.fitted[:, 0] - np.average(curve.fitted[:, 0], weights=seen.weights)
        follow = (seen.weights * away) @ seen.x / (seen.weights @ away**2)
        tilt = inference.variances(np.append(follow, 0 * curve.coefficients)[None])
        more = tilt * (index - (curve.fitted[0, 0] - away[0])) ** 2
        band = centered.band(np.column_stack([index, 0 * index]), inference, alpha, more)
        return band.set_axis(pd.Index(index, name="index"))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The correction with its band, and binned means. It is flat if selection is harmless."""
        (ax,) = plots.panels(1, ax)
        curve, seen, band = self._correction, self._sample.selected, self.correction(alpha=alpha)
        plots.curve(ax, band.index, band, "estimated correction", alpha)
        index = curve.fitted[:, 0]
        left = replace(seen, y=curve.y - np.average(curve.y, weights=seen.weights))
        shown = (index >= band.index[0]) & (index <= band.index[-1])
        plots.points(ax, *plots.binned_means(index, left, shown), "binned means")
        ax.axhline(0, color="0.45", linewidth=0.8)
        return plots.label(ax, "selection index", f"correction to {seen.outcome}")


def _alone(index: Array) -> Array:
    """As the first of two indices; the second is constant, and so plays no part."""
    return jnp.stack([index, jnp.zeros_like(index)])


@program(static=1, effort="thorough")
def _partial_out(
    smoother: SurfaceSmoother, index: Array, columns: Array, weights: Array, bandwidth: Scalar
) -> Array:
    return smoother.residuals(_alone(index), columns, weights, bandwidth)


@program(static=1, effort="thorough")
def _slope(
    smoother: SurfaceSmoother, index: Array, y: Array, weights: Array, bandwidth: Scalar
) -> Array:
    surface = smoother.fit(_alone(index), y, weights, [bandwidth])
    return jax.jvp(lambda at: smoother.at(surface, _alone(at))[0], (index,), (1 + 0 * index,))[1]


@dataclass(frozen=True)
class PartlyLinear:
    """Among the selected: least squares on what the selection index leaves of y and of x."""

    columns: np.ndarray  # y, then the whitened regressors
    z: np.ndarray
    weights: np.ndarray  # they sum to the effective number of rows
    bandwidth: float

    @property
    def smoother(self) -> SurfaceSmoother:
        return SurfaceSmoother(False, nodes_for(self.bandwidth))

    def solve(self, params: np.ndarray, factors: Any = 1.0) -> tuple[Any, np.ndarray, np.ndarray]:
        """The inverse of the bread or None, the coordinates, and what is left of the columns."""
        (count, width), weights = self.columns.shape, self.weights * factors
        columns = widen(self.columns, column_bucket(width, count))
        rows = put_rows(self.z @ params, "edge"), put_rows(columns), put_rows(weights)
        left = fetch(_partial_out(self.smoother, *rows, self.bandwidth))[:count, :width]
        products = (left.T * weights) @ left
        inverse = invert(products[1:, 1:])
        coords = np.full(width - 1, np.nan) if inverse is None else inverse @ products[1:, 0]
        return inverse, coords, left

    def sensitivity(self, params: np.ndarray, coords: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Of the normal equations, to the selection index's coefficients."""
        index, y = self.z @ params, self.columns @ np.append(1, -coords)
        rows = put_rows(index, "edge"), put_rows(y), put_rows(self.weights)
        slope = fetch(_slope(self.smoother, *rows, self.bandwidth))[: len(y)]
        # A change of the index's level or size changes nothing, so only the rest of z counts.
        z, away = (a - np.average(a, axis=0, weights=self.weights) for a in (self.z, index))
        z -= np.outer(away, (self.weights * away) @ z / (self.weights @ away**2))
        return -(left[:, 1:].T * (self.weights * slope)) @ z


@dataclass(frozen=True)
class SelectionRefits(Refits):
    first: Refits
    second: PartlyLinear
    chosen: np.ndarray
    basis: np.ndarray  # from coordinates to coefficients

    def resampler(self) -> Resampler:
        first = self.first.resampler()

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            params, ok = first.refit(multipliers)
            draws = zip(params, multipliers[:, self.chosen], strict=True)
            coords = np.array([self.second.solve(*draw)[1] for draw in draws])
            return np.hstack([coords @ self.basis.T, params]), ok

        return Resampler(refit, first.cells)


@dataclass(frozen=True, kw_only=True)
class SelectionOptions(Options):
    sorts_rows = True
    selected: str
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

    def _first_step(self, sample: SelectedSample) -> Any:
        shared = ("normalize", "n_starts", "optimizer", "max_steps", "seed", "progress")
        options = SingleIndexOptions(likelihood=True, **{k: getattr(self, k) for k in shared})
        first = options.fit(sample.plain)
        seen = sample.selected
        excluded = own_columns(sample.plain.subset(sample.chosen), seen)
        ratios = np.abs(first._inference.scale_free_statistics[excluded])
        if not excluded.any():
            raise NoEstimateError(
                "The model is not identified, as among the selected rows no regressor of selected= "
                "varies apart from those of the formula. Add an excluded regressor."
            )
        if len(excluded) > 1 and not np.sqrt(np.sum(ratios**2) - len(ratios) + 1) >= WEAK_RATIO:
            warn(
                f"The excluded regressors {quoted(np.array(sample.names)[excluded])} hardly move "
                f"selection (|z| at most {ratios.max():.1f}), so the slopes may be biased and their "
                "intervals may not cover. Find one that matters more.",
                IdentificationWarning,
            )
        return first

    def fit(self, sample: Sample) -> SelectionResult:
        assert isinstance(sample, SelectedSample)
        bandwidth, seen, chosen = surface_bandwidth(self.bandwidth), sample.selected, sample.chosen
        require_enough_rows(seen.sampling.nobs)
        white, first = whiten(seen.x, seen.sampling, seen.names), self._first_step(sample)
        index, z = first._inference.estimate, sample.x[chosen]
        near = lenient(closeness(z, seen.counts))
        weights = seen.weights * near
        weights *= seen.sampling.effective_size(weights) / weights.sum()
        rule = _BANDWIDTH_CONSTANT * weights.sum() ** (-1 / 5)
        width = rule if isinstance(bandwidth, str) else bandwidth
        warn_if_narrow(width, rule)
        second = PartlyLinear(np.column_stack([seen.y, white.z]), z, weights, float(width))
        inverse, coords, left = second.solve(index.values)
        if inverse is None:
            raise NoEstimateError(
                "The slopes are not identified: the selection index all but determines some "
                "regressor of the formula. Add an excluded regressor that moves selection."
            )
        residuals = left @ np.append(1, -coords)
        slopes = seen.sampling.deletion_influence(left[:, 1:], weights, inverse)
        through = index.influence.by_row()
        rows = through @ second.sensitivity(index.values, coords, left).T
        rows[chosen] += slopes * (weights * residuals)[:, None]
        rows = np.hstack([rows @ inverse @ white.transform.T, through])
        params = white.transform @ coords
        values, count = np.append(params, index.values), len(params)
        refits = SelectionRefits(index.refits, second, chosen, white.transform)
        found = Estimate(seen.names, values, Influence(rows, np.eye(len(values))), refits)
        center = np.average(seen.x, axis=0, weights=seen.weights)
        positions = np.arange(count, len(values))
        correction = SurfaceResponse(
            x=z, y=seen.y - (seen.x - center) @ params, sampling=seen.sampling, near=near,
            owners=np.outer([1.0, 0.0], np.ones(z.shape[1])), coefficients=index.values,
            positions=positions, bandwidth=second.bandwidth, binary=False,
        )  # fmt: skip
        return SelectionResult(
            model="Semiparametric selection model",
            converged=first.converged,
            objective=float(np.average(residuals**2, weights=weights)),
            bandwidth=second.bandwidth,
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
                "Intercept": "not identified",
            },
        )


def selection(
    formula: str,
    data: Data,
    *,
    selected: str,
    weights: PerRow = None,
    cluster: PerRow = None,
    strata: PerRow = None,
    frequencies: PerRow = None,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = 4,
    max_steps: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: DTypeLike = "float64",
    device: Device = None,
    progress: bool = True,
) -> SelectionResult:
    """Fit E[y | selected] = x @ b + c(selection index), with c and the selection's link unknown.

    The slopes are in the outcome's units, and the intercept is not identified. The arguments that
    are not listed here are those of `klein_spady`, which fits the selection index.

    Args:
        formula: Such as "wage ~ a + b". Its variables may be missing in rows that are not selected.
        selected: Such as "works ~ z + a + b", whose outcome is 1 where the main one is seen. It
            needs a variable that the formula lacks.
        normalize: The term of `selected` whose coefficient is fixed, instead of the first.
        bandwidth: Of the correction: "auto", or a number of standard deviations of the index.
    """
    return estimate(selection, SelectionOptions, locals())
