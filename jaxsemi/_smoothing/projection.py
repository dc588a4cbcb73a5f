"""Least squares on a linear spline of an index, on the host, in linear time."""

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from jaxsemi._runtime import total

_REACH = 2048  # knots either side of zero
_RIDGE = 0.05  # of a typical row, which only keeps empty knots from being singular


def spline_fit(
    u: np.ndarray, columns: np.ndarray, weights: np.ndarray, shape: np.ndarray, rows: float
) -> np.ndarray:
    """Each column's fit by `shape` times a function that is straight between whole values of u."""
    position = np.clip(u + _REACH, 0, 2 * _REACH - 1)
    left = position.astype(np.int32)
    right_share = shape * (position - left)
    shares = np.column_stack([shape - right_share, right_share])
    knots = np.column_stack([left, left + 1]).ravel()
    starts, size = np.arange(0, shares.size + 1, 2), (len(u), 2 * _REACH + 1)
    basis = sparse.csr_array((shares.ravel(), knots, starts), size)
    weighted = shares * weights[:, None]
    diagonal = total(np.bincount(knots, (weighted * shares).ravel(), size[1]))
    beside = total(np.bincount(left + 1, weighted[:, 0] * right_share, size[1]))
    if not columns.size or not diagonal.any():
        return np.zeros_like(columns)
    crosses = total(sparse.csr_array((weighted.ravel(), knots, starts), size).T @ columns)
    diagonal += _RIDGE * diagonal.sum() / rows
    return basis @ solveh_banded(np.array([beside, diagonal]), crosses)
