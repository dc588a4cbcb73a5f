"""The sandwich covariance, from any estimator's scores."""

from typing import Any

import numpy as np
from scipy import sparse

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


def sum_by(rows: Any, groups: np.ndarray) -> Any:
    members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    return members @ rows


def sandwich(influence: Any, clusters: np.ndarray | None = None) -> np.ndarray:
    """The covariance of an estimate whose error is the sum of the rows of `influence`.

    For an M-estimator those rows are the scores times the inverse of the bread. They may
    be a sparse matrix.
    """
    sums = influence if clusters is None else sum_by(influence, clusters)
    meat, count = sums.T @ sums, total(sums.shape[0])
    meat = total(meat.toarray() if sparse.issparse(meat) else meat)
    return meat if clusters is None else meat * count / (count - 1)
