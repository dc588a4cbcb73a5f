"""What the data must have for an index to be identified."""

import numpy as np
from scipy.special import expit

from jaxsemi._inference.counts import Counts
from jaxsemi._runtime import total, unsharded
from jaxsemi.pure._whitening import Whitening

DISCRETE_BELOW = 10
UNUSABLE_BELOW = 6
WEAK_RATIO = 3.0
FEWEST_ROWS = 30


def distinct_values(x: np.ndarray, counts: Counts) -> np.ndarray:
    return np.array([len(np.unique(column)) for column in counts.some(x).T])


def _separating_direction(signed: np.ndarray) -> np.ndarray | None:
    """A direction in which a logit's Newton steps never shrink, if there is one."""
    # Separation is unchanged by rescaling rows, and unit rows keep outliers from stalling Newton.
    signed = signed / np.maximum(np.linalg.norm(signed, axis=1, keepdims=True), 1e-300)
    index = np.zeros(len(signed))
    for _ in range(24):
        miss = expit(-index)
        curvature = total((signed.T * (miss * (1 - miss))) @ signed)
        step = np.linalg.lstsq(curvature, total(miss @ signed), rcond=1e-15)[0]
        change = signed @ step
        if not total(np.sum(np.abs(change) > 1e-3)):
            return None
        index += change
    return step


def separating_columns(y: np.ndarray, white: Whitening, constant: bool = True) -> np.ndarray:
    """Which columns together predict the outcome without error, in all rows or in some."""

    def signed(z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.column_stack([z, np.ones((len(z), int(constant)))]) * (2 * y - 1)[:, None]

    few = signed(*(Counts(len(y)).some(a, 4096) for a in (white.z, y)))
    with unsharded():
        cleared = np.linalg.matrix_rank(few.T @ few) == few.shape[1]
        cleared = cleared and _separating_direction(few) is None
    step = None if cleared else _separating_direction(signed(white.z, y))
    if step is None:
        return np.zeros(white.z.shape[1], bool)
    size = np.abs(white.transform @ step[: len(white.spread)]) * white.spread
    return size >= 0.02 * size.max()
