"""Weighted isotonic regression under jit and vmap.

Neither JAX nor optax has one, and scipy's runs on the host.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._arrays import any_in_batch

_IN_BOUNDS = "promise_in_bounds"


def _at(values: Array, places: Array) -> Array:
    return values.at[places].get(mode=_IN_BOUNDS, wrap_negative_indices=False)


def pool_adjacent(sums: Array, weights: Array) -> Array:
    """The nondecreasing fit to sums / weights, in the order given.

    It is the slope of the lower convex hull of the cumulative sums. Each round splits every block
    at once, where that curve sags most below its chord, so rounds
    grow as the logarithm of the blocks. An entry of weight zero takes the value of the block
    before it, or else of the first.
    """
    count, places = len(sums), jnp.arange(len(sums), dtype=jnp.int32)
    mass, total = jnp.cumsum(jnp.pad(jnp.stack([weights, sums]), ((0, 0), (1, 0))), axis=1)
    rounding = 64 * jnp.finfo(sums.dtype).eps * jnp.abs(sums).sum()

    def split(state: Any) -> Any:
        first, past, _ = state  # each entry's block
        span = _at(mass, past) - _at(mass, first)
        slope = (_at(total, past) - _at(total, first)) / jnp.where(span > 0, span, 1)
        sag = slope * (mass[:-1] - _at(mass, first)) - (total[:-1] - _at(total, first))
        sag = jnp.where((weights > 0) & (sag > rounding), sag, 0)
        deepest = _at(jnp.zeros_like(sag).at[first].max(sag, mode=_IN_BOUNDS), first)
        cuts = jnp.where((sag == deepest) & (sag > 0), places, 0)
        cut = _at(jnp.zeros_like(cuts).at[first].max(cuts, mode=_IN_BOUNDS), first)
        before, after = places < cut, (places >= cut) & (cut > 0)
        return jnp.where(after, cut, first), jnp.where(before, cut, past), cut.any()

    # A finished member of a batch has nothing left to split, so it need not be masked.
    whole = 0 * places, 0 * places + count, jnp.array(True)
    first = jax.lax.while_loop(lambda state: any_in_batch(state[2]), split, whole)[0]
    mass, total = (jnp.zeros_like(a).at[first].add(a, mode=_IN_BOUNDS) for a in (weights, sums))
    return _at(total / jnp.where(mass > 0, mass, 1), first)


def sort_and_pool(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The order that sorts x, and the isotonic fit in that order. Ties in x share a value."""
    order = jnp.argsort(x)
    ordered = x[order]
    tie = jnp.cumsum(jnp.diff(ordered, prepend=ordered[:1]) > 0)
    sums, mass = (jnp.zeros_like(x).at[tie].add(a[order]) for a in (weights * y, weights))
    return order, pool_adjacent(sums, mass)[tie]


def isotonic(x: Array, y: Array, weights: Array) -> Array:
    """The nondecreasing function of x that is nearest to y, at each x. O(n log n)."""
    order, fit = sort_and_pool(x, y, weights)
    return jnp.zeros_like(fit).at[order].set(fit, unique_indices=True)
