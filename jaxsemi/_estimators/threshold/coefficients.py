"""Estimators of the parameters of g, in the units of the bid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import ConvergenceWarning, DataError, warn
from jaxsemi._estimators.klein_spady import LIKELIHOOD
from jaxsemi._estimators.single_index.fit import Options, fit_single_index
from jaxsemi._estimators.threshold.bids import Density
from jaxsemi._inference.resampling import Refit
from jaxsemi._inference.sandwich import invert
from jaxsemi._runtime import fetch, put_rows
from jaxsemi.objectives._threshold import Shift

_GAUSS_NEWTON_STEPS = 100


class Coefficients(NamedTuple):
    theta: np.ndarray
    influence: np.ndarray  # one row per row of the data
    refits: Any  # has resampler()
    converged: bool = True
    intercept: tuple[float, np.ndarray] | None = None  # with its influence, if estimated here


@program(static=1)
def _shift_and_slopes(shift: Shift, theta: Array, covariates: Array) -> tuple[Array, Array]:
    return shift(theta, covariates), jax.jacfwd(shift)(theta, covariates)


def shift_and_slopes(
    shift: Shift, theta: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """g at each row, and its derivatives in the parameters."""
    if shift.function is None:
        return covariates @ theta, covariates
    try:
        g, slopes = fetch(_shift_and_slopes(shift, theta, put_rows(covariates, "edge")))
    except Exception as error:
        raise DataError(
            f"g(params, x) must use jax.numpy on a matrix x; it raised: {error}"
        ) from error
    if g.ndim != 1 or not np.isfinite(slopes).all():
        raise DataError("g(params, x) must return one finite value per row. Check it and start=.")
    return g[: len(covariates)], slopes[: len(covariates)]


@dataclass(frozen=True)
class LeastSquares:
    """The regression on g of a transformed answer whose mean given x is the mean threshold."""

    shift: Shift
    covariates: np.ndarray
    transformed: np.ndarray
    weights: np.ndarray
    start: np.ndarray

    def solve(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """The intercept and parameters, their influence, and whether Gauss-Newton settled."""
        theta, last, step = self.start, np.inf, np.zeros_like(self.start)
        for _ in range(_GAUSS_NEWTON_STEPS):
            g, slopes = shift_and_slopes(self.shift, theta, self.covariates)
            mean_slopes = np.average(slopes, axis=0, weights=weights)
            intercept = np.average(self.transformed - g, weights=weights)
            residuals = self.transformed - g - intercept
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
        own = weights * residuals / weights.sum() - influence @ mean_slopes
        return np.append(intercept, theta), np.column_stack([own, influence]), settled

    def resampler(self) -> tuple[Refit, int]:
        def refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, ok = np.zeros((len(counts), len(self.start))), np.zeros(len(counts), bool)
            for draw, count in enumerate(counts):
                try:
                    params, _, ok[draw] = self.solve(self.weights * count)
                    values[draw] = params[1:]
                except DataError:
                    continue
            return values, ok

        return refit, len(self.weights)


def by_least_squares(
    sample: Sample, shift: Shift, start: np.ndarray, density: np.ndarray, center: float
) -> Coefficients:
    transformed = center + (sample.y - (sample.x[:, 0] < center)) / density
    problem = LeastSquares(shift, sample.x[:, 1:], transformed, sample.weights, start)
    params, influence, settled = problem.solve(sample.weights)
    return Coefficients(
        params[1:], influence[:, 1:], problem, settled, (params[0], influence[:, 0])
    )


@dataclass(frozen=True)
class _Surplus:
    """The index g - bid, in which the bid fixes the scale."""

    function: Callable[[Array, Array], Array]

    def __call__(self, theta: Array, x: Array) -> Array:
        return self.function(theta, x[:, 1:]) - x[:, 0]


@dataclass(frozen=True)
class _InBidUnits:
    refits: Any
    linear: bool

    def resampler(self) -> tuple[Refit, int]:
        inner, cells = self.refits.resampler()

        def refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            params, ok = inner(counts)
            return (-params[:, 1:] / params[:, :1] if self.linear else params), ok

        return refit, cells


def by_klein_spady(
    sample: Sample, shift: Shift, start: np.ndarray, one_step: bool, **settings: Any
) -> Coefficients:
    linear = shift.function is None
    first = start if not linear else np.append(-1.0, start) if one_step else None
    index = None if shift.function is None else _Surplus(shift.function)
    options = Options(start=first, index=index, one_step=one_step, review_pivot=False, **settings)
    fit = fit_single_index(LIKELIHOOD, sample, options)
    assert fit._influence is not None
    theta, influence = fit._estimate, fit._influence[0] @ fit._influence[1].T
    if linear:
        theta, influence = -theta[1:] / theta[0], -influence[:, 1:] / theta[0]
    return Coefficients(theta, influence, _InBidUnits(fit._refits, linear), fit.converged)


def estimate(
    how: str,
    sample: Sample,
    shift: Shift,
    start: np.ndarray,
    density: Density | None,
    center: float,
    **settings: Any,
) -> Coefficients:
    if how in ("least_squares", "one_step"):
        assert density is not None
        first = by_least_squares(sample, shift, start, density(sample.x[:, 0]), center)
        if not first.converged:
            warn(
                "Least squares for g did not converge. Try other values of start=.",
                ConvergenceWarning,
            )
        if how == "least_squares" or not shift.count:
            return first
        start = first.theta
    if not shift.count:
        return Coefficients(start, np.empty((len(sample.y), 0)), _NoCoefficients())
    return by_klein_spady(sample, shift, start, how == "one_step", **settings)


class _NoCoefficients:
    def resampler(self) -> tuple[Refit, int]:
        return (lambda counts: (counts[:, :0], np.ones(len(counts), bool))), 2**14
