"""Maximising the score itself: by sorting, or by a population of annealed walks.

The score is the sum of w (2y - 1) 1{x @ b > 0} (Manski, 1975). Its signed weights are w (2y - 1).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._compile import followed_by, program
from jaxsemi._errors import DataError, suggestion
from jaxsemi._inference.algebra import distinct
from jaxsemi._progress import progress_bar
from jaxsemi._runtime import fetch, idle_after, put_rows
from jaxsemi._solve.lines import (
    EACH_WALK,
    POINTS,
    Landscape,
    RandomNumbers,
    Segment,
    Walker,
    anneal,
    best_segment,
    numbers_for_edges,
    numbers_for_lines,
    numbers_from_key,
    walk_edges,
)
from jaxsemi._solve.mixed_integer import center, unit_rows
from jaxsemi.pure._score.problem import ScoreProblem
from jaxsemi.pure._score.smooth_fit import SmoothFit

_WALKERS = 32
_ROUNDS = 12
_STEPS = 7  # a round, times the free coefficients to the power 1.5
_CORNER_STEPS = 30  # times the free coefficients
_RESAMPLED_STEPS = 20  # times the coefficients
# Temperatures: the first in units of the score's roughness, the cube root of n; then in rows.
_HOT, _COLD, _CORNER = 0.15, 0.4, 0.35


@dataclass(frozen=True)
class Box:
    """Limits on the normalised coefficients."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def parse(cls, bounds: Any, names: list[str], pivot: int) -> "Box":
        low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
        if bounds is not None and not isinstance(bounds, Mapping):
            bounds = {name: bounds for j, name in enumerate(names) if j != pivot}
        for name, limits in (bounds or {}).items():
            if name not in names or name == names[pivot]:
                free = [other for other in names if other != names[pivot]]
                raise DataError(
                    f"bounds= names {name!r}, which is no free coefficient. "
                    f"{suggestion(name, free)}"
                )
            j = names.index(name)
            try:
                low[j] = -np.inf if limits[0] is None else limits[0]
                high[j] = np.inf if limits[1] is None else limits[1]
                valid = len(limits) == 2 and low[j] < high[j]
            except (TypeError, ValueError, IndexError):
                valid = False
            if not valid:
                raise DataError(
                    f"The bounds of {name!r} must be a pair (low, high) with low < high."
                )
        return cls(low, high)

    def excludes(self, params: np.ndarray) -> np.ndarray:
        return (params < self.low) | (params > self.high)

    def cones(self, problem: ScoreProblem) -> list[np.ndarray]:
        """The box as cone @ coords > 0, once for each sign of the normalising term."""
        basis = problem.design.basis
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        if not (has_low.any() or has_high.any()):
            return [np.empty((0, len(basis)))]

        def cone(lead: np.ndarray) -> np.ndarray:
            above = basis[has_low] - np.outer(self.low[has_low], lead)
            return np.vstack([lead, above, np.outer(self.high[has_high], lead) - basis[has_high]])

        return [cone(problem.lead), cone(-problem.lead)]

    def inside(self, problem: ScoreProblem, coords: np.ndarray, sign: float) -> np.ndarray:
        params = np.clip(problem.params(coords), np.nextafter(self.low, np.inf), self.high)
        width = np.minimum(self.high - self.low, 1 + np.abs(params))
        params = np.clip(params, self.low + 1e-3 * width, self.high - 1e-3 * width)
        params[..., problem.pivot] = sign
        return problem.unit(np.linalg.solve(problem.design.basis, params.T).T)


class Maximum(NamedTuple):
    coords: np.ndarray
    unbounded: bool = False  # the best region runs to infinity


_best_segment = program()(best_segment)


@program(effort="thorough")
def walk(
    landscape: Landscape, walkers: Walker, numbers: RandomNumbers, hot: Array, cold: Array
) -> Walker:
    each = jax.vmap(anneal, (None, 0, EACH_WALK, None, None))
    return each(landscape, walkers, numbers, hot, cold)


_numbers = program(static=2)(numbers_from_key)


@program(effort="thorough")
def _walk_each(landscapes: Landscape, numbers: RandomNumbers, hot: Array, cold: Array) -> Array:
    axes, start = (
        Landscape(0 if landscapes.z.ndim == 3 else None, 0, None, None, None),
        landscapes.center,
    )
    walker = Walker(start, start, jnp.array(-jnp.inf, start.dtype))
    each = jax.vmap(anneal, (axes, None, RandomNumbers(1, 1, None), None, None))
    return each(landscapes, walker, numbers, hot, cold).best


