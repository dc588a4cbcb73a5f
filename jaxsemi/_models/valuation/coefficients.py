"""Estimators of the parameters of g, in the units of the bid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import ConvergenceWarning, DataError, warn
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._models.single_index.procedure import SingleIndexOptions
from jaxsemi._models.valuation.threshold import Shift
from jaxsemi._runtime import fetch, put_rows

_GAUSS_NEWTON_STEPS = 100


class ShiftEstimate(NamedTuple):
    theta: np.ndarray
    influence: np.ndarray  # one row per row of the data
    refits: Refits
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
class LeastSquares(Refits):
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

    def resampler(self) -> Resampler:
        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = np.zeros((len(multipliers), len(self.start)))
            ok = np.zeros(len(multipliers), bool)
            for draw, factors in enumerate(multipliers):
                try:
                    params, _, ok[draw] = self.solve(self.weights * factors)
                    values[draw] = params[1:]
                except DataError:
                    continue
            return values, ok

        return Resampler(refit, len(self.weights))


def by_least_squares(
    sample: Sample, shift: Shift, start: np.ndarray, density: np.ndarray, center: float
) -> ShiftEstimate:
    transformed = center + (sample.y - (sample.x[:, 0] < center)) / density
    problem = LeastSquares(shift, sample.x[:, 1:], transformed, sample.weights, start)
    params, influence, settled = problem.solve(sample.weights)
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
    influence = found.influence.rows @ found.influence.jacobian.T
    return ShiftEstimate(found.values, influence, found.refits, fit.converged)
