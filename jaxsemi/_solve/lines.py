"""Maximising a step function, the sum of signed_weights[i] * 1{z[i] @ b > 0}, along lines."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxsemi._arrays import select
from jaxsemi._runtime import bucket, pad
from jaxsemi._types import Scalar
from jaxsemi._widening import Idle

_NEAREST = 192  # rows in view of a walk between corners
_INSIDE = 1e-8
_MOST_DRAWN_STEPS = 1024
POINTS = 64  # on each line of a random search
OFFSETS = np.arange(POINTS) - POINTS / 2
_BINS = 2 * POINTS + 2
_THINNEST = 1e-9  # narrower segments are ties that rounding has split


class Segment(NamedTuple):
    value: Array
    low: Array
    high: Array


def _crossings(index: Array, slope: Array, signed_weights: Array) -> tuple[Array, Array, Array]:
    """Where each row changes side, what that adds, and the value before the first change."""
    moving = slope != 0
    before = jnp.where(moving, slope < 0, index > 0)
    at = -index / jnp.where(moving, slope, 1)
    return at, jnp.sign(slope) * signed_weights, jnp.where(before, signed_weights, 0).sum()


def best_segment(
    index: Array, slope: Array, signed_weights: Array, low: Scalar, high: Scalar
) -> Segment:
    """The exact maximum over index + step * slope, for steps between `low` and `high`.

    Of several segments that tie, this gives the middle one.
    """
    at, change, first = _crossings(index, slope, signed_weights)
    at, change = jax.lax.sort((jnp.where(change == 0, jnp.inf, at), change), num_keys=1)
    values = first + jnp.cumsum(jnp.append(0, change))
    lows = jnp.maximum(jnp.append(-jnp.inf, at), low)
    highs = jnp.minimum(jnp.append(at, jnp.inf), high)
    size = 1 + jnp.minimum(jnp.abs(lows), jnp.abs(highs))
    values = jnp.where(highs - lows > _THINNEST * size, values, -jnp.inf)
    ties = jnp.cumsum(values >= values.max() - 1e-9)
    best = jnp.argmax(2 * ties >= ties[-1])
    return Segment(values[best], lows[best], highs[best])


@custom_vmap
def _histogram(bins: Array, values: Array) -> Array:
    return jnp.zeros(_BINS, values.dtype).at[bins].add(values, mode="promise_in_bounds")


@_histogram.def_vmap
def _histograms(size: int, _batched: Any, bins: Array, values: Array) -> tuple[Array, bool]:
    """As one long histogram, which XLA fills faster than a table of them."""
    bins, values = jnp.broadcast_arrays(bins + _BINS * np.arange(size, dtype="i4")[:, None], values)
    counts = jnp.zeros(size * _BINS, values.dtype)
    counts = counts.at[bins.ravel()].add(values.ravel(), mode="promise_in_bounds")
    return counts.reshape(size, _BINS), True


def sums_along(z: Array, values: Array, position: Array, direction: Array) -> tuple[Array, Array]:
    """The sum of values * 1{z @ b > 0} at each of `OFFSETS` on a line, and its change there.

    A histogram of where rows change side gives them exactly, with no sort.
    """
    index, slope = z @ position, z @ direction
    passed = jnp.ceil(-index / jnp.where(slope == 0, 1e-100, slope)) + POINTS // 2
    bins = jnp.clip(passed, 0, POINTS).astype(jnp.int32) + (POINTS + 1) * (slope < 0)
    rising, falling = _histogram(bins, values).reshape(2, -1)
    changes = (rising - falling)[:-1]
    return falling.sum() + jnp.cumsum(changes), changes


def _rough_order(values: Array) -> Array:
    """argsort, but for the last few bits, which carry the position. XLA sorts one array faster."""
    spare = 2 ** len(values).bit_length() - 1
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    rising = jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)
    return jnp.sort(rising & ~spare | jnp.arange(len(values)), stable=False) & spare


class RandomNumbers(NamedTuple):
    """The random numbers of a batch of walks, a row for each step."""

    own: Any  # (steps, walks, ...)
    noise: Any  # Gumbel's: it turns an argmax into a weighted choice. Walks can share it.
    steps: Any

    @classmethod
    def draw(
        cls, rng: np.random.Generator, steps: int, own: Callable[[int], np.ndarray], choices: int
    ) -> "RandomNumbers":
        length = min(steps, _MOST_DRAWN_STEPS)
        return cls(own(length), rng.gumbel(size=(length, choices)), steps)

    def in_halves(self, most_steps: int) -> list["RandomNumbers"]:
        """For each half of the walks, in a shape that serves up to so many steps."""
        length = bucket(min(most_steps, _MOST_DRAWN_STEPS), 16)
        noise, halves = pad(self.noise, length), np.split(self.own, 2, axis=1)
        return [RandomNumbers(pad(own, length), noise, self.steps) for own in halves]

    def at(self, step: Array) -> tuple[Array, Array]:
        """A very long walk meets its numbers again, but in other places."""
        return self.own[step % len(self.own)], self.noise[step % len(self.own)]


EACH_WALK = RandomNumbers(1, None, None)  # the axes of a vmap


def numbers_for_lines(
    rng: np.random.Generator, steps: int, walks: int, moves: int
) -> RandomNumbers:
    """For `anneal`: each line as a mix of the moves."""

    def mixes(length: int) -> np.ndarray:
        toward = rng.standard_normal((length, walks, moves))
        sizes = 0.01 ** rng.random((length, walks)) * 2 / POINTS
        return toward * (sizes / np.sqrt(np.einsum("swm,swm->sw", toward, toward)))[..., None]

    return RandomNumbers.draw(rng, steps, mixes, POINTS)


def numbers_from_key(
    steps: int, width: int, key: Array, walks: Array, moves: Scalar
) -> RandomNumbers:
    """For `anneal` inside jit, with noise for each of the numbered `walks`.

    Only the first `moves` of `width` are used. A stored result resamples as it did when it was
    stored only while these numbers stay the same.
    """

    def draw(step: Array, walk: Array) -> Array:
        own = jax.random.fold_in(jax.random.fold_in(root, walk), step)
        return jax.random.uniform(own, (POINTS + width + 1,), minval=1e-7)

    with jax.threefry_partitionable(True):  # a number then depends on its place, and not the shape
        root = jax.random.wrap_key_data(key, impl="threefry2x32")
        uniform = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(steps), walks)
    noise, toward = uniform[..., :POINTS], uniform[..., POINTS:-1]
    length = jax.lax.dynamic_slice_in_dim(uniform, POINTS + moves, 1, axis=-1)
    toward = jnp.log(toward / (1 + 1e-7 - toward)) * (np.arange(width) < moves)
    sizes = 0.01**length * 2 / POINTS / jnp.linalg.norm(toward, axis=-1, keepdims=True)
    return RandomNumbers(toward * sizes, -jnp.log(-jnp.log(noise)), steps)


def numbers_for_edges(rng: np.random.Generator, steps: int, walks: int, free: int) -> RandomNumbers:
    """For `walk_edges`: which of its rows each walk lets go."""
    return RandomNumbers.draw(
        rng, steps, lambda length: rng.integers(free, size=(length, walks)), _NEAREST
    )


class Landscape(NamedTuple):
    """The step function, less (b - center) @ penalty @ (b - center) / 2."""

    z: Any
    signed_weights: Any
    center: Any
    penalty: Any
    moves: Any  # rows span the directions of search, each as long as a large step

    def widened(self, idle: Idle) -> "Landscape":
        z, center = idle.added(self.z), idle.added(self.center)
        squares = map(idle.added_to_both, (self.penalty, self.moves))
        return Landscape(z, self.signed_weights, center, *squares)


class Walker(NamedTuple):
    position: Any
    best: Any
    best_value: Any


def anneal(
    landscape: Landscape, walker: Walker, numbers: RandomNumbers, hot: Scalar, cold: Scalar
) -> Walker:
    """Walk along random lines, preferring high values more strongly as the walk cools.

    Lines vary in length a hundredfold, and each segment that is met gets one chance however thin
    it is, since the best regions are often the smallest.
    """
    z, signed_weights, center, penalty, moves = landscape
    offsets = jnp.asarray(OFFSETS, z.dtype)

    def step(count: Array, walker: Walker) -> Walker:
        mix, noise = numbers.at(count)
        direction = mix @ moves
        sums, changes = sums_along(z, signed_weights, walker.position, direction)
        bent, away = penalty @ direction, walker.position - center
        cost = away @ penalty @ away / 2 + offsets * (
            away @ bent + offsets * (direction @ bent) / 2
        )
        values = sums - cost

        # A point inside a flat stretch shares that stretch's one chance with its neighbours.
        inside = jnp.where(changes == 0, -2.5, 0)
        temperature = hot * (cold / hot) ** (count / numbers.steps).astype(z.dtype)
        chosen = jnp.argmax(values / temperature + inside + noise)
        top = jnp.argmax(values)
        better = values[top] > walker.best_value
        return Walker(
            walker.position + offsets[chosen] * direction,
            jnp.where(better, walker.position + offsets[top] * direction, walker.best),
            jnp.maximum(values[top], walker.best_value),
        )

    return jax.lax.fori_loop(0, numbers.steps, step, walker)


def walk_edges(
    rows: Array,
    gains: Array,
    start: Array,
    numbers: RandomNumbers,
    temperature: Scalar,
    free: Scalar,
) -> Array:
    """The best point of a walk between corners, maximising the sum of gains * 1{rows @ b > 0}.

    A region too small for any random line to meet still has corners. The walk stands just
    inside as many rows as fix a direction, lets one go, and slides to another. It looks only
    at the unit `rows` nearest to the unit vector `start`. Columns past `free` + 1 are zero.
    """
    distances, nearest = jax.lax.top_k(-jnp.where(gains > 0, jnp.abs(rows @ start), 1), _NEAREST)
    rows, gains, reach = rows[nearest], gains[nearest], -2 * distances[-1]

    def step(count: Array, state: Any) -> Any:
        planes, offsets, best, best_value = state
        drawn, noise = numbers.at(count)
        released = jnp.where(count < free, count, drawn) + 1
        both = jnp.column_stack([offsets, jnp.arange(len(start)) == released])
        point, direction = jnp.linalg.solve(planes, both).T
        direction /= jnp.linalg.norm(direction)
        slope = rows @ direction
        at, change, first = _crossings(
            rows @ point, jnp.where(jnp.abs(slope) > 1e-7, slope, 0), gains
        )
        order = _rough_order(jnp.where(change == 0, jnp.inf, at))
        at, change = at[order], change[order]
        values = first + jnp.cumsum(change) + jnp.maximum(-change, 0)  # with the row met satisfied
        squared = jnp.sum((point - start) ** 2) + at * (2 * (point - start) @ direction + at)
        allowed = (change != 0) & (squared < reach**2 * free) & (jnp.abs(at) > 10 * _INSIDE)
        chosen = jnp.argmax(jnp.where(allowed, values / temperature + noise, -jnp.inf))
        moved = planes.at[released].set(rows[order[chosen]]), offsets.at[released].set(_INSIDE)
        value = jnp.where(rows @ point > _INSIDE / 2, gains, 0).sum()
        record = select(value > best_value, (point, value), (best, best_value))
        return *select(allowed.any(), moved, (planes, offsets)), *record

    # The first planes are stand-ins through the start; the one in front fixes the scale.
    planes = jnp.linalg.qr(start[:, None], mode="complete")[0].T.at[0].set(start)
    first = (planes, jnp.zeros_like(start).at[0].set(1), start, jnp.array(-jnp.inf, start.dtype))
    return jax.lax.fori_loop(0, numbers.steps, step, first)[2]
