"""Maximising a step function, the sum of votes[i] * 1{z[i] @ b > 0}, along lines."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._solve.driver import select
from jaxsemi._types import Scalar

_NEAREST = 192  # rows in view of a walk between corners
_INSIDE = 1e-8
_POINTS = 64  # on each line of the random search
_THINNEST = 1e-9  # narrower segments are ties that rounding has split


class Segment(NamedTuple):
    value: Array
    low: Array
    high: Array


def _crossings(index: Array, slope: Array, votes: Array) -> tuple[Array, Array, Array]:
    """Where each row changes side, what that adds, and the value before the first change."""
    moving = slope != 0
    before = jnp.where(moving, slope < 0, index > 0)
    at = -index / jnp.where(moving, slope, 1)
    return at, jnp.sign(slope) * votes, jnp.where(before, votes, 0).sum()


def best_segment(index: Array, slope: Array, votes: Array, low: Scalar, high: Scalar) -> Segment:
    """The exact maximum over index + step * slope, for steps between `low` and `high`.

    Of several segments that tie, this gives the middle one.
    """
    at, change, first = _crossings(index, slope, votes)
    at, change = jax.lax.sort((jnp.where(change == 0, jnp.inf, at), change), num_keys=1)
    values = first + jnp.cumsum(jnp.append(0, change))
    lows = jnp.maximum(jnp.append(-jnp.inf, at), low)
    highs = jnp.minimum(jnp.append(at, jnp.inf), high)
    size = 1 + jnp.minimum(jnp.abs(lows), jnp.abs(highs))
    values = jnp.where(highs - lows > _THINNEST * size, values, -jnp.inf)
    ties = jnp.cumsum(values >= values.max() - 1e-9)
    best = jnp.argmax(2 * ties >= ties[-1])
    return Segment(values[best], lows[best], highs[best])


class Landscape(NamedTuple):
    """The step function, less (b - center) @ penalty @ (b - center) / 2."""

    z: Any
    votes: Any
    center: Any
    penalty: Any
    moves: Any  # rows span the directions of search, each as long as a large step


class Walker(NamedTuple):
    position: Array
    best: Array
    best_value: Array


def anneal(
    landscape: Landscape, walker: Walker, key: Array, hot: Scalar, cold: Scalar, steps: Scalar
) -> Walker:
    """Walk along random lines, preferring high values more strongly as the walk cools.

    A histogram of the crossings gives exact values at evenly spaced points of a line with no
    sort. Lines vary in length a hundredfold, and each segment that is met gets one chance
    however thin it is, since the best regions are often the smallest.
    """
    z, votes, center, penalty, moves = landscape
    offsets = jnp.arange(_POINTS, dtype=z.dtype) - _POINTS // 2

    def step(count: Array, walker: Walker) -> Walker:
        uniform = jax.random.uniform(
            jax.random.fold_in(key, count), (_POINTS + len(moves) + 1,), z.dtype, 1e-7
        )
        noise, toward, length = jnp.split(uniform, [_POINTS, _POINTS + len(moves)])
        toward = jnp.log(toward / (1 + 1e-7 - toward))
        direction = toward / jnp.linalg.norm(toward) @ moves * (0.01**length * 2 / _POINTS)

        at, change, first = _crossings(z @ walker.position, z @ direction, votes)
        passed = jnp.clip(jnp.ceil(at) + _POINTS // 2, 0, _POINTS).astype(jnp.int32)
        changes = (
            jnp.zeros(_POINTS + 1, z.dtype).at[passed].add(change, mode="promise_in_bounds")[:-1]
        )
        pull, away = penalty @ direction, walker.position - center
        cost = away @ penalty @ away / 2 + offsets * (
            away @ pull + offsets * (direction @ pull) / 2
        )
        values = first + jnp.cumsum(changes) - cost

        # A point inside a flat stretch shares that stretch's one chance with its neighbours.
        inside = jnp.where(changes == 0, -2.5, 0)
        temperature = hot * (cold / hot) ** (count / steps).astype(z.dtype)
        chosen = jnp.argmax(values / temperature + inside - jnp.log(-jnp.log(noise)))
        top = jnp.argmax(values)
        better = values[top] > walker.best_value
        return Walker(
            walker.position + offsets[chosen] * direction,
            jnp.where(better, walker.position + offsets[top] * direction, walker.best),
            jnp.maximum(values[top], walker.best_value),
        )

    return jax.lax.fori_loop(0, steps, step, walker)


def walk_edges(
    rows: Array, gains: Array, start: Array, key: Array, temperature: Scalar, steps: Scalar
) -> Array:
    """The best point of a walk between corners, maximising the sum of gains * 1{rows @ b > 0}.

    A region too small for any random line to meet still has corners. The walk stands just
    inside as many rows as fix a direction, lets one go, and slides to another. It looks only
    at the unit `rows` nearest to the unit vector `start`.
    """
    distances, nearest = jax.lax.top_k(
        -jnp.where(gains > 0, jnp.abs(rows @ start), 1), min(len(rows), _NEAREST)
    )
    rows, gains, reach, free = rows[nearest], gains[nearest], -2 * distances[-1], len(start) - 1

    def step(count: Array, state: Any) -> Any:
        planes, offsets, best, best_value = state
        uniform = jax.random.uniform(
            jax.random.fold_in(key, count), (len(rows) + 1,), rows.dtype, 1e-9
        )
        released = jnp.where(count < free, count, (uniform[0] * free).astype(count.dtype)) + 1
        both = jnp.column_stack([offsets, jnp.arange(len(start)) == released])
        point, direction = jnp.linalg.solve(planes, both).T
        direction /= jnp.linalg.norm(direction)
        slope = rows @ direction
        at, change, first = _crossings(
            rows @ point, jnp.where(jnp.abs(slope) > 1e-7, slope, 0), gains
        )
        order = jnp.argsort(jnp.where(change == 0, jnp.inf, at))
        at, change = at[order], change[order]
        values = first + jnp.cumsum(change) + jnp.maximum(-change, 0)  # with the row met satisfied
        squared = jnp.sum((point - start) ** 2) + at * (2 * (point - start) @ direction + at)
        allowed = (change != 0) & (squared < reach**2 * free) & (jnp.abs(at) > 10 * _INSIDE)
        chosen = jnp.argmax(
            jnp.where(allowed, values / temperature - jnp.log(-jnp.log(uniform[1:])), -jnp.inf)
        )
        moved = planes.at[released].set(rows[order[chosen]]), offsets.at[released].set(_INSIDE)
        value = jnp.where(rows @ point > _INSIDE / 2, gains, 0).sum()
        record = select(value > best_value, (point, value), (best, best_value))
        return *select(allowed.any(), moved, (planes, offsets)), *record

    # The first planes are stand-ins through the start; the one in front fixes the scale.
    planes = jnp.linalg.qr(start[:, None], mode="complete")[0].T.at[0].set(start)
    first = (planes, jnp.zeros_like(start).at[0].set(1), start, jnp.array(-jnp.inf, start.dtype))
    return jax.lax.fori_loop(0, steps, step, first)[2]
