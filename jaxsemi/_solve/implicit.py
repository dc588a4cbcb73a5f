"""The derivative of a solution, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._arrays import Values, constant, is_traced


def _solved(linear: Callable[[Array], Array], target: Array) -> Array:
    """A column at a time, so that memory is that of one gradient."""
    matrix = jax.lax.map(linear, jnp.eye(len(target), dtype=target.dtype)).T
    return jnp.linalg.solve(matrix, target)


def implicit(equations: Callable[[Array], Array], root: Values) -> Values:
    """`root`, which a search has found, with the derivative that keeps `equations` at zero.

    If F(root, data) = 0, then d root = -(dF / d root)^-1 (dF / d data) d data. The data are
    whatever `equations` reads. This serves forward and reverse mode, to any order.
    """
    if not (is_traced(root) and root.size):
        return root

    def in_type(values: Array) -> Array:
        return equations(values).astype(root.dtype)

    return jax.lax.custom_root(in_type, root, lambda _, found: found, _solved)


def implicit_direction(
    gradient: Callable[[Array], Array], coords: Values, tangents: Values
) -> Values:
    """`implicit`, for the minimum of a loss along the rows of `tangents`."""
    tangents, zeros = constant(tangents), 0 * coords[: len(tangents)]
    step = implicit(lambda step: tangents @ gradient(coords + step @ tangents), zeros)
    return coords + step @ tangents
