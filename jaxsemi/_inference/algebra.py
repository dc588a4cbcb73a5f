"""Small pieces of linear algebra."""

from typing import Any, TypeAlias

import jax
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from jaxsemi._arrays import Values, constant, is_traced, namespace, rounding, select
from jaxsemi._compile import over_rows

Matrix: TypeAlias = np.ndarray | sparse.sparray


def inverse_or_nan(bread: Values) -> Values:
    """The inverse of a symmetric matrix, if it is clearly positive definite."""
    xp, identity = namespace(bread), np.eye(len(bread))
    usable = xp.isfinite(bread).all() & (xp.diag(bread) > 0).all()
    bread = select(usable, bread, identity)
    scale = xp.outer(*[xp.sqrt(xp.diag(bread))] * 2)
    scaled = (bread + bread.T) / 2 / scale
    usable &= (xp.linalg.eigvalsh(constant(scaled)) >= max(1e-12, 4 * rounding(scaled))).all()
    return xp.linalg.inv(select(usable, scaled, identity)) / scale * select(usable, 1.0, np.nan)


def invert(bread: np.ndarray) -> np.ndarray | None:
    inverse = inverse_or_nan(bread)
    return None if np.isnan(inverse).any() else inverse


def _roots(matrix: Values) -> tuple[Values, Values]:
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    return xp.sqrt(xp.maximum(values, 1e-16 * values.max(initial=0))), vectors


def _inverse_root(matrix: Values) -> Values:
    roots, vectors = _roots(matrix)
    return (vectors / roots) @ vectors.T


def _inverse_root_change(change: Values, _root: Values, matrix: Values) -> Values:
    """Daleckii and Krein's formula. That of the eigenvectors fails if two eigenvalues are equal."""
    roots, vectors = _roots(matrix)
    slopes = -1 / (roots[:, None] * roots * (roots[:, None] + roots))
    return vectors @ (slopes * (vectors.T @ change @ vectors)) @ vectors.T


_traced_inverse_root = jax.custom_jvp(_inverse_root)
_traced_inverse_root.defjvps(_inverse_root_change)


def inverse_root(matrix: Values) -> Values:
    return (_traced_inverse_root if is_traced(matrix) else _inverse_root)(matrix)


def relative_eigh(matrix: Values, metric: Values) -> tuple[Values, Values]:
    """The values and vectors of matrix @ v = value * metric @ v, with v' metric v = 1."""
    root = inverse_root(metric)
    values, vectors = namespace(matrix, metric).linalg.eigh(root @ matrix @ root)
    return values, root @ vectors


def orthogonal_to(vector: Values) -> Values:
    """Orthonormal rows that span all other directions, by Householder's reflection."""
    xp, identity = namespace(vector), np.eye(len(vector))
    normal = vector / xp.linalg.norm(vector) + xp.where(vector[0] < 0, -1, 1) * identity[0]
    return (identity - 2 * xp.outer(normal, normal) / (normal @ normal))[1:]


@over_rows
def projection(columns: Values, on: Values, weights: Values) -> Values:
    """The coefficients of weighted least squares, where the columns of `on` may be redundant."""
    weighted = on.T * weights
    gram = weighted @ on
    inverse = namespace(gram).linalg.pinv(gram, max(1e-12, 10 * rounding(gram)), hermitian=True)
    return inverse @ (weighted @ columns)


@over_rows
def cross_products(columns: Values, weights: Values) -> Values:
    return (columns.T * weights) @ columns


def block_diagonal(*blocks: Values) -> Values:
    return (jax.scipy.linalg.block_diag if is_traced(blocks) else block_diag)(*blocks)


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


def is_apart(points: Values, distance: Values) -> Values:
    """Whether each row is further than `distance` from every earlier one."""
    xp = namespace(points, distance)
    near = xp.linalg.norm(points[:, None] - points, axis=2) <= distance
    return ~xp.tril(near, -1).any(axis=1)
