"""Estimators of the parameters of g, in the units of the bid (Lewbel, Linton and McFadden, 2001).

Least squares regresses kappa + (y - 1{bid < kappa}) / h(bid | x) on a constant and g, where h is
the bids' density and kappa a central bid. Klein and Spady's fit takes g - bid as its index.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsemi._data.sample import Sample
from jaxsemi._errors import ConvergenceWarning, DataError, warn
from jaxsemi._inference.algebra import invert, projection
from jaxsemi._inference.estimate import Refits
from jaxsemi._inference.resampling import Resampler, one_at_a_time
from jaxsemi._inference.response import cdf_and_density
from jaxsemi._models.single_index.procedure import SingleIndexOptions
from jaxsemi._models.valuation.bid_trend import Polynomial
from jaxsemi._models.valuation.density import Weighting, fit_behind
from jaxsemi.pure._intervals.model import Shift, shift_and_slopes

_GAUSS_NEWTON_STEPS = 100
_MOST_REWEIGHTING = 10.0


class ShiftEstimate(NamedTuple):
    theta: np.ndarray
    influence: np.ndarray  # one row per row of the data
    refits: Refits
    converged: bool = True
    intercept: tuple[float, np.ndarray] | None = None  # with its influence, if estimated here


class LeastSquaresFit(NamedTuple):
    params: np.ndarray  # the intercept, then g's
    hat: np.ndarray  # their derivatives in each row's outcome
    residuals: np.ndarray
    settled: bool


@dataclass(frozen=True)
class LeastSquares(Refits):
    """The regression on g of a transformed answer whose mean given x is the mean threshold."""

    shift: Shift
    covariates: np.ndarray
    transformed: np.ndarray
    weights: np.ndarray
    start: np.ndarray
    precision: Any = 1.0  # a factor on each row's weight, for efficiency
    estimated: Weighting | None = None  # if the bids' density is

    def _transformed(self, weights: np.ndarray) -> np.ndarray:
        """With any estimated density estimated again."""
        source = self.estimated and fit_behind(self.estimated.density)
        if self.estimated is None or source is None or weights is self.weights:
            return self.transformed
        density, centers = self.estimated
        change = density(source.x[:, 0]) / np.maximum(source.under(weights)(source.x[:, 0]), 1e-300)
        return centers + (self.transformed - centers) * change * (weights > 0)

    def solve(self, weights: np.ndarray) -> LeastSquaresFit:
        transformed, weights = self._transformed(weights), weights * self.precision
        theta, last, step = self.start, np.inf, np.zeros_like(self.start)
        for _ in range(_GAUSS_NEWTON_STEPS):
            g, slopes = shift_and_slopes(self.shift, theta, self.covariates)
            mean_slopes = np.average(slopes, axis=0, weights=weights)
            intercept = np.average(transformed - g, weights=weights)
            residuals = transformed - g - intercept
            if weights @ residuals**2 > last * (1 + 1e-12):
                step = step / 2
                theta = theta - step
                continue
            centered = slopes - mean_slopes
            inverse = invert((centered.T * weights) @ centered)
            if inverse is None:
                raise DataError("g's parameters are not identified. Leave any constant out of g.")
            influence = (weights * residuals)[:, None] * centered @ inverse
            step, last = influence.sum(axis=0), weights @ residuals**2
            settled = bool((np.abs(step) <= 1e-6 * np.linalg.norm(influence, axis=0)).all())
            if settled:
                break
            theta = theta + step
        on_theta = weights[:, None] * centered @ inverse
        hat = np.column_stack([weights / weights.sum() - on_theta @ mean_slopes, on_theta])
        return LeastSquaresFit(np.append(intercept, theta), hat, residuals, settled)

    def resampler(self) -> Resampler:
        def solve(factors: np.ndarray) -> np.ndarray | None:
            found = self.solve(self.weights * factors)
            return found.params[1:] if found.settled else None

        return one_at_a_time(solve, len(self.start), len(self.weights))


def _precision(sample: Sample, weighting: Weighting, fitted: np.ndarray) -> np.ndarray:
    """The inverse of the transformed answer's variance given x, from a working model.

    With bids of even density h that variance is E|W - kappa| / h - (E W - kappa)^2, which is
    taken here for a normal W. Squared residuals are too long-tailed to show it themselves.
    """
    bids, weights, gap = sample.x[:, 0], sample.weights, fitted - weighting.centers
    squares = 2 * (bids - weighting.centers) * weighting.excess(sample)  # mean: (W - kappa)^2
    variance, least = np.average([squares - gap**2, 0.05 * squares], 1, weights)
    spread = np.sqrt(max(variance, least, 1e-300))
    cdf, density = cdf_and_density("probit", gap / spread)
    distance = 2 * spread * density + gap * (2 * cdf - 1)
    log_density = np.log(weighting.density(bids))
    terms = Polynomial.explaining(log_density, sample)(sample.x[:, 1:])
    second = distance * np.exp(-terms @ projection(log_density, terms, weights))
    log_variance = np.log(np.maximum(second - gap**2, second / 10))
    log_variance -= np.average(log_variance, weights=weights)
    return np.clip(np.exp(-log_variance), 1 / _MOST_REWEIGHTING, _MOST_REWEIGHTING)


def by_least_squares(
    sample: Sample, shift: Shift, start: np.ndarray, weighting: Weighting, efficient: bool
) -> ShiftEstimate:
    excess, source = weighting.excess(sample), fit_behind(weighting.density)
    rows = sample.x[:, 1:], weighting.centers + excess, sample.weights
    problem = LeastSquares(shift, *rows, start, estimated=weighting if source else None)
    if efficient:
        fitted = problem.transformed - problem.solve(sample.weights).residuals
        problem = replace(problem, precision=_precision(sample, weighting, fitted))
    params, hat, residuals, settled = problem.solve(sample.weights)
    influence = hat * residuals[:, None]
    if source is not None:
        influence += source.noise(hat * excess[:, None]).by_row()
    if not settled:
        warn(
            "Least squares for g did not converge. Try other values of start=.", ConvergenceWarning
        )
    return ShiftEstimate(
        params[1:], influence[:, 1:], problem, settled, (params[0], influence[:, 0])
    )


@dataclass(frozen=True)
class Surplus:
    """The index g - bid, in which the bid fixes the scale."""

    function: Callable[[Array, Array], Array]

    def __call__(self, theta: Array, x: Array) -> Array:
        return self.function(theta, x[:, 1:]) - x[:, 0]


@dataclass(frozen=True)
class InBidUnits:
    """From a binary model's coefficients, led by any constant and then the bid's, to money."""

    constant: bool  # in which case the error's scale comes last

    def __call__(self, params: np.ndarray) -> np.ndarray:
        bid = int(self.constant)
        others = np.delete(params, bid, axis=-1), np.ones_like(params[..., :bid])
        return np.concatenate(others, axis=-1) / -params[..., bid, None]


class NothingToRefit(Refits):
    def resampler(self) -> Resampler:
        return Resampler(lambda factors: (factors[:, :0], np.ones(len(factors), bool)), 2**14)


def by_klein_spady(
    sample: Sample, shift: Shift, start: np.ndarray, options: SingleIndexOptions
) -> ShiftEstimate:
    if shift.function is not None:
        options = replace(options, start=start, index=Surplus(shift.function))
    elif options.one_step:
        options = replace(options, start=np.append(-1.0, start))
    fit = options.fit(sample)
    found = fit._inference.estimate
    found = found if shift.function else found.transformed([], InBidUnits(constant=False))
    assert found.influence is not None
    assert found.refits is not None
    return ShiftEstimate(found.values, found.influence.by_row(), found.refits, fit.converged)
