"""How far each ratio can move before a step function, the score, falls by more than chance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_POINTS = 64  # on each line
_OFFSETS = np.arange(_POINTS) - _POINTS / 2
_ROUNDS = 8
_TEMPERATURE = 0.03  # in the statistic's units


class Region(NamedTuple):
    """The coordinates b at which `fall @ above(b)` is small beside the root of `noise @ above(b)`.

    Here above(b) is z @ b > 0, and both sums are taken from their values at `center`.
    """

    z: Any
    fall: Any
    noise: Any
    least_noise: Any
    center: Any
    basis: Any  # from coordinates to coefficients
    lead: Any  # its row for the normalising term
    continuous: Any
    axes: Any  # columns that each move one regressor's part of the index by about one
    moves: Any  # rows along which the score falls about equally fast


class Goals(NamedTuple):
    """One search each: for the largest sign * (ratio - start) at a statistic up to `level`."""

    coefficient: Any
    sign: Any
    level: Any
    start: Any
    far: Any  # a distance that is as good as infinite


def _sums_along(region: Region, position: Array, direction: Array) -> tuple[Array, Array]:
    """Both sums at every offset on a line, from a histogram of where rows change side."""
    index, slope = region.z @ position, region.z @ direction
    passed = jnp.ceil(-index / jnp.where(slope == 0, 1e-100, slope)) + _POINTS // 2
    bins = jnp.clip(passed, 0, _POINTS).astype(jnp.int32) + (_POINTS + 1) * (slope < 0)

    def above(values: Array) -> Array:
        counts = jnp.zeros(2 * _POINTS + 2).at[bins].add(values, mode="promise_in_bounds")
        rising, falling = jnp.cumsum(counts.reshape(2, -1), axis=1)
        return (rising + falling[-1] - falling)[:-1]

    return above(region.fall), above(region.noise)


def _distance(region: Region, goal: Goals, points: Array) -> Array:
    size = jnp.maximum(jnp.abs(points @ region.lead), 1e-100)
    ratio = points @ region.basis[goal.coefficient] / size
    return jnp.minimum(goal.sign * (ratio - goal.start), goal.far)


def _direction(region: Region, position: Array, others: Array, draws: Array) -> Array:
    """Half a line, of one of four kinds and any length."""
    (kind, length, other), each = draws[:3], draws[3:]
    own = jnp.linalg.solve(region.axes, position)
    kinds = [
        region.axes @ jnp.where(each < 0.4, own, 0),  # rescale some coefficients
        region.axes @ jnp.round(1.8 * (each - 0.5)),  # shift some categories
        jnp.log(each / (1 - each)) @ region.moves,
        others[(other * len(others)).astype(jnp.int32)] - position,
    ]
    return jnp.stack(kinds)[(4 * kind).astype(jnp.int32)] * 2 * 0.02**length


def farthest(region: Region, goals: Goals, key: Array, steps: Array) -> Array:
    """Each goal's distance, by walks along random lines that share their finds after each round.

    A walk gains by distance and loses by the statistic, at a rate that changes at every step. So
    it now pushes outward, and now lets the other coefficients catch up.
    """
    above = region.z @ region.center > 0
    base = (above @ region.fall, above @ region.noise - region.least_noise)

    def step(goal: Goals, walker: Any, draws: Array, others: Array) -> Any:
        position, best, reached, statistic = walker
        chance, rate, rest = jnp.split(draws, [_POINTS, _POINTS + 1])
        direction = _direction(region, position, others, rest) * (2 / _POINTS)
        fall, noise = _sums_along(region, position, direction)
        statistics = (fall - base[0]) / jnp.sqrt(jnp.maximum(noise - base[1], region.least_noise))
        points = position + _OFFSETS[:, None] * direction
        lengths = jnp.linalg.norm(points * region.continuous, axis=1, keepdims=True)
        allowed = (
            (statistics <= goal.level) & (lengths[:, 0] > 1e-6) & (abs(points) < 1e6).all(axis=1)
        )
        points, distances = points / lengths, _distance(region, goal, points)
        gain = goal.level * 0.5 * 10**rate * jnp.arcsinh(distances * 1e6 / goal.far) - statistics
        gain = gain / _TEMPERATURE - jnp.log(-jnp.log(chance))
        top = jnp.argmax(jnp.where(allowed, distances, -jnp.inf))
        better = allowed[top] & (distances[top] > reached)
        chosen = jnp.argmax(jnp.where(allowed, gain, -jnp.inf))
        return (
            jnp.where(allowed[chosen], points[chosen], position),
            jnp.where(better, points[top], best),
            jnp.where(better, distances[top], reached),
            jnp.where(better, statistics[top], statistic),
        )

    def share(goal: Goals, best: Array, statistics: Array) -> Any:
        distances = jnp.where(statistics <= goal.level, _distance(region, goal, best), -jnp.inf)
        top = jnp.argmax(distances)
        return best[top], best[top], distances[top], statistics[top]

    count, columns = len(goals.level), len(region.center)

    def turn(number: Array, walkers: Any) -> Any:
        shape = (count, _POINTS + 4 + columns)
        draws = jax.random.uniform(
            jax.random.fold_in(key, number), shape, jnp.float32, 1e-6, 0.9999
        )
        walkers = jax.vmap(step, (0, 0, 0, None))(goals, walkers, draws, walkers[1])
        return jax.lax.cond(
            (number + 1) % steps == 0,
            lambda: jax.vmap(share, (0, None, None))(goals, walkers[1], walkers[3]),
            lambda: walkers,
        )

    starts, zeros = jnp.tile(region.center, (count, 1)), jnp.zeros(count, region.z.dtype)
    return jax.lax.fori_loop(0, _ROUNDS * steps, turn, (starts, starts, zeros, zeros))[2]