def walk_each(landscapes: Landscape, key: np.ndarray, hot: float, cold: float) -> np.ndarray:
    """The best point of a walk from the centre, for each row of weights and any regressors."""
    columns, weights = len(landscapes.center), landscapes.signed_weights
    idle, walks = idle_after(columns, weights[0]), np.arange(len(weights), dtype=np.uint32)
    wide, width = landscapes.widened(idle), columns + idle.size
    parts, most = np.split(walks, min(len(walks), 2)), _RESAMPLED_STEPS * width

    def walked(drawn: list[RandomNumbers]) -> list[Array]:
        calls = []
        for part, numbers in zip(parts, drawn, strict=True):
            z = wide.z[part] if wide.z.ndim == 3 else wide.z
            own = wide._replace(z=z, signed_weights=weights[part])
            calls.append((own, numbers._replace(steps=_RESAMPLED_STEPS * columns), hot, cold))
        return _walk_each.each(calls)

    blank = (np.empty((most, len(parts[0]), size)) for size in (width, POINTS))
    with followed_by(partial(walked, [RandomNumbers(*blank, 0)] * len(parts))):  # type: ignore[call-arg]
        drawn = _numbers.each([(most, width, key, part, columns) for part in parts])
    return idle.dropped(np.vstack(walked(drawn)))


@program()
def _corners(
    rows: Array,
    gains: Array,
    starts: Array,
    numbers: RandomNumbers,
    temperature: Array,
    free: Array,
) -> Array:
    each = jax.vmap(walk_edges, (None, None, 0, EACH_WALK, None, None))
    return each(rows, gains, starts, numbers, temperature, free)


