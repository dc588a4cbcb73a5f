"""A fit from the grid's sums, a block of rows at a time.

Derivatives of a guided fit hold some seventy numbers for each row. Working them out by blocks
spares that memory, and the time that a processor spends waiting for it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._smoothing import grid
from jaxsemi._smoothing.exact import Terms
from jaxsemi._smoothing.kernels import Kernel

_SMALLEST_BLOCK = 2**13  # divides the padded length of every large sample
_LARGEST_BLOCK = 2**15


class Recipe(NamedTuple):
    """A fit in two steps, each of which treats every row on its own."""

    rows: tuple[Any, ...]
    terms: Terms
    columns: Callable[..., tuple[Array, ...]]  # from `rows` to what is summed
    finish: Callable[..., Array]  # from the sums, and then `rows`, to the fit


def suits_blocks(rows: Array, nodes: int) -> bool:
    """Whether the rows are many and on one processor, and the grid is no larger than a block."""
    on_one_processor = [getattr(device, "platform", "") for device in rows.devices()] == ["cpu"]
    many = len(rows) > 2 * _LARGEST_BLOCK and not len(rows) % _SMALLEST_BLOCK
    return on_one_processor and many and nodes <= _SMALLEST_BLOCK


def blocked_fit(recipe: Recipe, u: Array, cells: Array, kernel: Kernel, nodes: int) -> Array:
    size = math.gcd(len(u), _LARGEST_BLOCK)
    blocks = jax.tree.map(lambda a: a.reshape(-1, size), (u, cells, recipe.rows))

    @jax.checkpoint
    def moments(block: Any) -> Array:
        u, cells, rows = block
        place = grid.locate(u, cells, kernel, nodes)
        return grid.cell_moments(*place, recipe.columns(*rows), nodes)

    empty = jnp.zeros((1 + max(column for _, column in recipe.terms), 4, nodes), u.dtype)
    summed = jax.lax.scan(lambda found, block: (found + moments(block), None), empty, blocks)[0]
    cubics = grid.cell_cubics(summed, recipe.terms, kernel)

    @jax.checkpoint
    def fits(block: Any) -> Array:
        u, cells, rows = block
        cell, within = grid.locate(u, cells, kernel, nodes)
        sums = grid.read_cubics(cubics, cell, within)
        sums = grid.without_own(sums, within, recipe.columns(*rows), recipe.terms, kernel, nodes)
        return recipe.finish(sums, *rows)

    return jax.lax.map(fits, blocks).ravel()
