"""Kernel-weighted least squares on a grid of z, with some coefficients held constant.

At each node z0 it minimises the sum of w K((z - z0) / h) (response - x @ b)^2 (Hastie and
Tibshirani, 1993). Constant coefficients are partialled out as by Speckman (1988).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._models.iterative.error_law import Between
from jaxsemi._types import Scalar


class LocalRows(NamedTuple):
    varying: Any  # whitened, (rows, p)
    constant: Any  # whitened and centred, (rows, q)
    y: Any
    weights: Any
    per_copy: Any  # the share of a row's weight that one independent row has
    near: Any  # small for rows far from the rest
    place: Between  # on the grid of z
    nodes: Any


class Curves(NamedTuple):
    curves: Any  # (nodes, p)
    constants: Any

    def index_of(self, rows: LocalRows) -> Array:
        return (rows.varying * rows.place.read(self.curves)).sum(
            axis=1
        ) + rows.constant @ self.constants


def _inverse(gram: Array) -> Array:
    """By the sweep operator (Goodnight, 1979). LAPACK's pivoting takes far longer to compile."""
    size = gram.shape[-1]
    if not size:
        return gram

    def sweep(k: Array, a: Array) -> Array:
        column, is_k = jax.lax.dynamic_index_in_dim(a, k, -1), np.arange(size) == k
        pivot = jax.lax.dynamic_index_in_dim(column, k, -2)
        column = jnp.where(is_k[:, None], -1, column)
        return jnp.where(is_k | is_k[:, None], 0, a) - column * column.mT / pivot

    jitter = 1e-10 * jnp.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-300
    return -jax.lax.fori_loop(0, size, sweep, gram + jitter * np.eye(size))


def local_least_squares(
    rows: LocalRows,
    constant: Array,
    weights: Array,
    weighted_responses: Array,
    bandwidth: Scalar,
    ridges: tuple[float, float] | None,
) -> tuple[Curves, Array]:
    """The fit, and each row's variance of fit per unit of weight, from which its leverage follows.

    Without `ridges` the curves are local-constant. With them they are local-linear, with
    levels shrunk toward the fit that does not vary, and slopes toward zero. Constant
    coefficients come from what the curves leave of their columns (Speckman's method).
    If there are several responses, as columns, the fit has a first axis for them.
    """
    x, count, p, q = rows.varying, len(rows.nodes), rows.varying.shape[1], constant.shape[1]
    targets = jnp.column_stack([constant * weights[:, None], weighted_responses])
    grams = rows.place.spread(weights[:, None, None] * x[:, :, None] * x[:, None], count)
    cross_products = rows.place.spread(x[:, :, None] * targets[:, None], count)
    distance = (rows.nodes - rows.nodes[:, None]) / bandwidth
    kernel = jnp.exp(-jnp.minimum(distance**2, 1200) / 2)

    def smooth(power: int, sums: Array) -> Array:
        return jnp.tensordot(kernel * distance**power, sums, 1)

    if ridges is None:
        inverse = _inverse(smooth(0, grams))
        local = inverse @ smooth(0, cross_products)
    else:
        overall = _inverse(grams.sum(axis=0)) @ cross_products.sum(axis=0)
        cross_products -= grams @ overall
        level, slope = (
            smooth(2 * power, grams) + ridge * jnp.eye(p) for power, ridge in enumerate(ridges)
        )
        slope_terms = smooth(1, grams) @ _inverse(slope)
        inverse = _inverse(level - slope_terms @ smooth(1, grams))
        local = overall + inverse @ (
            smooth(0, cross_products) - slope_terms @ smooth(1, cross_products)
        )

    fitted = (x[:, :, None] * rows.place.read(local)).sum(axis=1)
    left = constant - fitted[:, :q]
    constants = _inverse((left.T * weights) @ left) @ (
        left.T @ (targets[:, q:] - weights[:, None] * fitted[:, q:])
    )
    variance = (x[:, :, None] * rows.place.read(inverse) * x[:, None]).sum(axis=(1, 2))
    curves = jnp.moveaxis(local[..., q:] - local[..., :q] @ constants, -1, 0)
    each = weighted_responses.shape[1:]
    return Curves(curves.reshape(*each, count, p), constants.T.reshape(*each, q)), variance