def merged_rows(z: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
    """Each distinct row once, with its total of each of `values`. Dummies make many alike."""
    which = distinct(z @ np.sqrt(np.pi + np.arange(z.shape[1])))[1]
    first = np.unique(which, return_index=True)[1]
    return [z[first], *(np.bincount(which, each) for each in values)]


def by_sorting(problem: ScoreProblem, x: np.ndarray, box: Box) -> Maximum:
    """The exact maximum with one free coefficient, under either sign of the other."""
    free = 1 - problem.pivot
    units = problem.sampling.counts.mean(np.abs(x))
    ratio = units[free] / units[problem.pivot]
    lead, other = (x[:, j] / units[j] for j in (problem.pivot, free))
    rows = (put_rows(other), put_rows(problem.signed_weights))
    limits = (box.low[free] * ratio, box.high[free] * ratio)
    segments: dict[float, Segment] = {
        sign: fetch(_best_segment(put_rows(sign * lead), *rows, *limits)) for sign in (1.0, -1.0)
    }
    sign = max(segments, key=lambda sign: float(segments[sign].value))
    _, low, high = segments[sign]
    ends = [end for end in (low, high) if np.isfinite(end)]
    params = np.full(2, sign)
    params[free] = (
        np.mean([*ends, *([low + 1] if np.isinf(high) else [high - 1] if np.isinf(low) else [])])
        / ratio
    )
    return Maximum(problem.unit(np.linalg.solve(problem.design.basis, params)), len(ends) < 2)


def nearest_rows(problem: ScoreProblem, coords: np.ndarray) -> np.ndarray | slice:
    """In a large sample, the rows that a move of the estimate's own size could reclassify."""
    z = problem.design.z
    count = max(4096, int(10 * len(z) ** (2 / 3)))
    if count >= len(z):
        return slice(None)
    return np.argpartition(np.abs(z @ coords) / np.linalg.norm(z, axis=1), count)[:count]


def step_shape(smooth: SmoothFit) -> np.ndarray:
    """Rows along which the score falls equally fast, about as long as the estimate's error."""
    size = 3 * smooth.problem.sampling.size ** (-1 / 3)
    values, vectors = np.linalg.eigh(smooth.linearized[1])
    lengths = np.clip(np.sqrt(np.abs(values) / np.median(values[1:])), 0.3, 4)
    return size * (vectors * lengths) @ vectors.T


def _population(
    problem: ScoreProblem,
    starts: np.ndarray,
    moves: np.ndarray,
    cone: np.ndarray,
    effort: float,
    rng: np.random.Generator,
    bar: Any,
) -> np.ndarray:
    """Candidates for the maximum. After every round the worst walkers join the best."""
    near, columns = nearest_rows(problem, starts[0]), starts.shape[1]
    z, signed_weights = merged_rows(problem.design.z[near], problem.signed_weights[near])
    # A bound is a row whose vote outweighs all the others.
    z, signed_weights = (
        np.vstack([z, cone]),
        np.append(signed_weights, np.full(len(cone), 2 * problem.weights.sum())),
    )
    idle, still = idle_after(columns, z), np.zeros((columns, columns))
    landscape = Landscape(z, signed_weights, still[0], still, moves).widened(idle)
    landscape = landscape._replace(z=put_rows(landscape.z), signed_weights=put_rows(signed_weights))
    steps, most = (
        max(1, int(effort * _STEPS * (count - 1) ** 1.5 * min(1, 8192 / len(z))))
        for count in (columns, columns + idle.size)
    )
    temperatures = (
        np.geomspace(_HOT * problem.sampling.nobs ** (1 / 3), _COLD, _ROUNDS + 1)
        * problem.typical_weight
    )

    def best_corners(starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rows = put_rows(idle.added(unit_rows(z * np.sign(signed_weights)[:, None])))
        gains, free = put_rows(np.abs(signed_weights)), columns - 1
        steps, most = (max(1, int(effort * _CORNER_STEPS * f)) for f in (free, free + idle.size))
        numbers = numbers_for_edges(rng, steps, len(starts), free).in_halves(most)
        halves = zip(np.split(idle.added(unit_rows(starts)), 2), numbers, strict=True)
        cold = _CORNER * problem.typical_weight
        found = _corners.each([(rows, gains, *half, cold, free) for half in halves])
        return idle.dropped(np.vstack(found))

    walkers = Walker(idle.added(starts), idle.added(starts), np.full(len(starts), -np.inf))
    visited = []
    for stage in range(_ROUNDS):
        numbers = numbers_for_lines(rng, steps, _WALKERS, columns)
        numbers = numbers._replace(own=idle.added(numbers.own))
        teams = map(Walker, *(np.split(part, 2) for part in walkers))
        halves = zip(teams, numbers.in_halves(most), strict=True)
        with followed_by(lambda: best_corners(np.tile(starts, (2, 1)), np.random.default_rng(0))):
            found = walk.each([(landscape, *half, *temperatures[stage:][:2]) for half in halves])
        position, best, value = map(np.concatenate, zip(*found, strict=True))
        visited.append(idle.dropped(best).copy())
        order, replaced = np.argsort(-value, kind="stable"), _WALKERS // 4
        position[order[-replaced:]] = best[order[-replaced:]] = best[order[:replaced]]
        value[order[-replaced:]] = value[order[:replaced]]
        walkers = Walker(position / np.linalg.norm(position, axis=1, keepdims=True), best, value)
        bar.update()
    # Early leaders sit on other peaks, one of which may hide the highest corner.
    leaders = np.vstack([visited[1], visited[_ROUNDS // 2][::2], visited[-1][::2]])
    corners = best_corners(leaders, rng)
    candidates = np.vstack([visited[-1], corners[np.isfinite(corners).all(axis=1)]])
    return candidates[(candidates @ cone.T > 0).all(axis=1)]


def by_search(
    problem: ScoreProblem,
    rivals: np.ndarray,
    moves: np.ndarray,
    box: Box,
    effort: float,
    seed: int,
    progress: bool,
) -> Maximum:
    rng, cones = np.random.default_rng(seed), box.cones(problem)
    starts = np.resize(rivals, (_WALKERS, rivals.shape[1]))
    starts[len(rivals) :] += 0.5 * rng.normal(size=starts[len(rivals) :].shape) @ moves
    found = []
    with progress_bar(_ROUNDS * len(cones), "searching", progress) as bar:
        for sign, cone in zip((1.0, -1.0), cones, strict=False):
            feasible = box.inside(problem, starts, sign) if len(cone) else starts
            found += [
                (cone, b) for b in _population(problem, feasible, moves, cone, effort, rng, bar)
            ]
    cone, best = max(found, key=lambda pair: problem.share_correct(pair[1]))
    return Maximum(centered(problem, best, cone))


def signed_rows(problem: ScoreProblem) -> np.ndarray:
    """Rows r with r @ coords > 0 where the outcome is predicted correctly."""
    return (problem.design.z * (2 * problem.y - 1)[:, None])[problem.weights > 0]


def centered(problem: ScoreProblem, coords: np.ndarray, cone: np.ndarray) -> np.ndarray:
    return problem.unit(center(np.vstack([signed_rows(problem), cone]), coords))
