"""Trimming and efficient weights."""

from numbers import Real
from typing import Any

import numpy as np

from jaxsemi._data.checks import DISCRETE_BELOW
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_numbers
from jaxsemi._data.whiten import Whitening, some_rows
from jaxsemi._errors import DataError
from jaxsemi._estimators.single_index import core
from jaxsemi._estimators.single_index.task import Placed, Point
from jaxsemi._runtime import cast, each_host, fetch_rows, put_rows, total

_WEIGHT_RANGE = 10.0  # how far an estimated variance may lie from the typical one


def is_automatic(trim: Any) -> bool:
    return isinstance(trim, str) and trim == "auto"


def trim_by_row(trim: Any) -> Any:
    """`trim` if it names or holds one value per row, else None."""
    return None if trim is None or isinstance(trim, Real) or is_automatic(trim) else trim


def chosen_trimming(sample: Sample, trim: Any, distinct: np.ndarray) -> np.ndarray:
    """One for each row that the user's `trim` leaves in the outer sum, else zero."""
    kept = np.ones(len(sample.y))
    if trim_by_row(trim) is not None:
        kept = as_numbers(sample.extras["trim"])
        if not np.isin(kept, (0, 1)).all():
            raise DataError("trim= must be true for the rows to keep and false for the others.")
    elif isinstance(trim, Real) and trim:
        share = float(trim)
        if not 0 < share < 0.5:
            raise DataError(f"trim={trim!r} must be a share below 0.5, to cut from each tail.")
        x = sample.x[:, distinct >= DISCRETE_BELOW]
        low, high = np.quantile(some_rows(x, 2**17), [share, 1 - share], axis=0)
        kept = ((x >= low) & (x <= high)).all(axis=1).astype(np.float64)
    if total(kept.sum()) < max(20, 3 * sample.x.shape[1]):
        raise DataError(f"Trimming leaves too few rows: {total(kept.sum()):.0f}. Trim less.")
    return kept


def inverse_variances(
    placed: Placed, point: Point, x: np.ndarray, white: Whitening, binary: bool
) -> np.ndarray:
    """One over an estimate of Var(y | x), from the residuals of a first fit.

    A binary outcome's variance follows from its mean. Otherwise it is a kernel regression
    on the index, times a log-linear factor for what the regressors add to that.
    """
    task = placed.task

    def smooth(values: np.ndarray, bandwidth: float) -> np.ndarray:
        problem = placed.problem._replace(y=put_rows(values))
        fit = core.profile(placed.smoother(bandwidth), problem, cast(point.coords), cast(bandwidth))
        return fetch_rows(fit[0], len(values))

    def bounded(variance: np.ndarray) -> np.ndarray:
        typical = total(task.weights @ variance) / total(task.weights.sum())
        return np.clip(variance, typical / _WEIGHT_RANGE, typical * _WEIGHT_RANGE)

    fit = smooth(task.y, point.bandwidth)
    if binary:
        low, high = each_host(task.y.min()).min(), each_host(task.y.max()).max()
        return 1 / bounded(np.maximum((fit - low) * (high - fit), 0))
    squares = (task.y - fit) ** 2
    variance = bounded(smooth(squares, 2 * task.reference_bandwidth))
    spread = white.spread
    squashed = np.tanh((x - white.center) / spread / 2)
    features = np.column_stack([np.ones(len(x)), squashed, squashed**2])
    projection = np.linalg.pinv(total((features.T * task.weights) @ features), hermitian=True)
    factor = np.zeros(len(x))
    for _ in range(8):  # scoring steps of a gamma regression
        excess = np.minimum(squares / (variance * np.exp(factor)), 20) - 1
        factor += features @ (projection @ total((task.weights * excess) @ features))
    return 1 / bounded(variance * np.exp(factor))
