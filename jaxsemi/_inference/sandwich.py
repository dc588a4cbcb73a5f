"""The sandwich covariance, from any estimator's scores."""

import numpy as np

from jaxsemi._runtime import total


def invert(bread: np.ndarray) -> np.ndarray | None:
    """The inverse of a symmetric matrix, or None unless it is clearly positive definite."""
    diagonal = np.diag(bread)
    if not (np.isfinite(bread).all() and (diagonal > 0).all()):
        return None
    scale = np.sqrt(np.outer(diagonal, diagonal))
    values, vectors = np.linalg.eigh((bread + bread.T) / 2 / scale)
    if len(values) and values[0] < 1e-12:
        return None
    return (vectors / values) @ vectors.T / scale


def sum_by(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    sums = np.zeros((groups.max() + 1, *rows.shape[1:]))
    np.add.at(sums, groups, rows)
    return sums


def sandwich(influence: np.ndarray, clusters: np.ndarray | None = None) -> np.ndarray:
    """The covariance of an estimate whose error is the sum of the rows of `influence`.

    For an M-estimator those rows are the scores times the inverse of the bread.
    """
    if clusters is None:
        return total(influence.T @ influence)
    sums = sum_by(influence, clusters)
    count = total(len(sums))
    return total(sums.T @ sums) * count / (count - 1)
