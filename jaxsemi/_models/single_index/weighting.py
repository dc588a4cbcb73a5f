"""Efficient weights for least squares."""

import numpy as np

from jaxsemi._runtime import each_host, total
from jaxsemi._solve.driver import Point
from jaxsemi.pure._single_index.problem import PlacedProblem
from jaxsemi.pure._whitening import Whitening

_WEIGHT_RANGE = 10.0  # how far an estimated variance may lie from the typical one


def inverse_variances(
    placed: PlacedProblem, point: Point, x: np.ndarray, white: Whitening, binary: bool
) -> np.ndarray:
    """One over an estimate of Var(y | x), from the residuals of a first fit.

    A binary outcome's variance follows from its mean. Otherwise it is a kernel regression
    on the index, times a log-linear factor for what the regressors add to that.
    """
    problem = placed.problem

    def smooth(values: np.ndarray, bandwidth: float) -> np.ndarray:
        return placed.with_outcome(values).fits(point.coords, bandwidth).fit

    def bounded(variance: np.ndarray) -> np.ndarray:
        typical = total(problem.weights @ variance) / total(problem.weights.sum())
        return np.clip(variance, typical / _WEIGHT_RANGE, typical * _WEIGHT_RANGE)

    fit = smooth(problem.y, point.bandwidth)
    if binary:
        low, high = each_host(problem.y.min()).min(), each_host(problem.y.max()).max()
        return 1 / bounded(np.maximum((fit - low) * (high - fit), 0))
    squares = (problem.y - fit) ** 2
    variance = bounded(smooth(squares, 2 * problem.reference_bandwidth))
    spread = white.spread
    squashed = np.tanh((x - white.center) / spread / 2)
    features = np.column_stack([np.ones(len(x)), squashed, squashed**2])
    projection = np.linalg.pinv(total((features.T * problem.weights) @ features), hermitian=True)
    factor = np.zeros(len(x))
    for _ in range(8):  # scoring steps of a gamma regression
        excess = np.minimum(squares / (variance * np.exp(factor)), 20) - 1
        factor += features @ (projection @ total((problem.weights * excess) @ features))
    return 1 / bounded(variance * np.exp(factor))
