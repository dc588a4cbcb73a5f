"""From starting values to the solution of a regression on two indices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsemi._inference.algebra import invert, is_apart
from jaxsemi._smoothing.bandwidth import noise_factor
from jaxsemi._smoothing.surface import squeezed
from jaxsemi._solve.driver import Point, Solution, Status
from jaxsemi.pure._second_index.problem import Linearization, TwoIndexProblem

USUAL_STARTS = 3
_BANDWIDTH_CONSTANT = 2.2
_PILOT_ROWS = 2**14
_FEWEST_FOR_SCORING = 2**16
_PILOT_STEPS = 25
_SCORING_STEPS = 6
_ROUNDS = 4
# In standard errors
_PILOT_PRECISION, _PRECISION = 0.2, 5e-4
_SMALL_TURN = 0.3


class Found(NamedTuple):
    point: Point
    at: Linearization
    rule: float  # the automatic bandwidth


def _rule(problem: TwoIndexProblem, unexplained: float = 0.5) -> float:
    """In standard deviations of each index."""
    noise = 1.0 if problem.binary else noise_factor(unexplained)
    return float(_BANDWIDTH_CONSTANT * noise * problem.size ** (-1 / 6))


def _most_curved(z: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((z.T * pulls) @ z)
    return vectors[:, np.abs(values).argmax()]


def _candidates(problem: TwoIndexProblem, given: np.ndarray) -> np.ndarray:
    """Directions in which the outcome rises, bends, or responds more to the first index."""
    z, weights, (first, second) = problem.z, problem.weights, problem.owners.astype(bool)
    known = np.column_stack([np.ones(len(z)), z[:, first], z @ given])
    fitted = np.linalg.lstsq((known.T * weights) @ known, (weights * problem.y) @ known, 1e-10)[0]
    straight, pulls = fitted[1:-1], weights * (problem.y - known @ fitted)
    pairs = [(straight, given[second]), (_most_curved(z[:, first], pulls), given[second])]
    if problem.searched == 2:
        index = squeezed(z[:, first] @ straight / max(np.linalg.norm(straight), 1e-300))
        shifts, bends = pulls @ z[:, second], _most_curved(z[:, second], pulls)
        left, _, right = np.linalg.svd((z[:, first].T * pulls) @ z[:, second])
        pairs = [(straight, d) for d in ((pulls * index) @ z[:, second], shifts, bends)]
        pairs += [(left[:, 0], right[0]), (_most_curved(z[:, first], pulls), shifts)]
    return np.array([np.concatenate(pair) for pair in pairs])


def _starts(problem: TwoIndexProblem, given: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each comes from the data alone, so none depends on units or the order of the columns."""
    starts, rng = _candidates(problem, given), np.random.default_rng(seed)
    rows = problem.z[problem.sampling.counts.rows_at(slice(1000))]
    scattered = rng.normal(size=(max(count - USUAL_STARTS, 0), len(rows))) @ rows
    starts = np.vstack([starts, np.where(problem.free, scattered, given)])
    for owner in problem.owners[: problem.searched].astype(bool):
        part = starts[:, owner]
        part[~part.any(axis=1)] = 1
        starts[:, owner] = part * np.where(part @ part[0] < 0, -1, 1)[:, None]
    units = np.array([problem.unit(start) for start in starts])
    return units[is_apart(units, 0.05)]


def _pilot(problem: TwoIndexProblem, starts: np.ndarray, count: int) -> Point:
    """The best end of rough searches from the `count` best starts."""
    bandwidth = _rule(problem)
    problem = replace(problem, max_steps=min(problem.max_steps, _PILOT_STEPS), optimizer=None)
    fits = [(start, problem.linearize(start, bandwidth)) for start in starts]
    fits.sort(key=lambda pair: problem.loss(pair[1].fit))
    constant = problem.loss(problem.weights @ problem.y / problem.size)
    ends: list[Point] = []
    for start, at in fits[:count]:
        gains = [constant - float(end.solution.value) for end in ends]
        if count <= USUAL_STARTS and gains and constant - problem.loss(at.fit) < max(gains) / 2:
            break  # the rest begin far worse than a solution that is already known
        ends.append(problem.solve(start, problem.target(at, bandwidth, _PILOT_PRECISION)))
    return min(ends, key=lambda end: np.nan_to_num(end.solution.value, nan=np.inf))


def _descend(
    problem: TwoIndexProblem, coords: np.ndarray, bandwidth: float
) -> tuple[Point, Linearization]:
    """A search moves in the plane that touches its start, so after a wide turn it starts again."""
    at = problem.linearize(coords, bandwidth)
    for _ in range(_ROUNDS):
        point = problem.solve(coords, problem.target(at, bandwidth, _PRECISION))
        turn, coords = np.linalg.norm(point.coords - coords), point.coords
        at = problem.linearize(coords, bandwidth)
        if turn < _SMALL_TURN:
            break
    return point, at


def _by_scoring(
    problem: TwoIndexProblem, coords: np.ndarray, bandwidth: float
) -> tuple[Point, Linearization]:
    """On many rows two or three Gauss-Newton steps arrive, and need no gradient of the smoother."""
    start = coords
    for steps in range(1, min(_SCORING_STEPS, problem.max_steps) + 1):
        at = problem.linearize(coords, bandwidth)
        if (inverse := invert(at.bread)) is None:
            break
        score = (at.curvature * at.residuals) @ at.slopes
        coords = problem.unit(coords + score @ inverse @ at.tangents)
        distance = np.sqrt(score @ inverse @ score / at.noise)
        # In standard errors. What is left after a step is a small share of that step.
        if distance < (1.0 if steps > 1 else 0.1):
            solution = Solution(coords, problem.loss(at.fit), distance, steps, Status.CONVERGED)
            return Point(solution, bandwidth), at
    return _descend(problem, start, bandwidth)


def converge(
    problem: TwoIndexProblem, coords: np.ndarray, bandwidth: float
) -> tuple[Point, Linearization]:
    many = len(problem.y) > _FEWEST_FOR_SCORING and problem.optimizer is None
    return (_by_scoring if many else _descend)(problem, coords, bandwidth)


def search(
    problem: TwoIndexProblem, given: np.ndarray, bandwidth: float | str, count: int, seed: int
) -> Found:
    """`given` holds the coordinates that are not searched, and zeros."""
    few = problem.subsample(_PILOT_ROWS) if problem.sampling.nobs > _PILOT_ROWS else problem
    pilot = _pilot(few, _starts(problem, given, count, seed), count)
    rule = _rule(problem, 2 * float(pilot.solution.value))
    width = rule if isinstance(bandwidth, str) else bandwidth
    return Found(*converge(problem, pilot.coords, width), rule)
