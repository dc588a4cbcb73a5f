"""How far each ratio can move before a step function, the score, falls by more than chance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from jaxsemi._solve.lines import OFFSETS, POINTS, RandomNumbers, sums_along

_ROUNDS = 8
_STEPS = 3  # in a round, for each coefficient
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


def _distance(goal: Goals, coefficient: Array, lead: Array) -> Array:
    ratio = coefficient / jnp.maximum(jnp.abs(lead), 1e-100)
    return jnp.minimum(goal.sign * (ratio - goal.start), goal.far)


class Turn(NamedTuple):
    """A walk's next line, as shares of four kinds of move of which one is not zero."""

    rescaled: Any  # some coefficients
    shifted: Any  # some categories
    mixed: Any  # of the region's moves
    followed: Any  # the way to another walk's best point
    other: Any  # which walk that is
    rate: Any  # at which distance is traded for the statistic


def numbers_for_goals(rng: np.random.Generator, goals: int, columns: int) -> RandomNumbers:
    steps = _ROUNDS * _STEPS * columns
    each, (kind, length, rate) = rng.random((steps, goals, columns)), rng.random((3, steps, goals))
    size = [(np.floor(4 * kind) == k) * 0.02**length * 4 / POINTS for k in range(4)]
    turns = Turn(
        rescaled=size[0][..., None] * (each < 0.4),
        shifted=size[1][..., None] * np.round(1.8 * (each - 0.5)),
        mixed=size[2][..., None] * logit(each.clip(1e-6, 0.9999)),
        followed=size[3],
        other=rng.integers(goals, size=(steps, goals)),
        rate=0.5 * 10**rate,
    )
    return RandomNumbers(turns, rng.gumbel(size=(steps, POINTS)), steps)


def _direction(region: Region, position: Array, others: Array, turn: Turn) -> Array:
    own = jnp.linalg.inv(region.axes) @ position
    along_axes = region.axes @ (turn.rescaled * own + turn.shifted)
    return along_axes + turn.mixed @ region.moves + turn.followed * (others[turn.other] - position)


def farthest(region: Region, goals: Goals, numbers: RandomNumbers) -> Array:
    """Each goal's distance, by walks along random lines that share their finds after each round.

    A walk gains by distance and loses by the statistic, at a rate that changes at every step. So
    it now pushes outward, and now lets the other coefficients catch up.
    """
    above = region.z @ region.center > 0
    base = (above @ region.fall, above @ region.noise - region.least_noise)
    both = region.fall + 1j * region.noise  # so that one histogram holds the two

    def step(goal: Goals, walker: Any, turn: Turn, noise: Array, others: Array) -> Any:
        position, best, reached, statistic = walker
        direction = _direction(region, position, others, turn)
        sums = sums_along(region.z, both, position, direction)[0]
        spread = jnp.sqrt(jnp.maximum(sums.imag - base[1], region.least_noise))
        statistics = (sums.real - base[0]) / spread

        def along(row: Array) -> Array:
            return row @ position + OFFSETS * (row @ direction)

        squares = along(region.continuous * position) + OFFSETS * along(
            region.continuous * direction
        )
        size = abs(position).max() + abs(OFFSETS) * abs(direction).max()
        allowed = (statistics <= goal.level) & (squares > 1e-12 * (1 + size**2))
        distances = _distance(goal, along(region.basis[goal.coefficient]), along(region.lead))
        # Single precision is enough for a random choice, and its logarithm is far quicker.
        length = jnp.minimum(abs(distances) * (2e6 / goal.far), 1e30).astype(jnp.float32)
        outward = jnp.sign(distances) * jnp.log(1 + length)
        gain = (goal.level * turn.rate * outward - statistics) / _TEMPERATURE + noise
        top = jnp.argmax(jnp.where(allowed, distances, -jnp.inf))
        better = allowed[top] & (distances[top] > reached)
        chosen = jnp.argmax(jnp.where(allowed, gain, -jnp.inf))

        def point(at: Array) -> Array:
            found = position + (at - POINTS / 2) * direction
            return found / jnp.linalg.norm(found * region.continuous)

        return (
            jnp.where(allowed[chosen], point(chosen), position),
            jnp.where(better, point(top), best),
            jnp.where(better, distances[top], reached),
            jnp.where(better, statistics[top], statistic),
        )

    def share(goal: Goals, best: Array, statistics: Array) -> Any:
        distances = _distance(goal, best @ region.basis[goal.coefficient], best @ region.lead)
        distances = jnp.where(statistics <= goal.level, distances, -jnp.inf)
        top = jnp.argmax(distances)
        return best[top], best[top], distances[top], statistics[top]

    def everyone_steps(walkers: Any, drawn: tuple[Turn, Array]) -> tuple[Any, None]:
        return jax.vmap(step, (0, 0, 0, None, None))(goals, walkers, *drawn, walkers[1]), None

    def one_round(walkers: Any, drawn: tuple[Turn, Array]) -> tuple[Any, None]:
        _, best, _, statistics = jax.lax.scan(everyone_steps, walkers, drawn)[0]
        return jax.vmap(share, (0, None, None))(goals, best, statistics), None

    rounds = jax.tree.map(
        lambda a: a.reshape(_ROUNDS, -1, *a.shape[1:]), (numbers.own, numbers.noise)
    )
    starts, zeros = jnp.tile(region.center, (len(goals.level), 1)), jnp.zeros_like(goals.level)
    return jax.lax.scan(one_round, (starts, starts, zeros, zeros), rounds)[0][2]
