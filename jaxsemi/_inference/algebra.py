"""Small pieces of linear algebra."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.sparray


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


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(np.maximum(values, 1e-16 * values.max(initial=0)))) @ vectors.T


def membership(groups: np.ndarray, values: np.ndarray | float = 1.0) -> sparse.csr_array:
    """(rows, groups), with each row's value in its group's column."""
    entries = np.broadcast_to(values, groups.shape).astype(np.float64)
    return sparse.csr_array((entries, groups, np.arange(len(groups) + 1)))


def sum_by(rows: Matrix, groups: np.ndarray) -> Any:
    return membership(groups).T @ rows


def quadratic_forms(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.maximum(np.einsum("ij,ij->i", jacobian @ covariance, jacobian), 0)


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """np.unique with its inverse, for values that a matrix product may have rounded apart."""
    found, which = np.unique(values, return_inverse=True)
    apart = np.append(True, np.diff(found) > 1e-14 * (abs(found[1:]) + np.median(abs(found))))
    return found[apart], np.cumsum(apart)[which] - 1


def apart(points: np.ndarray, distance: float) -> np.ndarray:
    """The rows that are not within `distance` of an earlier one."""
    near = np.linalg.norm(points[:, None] - points, axis=2) <= distance
    return points[~np.tril(near, -1).any(axis=1)]
