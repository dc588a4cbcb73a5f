"""How far each ratio can move before a step function, the score, falls by more than chance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from jaxsemi._arrays import Values, member, namespace
from jaxsemi._compile import program
from jaxsemi._runtime import idle_after, pad, put_rows
from jaxsemi._solve.lines import OFFSETS, POINTS, RandomNumbers, sums_along
from jaxsemi._widening import Idle

_ROUNDS = 8
_STEPS = 3  # in a round, for each coefficient
_BATCH = 16  # walks at a time, so that one program serves any number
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


def _placed(region: Region, idle: Idle) -> Region:
    vectors = map(idle.added, (region.center, region.lead, region.continuous))
    squares = map(idle.added_to_both, (region.basis, region.axes, region.moves))
    (center, lead, continuous), (basis, axes, moves) = vectors, squares
    z, fall, noise = map(put_rows, (idle.added(region.z), region.fall, region.noise))
    return Region(z, fall, noise, region.least_noise, center, basis, lead, continuous, axes, moves)


def _distance(goal: Goals, coefficient: Values, lead: Values) -> Values:
    xp = namespace(lead)
    ratio = coefficient / xp.maximum(abs(lead), 1e-100)
    return xp.minimum(goal.sign * (ratio - goal.start), goal.far)


class Turn(NamedTuple):
    """A walk's next line, as a sum of three kinds of move of which one is not zero."""

    rescaled: Any  # some coefficients
    fixed: Any  # a direction that does not depend on where the walk is
    shrunk: Any  # the whole position; with `fixed`, the way to another walk's best point
    rate: Any  # at which distance is traded for the statistic


class Walks(NamedTuple):
    """One for each goal."""

    position: Any
    best: Any
    reached: Any  # the distance at `best`
    statistic: Any


def _turns(rng: np.random.Generator, region: Region, others: np.ndarray, goals: int) -> Turn:
    """(steps, goals, ...): rescale, shift categories, mix the region's moves, or follow another."""
    columns = others.shape[1]
    steps = _STEPS * columns
    each, (kind, length, rate) = rng.random((steps, goals, columns)), rng.random((3, steps, goals))
    size = [((np.floor(4 * kind) == k) * 0.02**length * 4 / POINTS)[..., None] for k in range(4)]
    fixed = size[1] * np.round(1.8 * (each - 0.5)) @ region.axes.T
    fixed += size[2] * logit(each.clip(1e-6, 0.9999)) @ region.moves
    fixed += size[3] * others[rng.integers(len(others), size=(steps, goals))]
    return Turn(size[0] * (each < 0.4), fixed, size[3], 0.5 * 10**rate)


@program(effort="thorough")
def _walked(
    region: Region, to_axes: Array, goals: Goals, walks: Walks, numbers: RandomNumbers
) -> Walks:
    above = region.z @ region.center > 0
    base = (above @ region.fall, above @ region.noise - region.least_noise)
    both = region.fall + 1j * region.noise  # so that one histogram holds the two

    def step(goal: Goals, walk: Walks, turn: Turn, noise: Array) -> Walks:
        position, best, reached, statistic = walk
        direction = region.axes @ (turn.rescaled * (to_axes @ position))
        direction += turn.fixed - turn.shrunk * position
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

        return Walks(
            jnp.where(allowed[chosen], point(chosen), position),
            jnp.where(better, point(top), best),
            jnp.where(better, distances[top], reached),
            jnp.where(better, statistics[top], statistic),
        )

    def everyone_steps(count: Array, walks: Walks) -> Walks:
        drawn = member((numbers.own, numbers.noise), count)
        return jax.vmap(step, (0, 0, 0, None))(goals, walks, *drawn)

    return jax.lax.fori_loop(0, numbers.steps, everyone_steps, walks)


def _shared(region: Region, goals: Goals, points: np.ndarray, statistics: np.ndarray) -> Walks:
    """Each walk moves to the best for its goal of the points that any has found."""
    each = member(goals, (slice(None), None))
    distances = _distance(each, region.basis[goals.coefficient] @ points.T, points @ region.lead)
    distances = np.where(statistics <= each.level, distances, -np.inf)
    top = distances.argmax(axis=1)
    return Walks(points[top], points[top], distances.max(axis=1), statistics[top])


def farthest(region: Region, goals: Goals, rng: np.random.Generator) -> np.ndarray:
    """Each goal's distance, by walks along random lines that share their finds after each round.

    A walk gains by distance and loses by the statistic, at a rate that changes at every step. So
    it now pushes outward, and now lets the other coefficients catch up.
    """
    columns, count = len(region.center), len(goals.level)
    idle, starts = idle_after(columns, region.z), np.tile(region.center, (count, 1))
    fixed = _placed(region, idle), idle.added_to_both(np.linalg.pinv(region.axes))
    steps, most = _STEPS * columns, _STEPS * (columns + idle.size)
    walks = Walks(starts, starts, np.zeros(count), np.zeros(count))

    def arguments(batch: np.ndarray, noise: np.ndarray) -> tuple[Any, ...]:
        rescaled, fixed_part, *rest = _turns(rng, region, walks.best, len(batch))
        parts = idle.added(rescaled), idle.added(fixed_part), *rest
        numbers = RandomNumbers(Turn(*(pad(part, most) for part in parts)), noise, steps)
        best = idle.added(walks.best[batch])
        now = Walks(best, best, walks.reached[batch], walks.statistic[batch])
        return *fixed, member(goals, batch), now, numbers

    for _ in range(_ROUNDS):
        if not len(going := np.flatnonzero(walks.reached < goals.far)):
            break
        going = np.resize(going, len(going) + -len(going) % _BATCH)  # some goals get two walks
        noise = pad(rng.gumbel(size=(steps, POINTS)), most)
        found = _walked.each([arguments(batch, noise) for batch in going.reshape(-1, _BATCH)])
        _, best, _, statistic = map(np.concatenate, zip(*found, strict=True))
        points = np.vstack([walks.best, idle.dropped(best)])
        walks = _shared(region, goals, points, np.append(walks.statistic, statistic))
    return walks.reached
