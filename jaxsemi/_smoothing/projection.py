"""Least squares on a linear spline of an index, on the host, in linear time."""

import numpy as np
from scipy.linalg import solveh_banded

from jaxsemi._runtime import total

_REACH = 2048  # knots either side of zero
_RIDGE = 0.05  # of a typical row, which only keeps empty knots from being singular


def spline_fit(
    u: np.ndarray, columns: np.ndarray, weights: np.ndarray, shape: np.ndarray, rows: float
) -> np.ndarray:
    """Each column's fit by `shape` times a function that is straight between whole values of u."""
    position = np.clip(u + _REACH, 0, 2 * _REACH - 1)
    left = position.astype(np.intp)
    right_share = shape * (position - left)
    left_share, size = shape - right_share, 2 * _REACH + 1

    def at_knots(on_left: np.ndarray, on_right: np.ndarray) -> np.ndarray:
        return total(
            np.bincount(left, on_left, size) + np.roll(np.bincount(left, on_right, size), 1)
        )

    to_left, to_right = weights * left_share, weights * right_share
    diagonal = at_knots(to_left * left_share, to_right * right_share)
    beside = np.roll(total(np.bincount(left, to_left * right_share, size)), 1)
    if not columns.size or not diagonal.any():
        return np.zeros_like(columns)
    crosses = np.array([at_knots(to_left * column, to_right * column) for column in columns.T])
    diagonal += _RIDGE * diagonal.sum() / rows
    heights, fits = (
        solveh_banded(np.array([beside, diagonal]), crosses.T).T,
        np.empty(columns.T.shape),
    )
    for fit, height in zip(fits, heights, strict=True):
        np.multiply(left_share, height[left], out=fit)
        fit += right_share * height[1:][left]
    return fits.T
