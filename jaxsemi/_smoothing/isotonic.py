"""Weighted isotonic regression under jit and vmap.

Neither JAX nor optax has one, and scipy's runs on the host.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._arrays import any_in_batch


def pool_adjacent(sums: Array, weights: Array) -> Array:
    """The nondecreasing fit to sums / weights, in the order given, in linear time.

    An entry of weight zero takes the value of the block before it, or else of the first.
    """
    count = len(sums)
    # The fit is the slope of the lower convex hull of the cumulative sums.
    points = jnp.cumsum(jnp.pad(jnp.stack([weights, sums], axis=1), ((1, 0), (0, 0))), axis=0)
    used = jnp.flatnonzero(weights > 0, size=count, fill_value=count - 1).astype(jnp.int32) + 1
    last = jnp.sum(weights > 0, dtype=jnp.int32)

    def push_or_pop(state: Any) -> Any:
        hull, top, taken = state
        a, b, c = points[hull[jnp.maximum(top - 1, 0)]], points[hull[top]], points[used[taken]]
        above = (top > 0) & ((b[1] - a[1]) * (c[0] - b[0]) >= (c[1] - b[1]) * (b[0] - a[0]))
        # Once every entry is taken nothing moves, so a batch need not mask its finished members.
        push, pop = ~above & (taken < last), above & (taken < last)
        return hull.at[top + 1].set(used[taken]), top + push - pop, taken + push

    zero = jnp.zeros((), jnp.int32)
    start = (jnp.zeros(count + 2, jnp.int32), zero, zero)
    hull, top, _ = jax.lax.while_loop(lambda s: any_in_batch(s[2] < last), push_or_pop, start)

    corners = jnp.where(jnp.arange(count + 2) <= top, hull, count + 1)
    starts = jnp.zeros(count + 2, jnp.int32).at[corners].set(1)[:count]
    # A block runs on through weightless entries to the next one that counts.
    latest = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(starts), 1))
    mass, total = (jnp.zeros(count + 1, sums.dtype).at[latest].add(a) for a in (weights, sums))
    return (total / jnp.where(mass > 0, mass, 1))[latest]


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
