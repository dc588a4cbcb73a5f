"""From starting values to the solution of a regression on two indices."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxsemi._arrays import Values, each, member, namespace, repeat, select, when
from jaxsemi._compile import followed_by
from jaxsemi._inference.algebra import inverse_or_nan, is_apart, projection
from jaxsemi._runtime import cast, single_precision
from jaxsemi._smoothing.surface import squeezed
from jaxsemi._solve.driver import Point, Solution, Status
from jaxsemi._solve.starts import Ends, in_turn
from jaxsemi.pure._second_index.problem import Linearization, TwoIndexProblem
from jaxsemi.pure._second_index.programs import Target

USUAL_STARTS = 3
PILOT_ROWS = 2**14
_FEWEST_FOR_SCORING = 2**16
_PILOT_STEPS = 25
_SCORING_STEPS = 6
_ROUNDS = 4
_PILOT_PRECISION, _PRECISION = 0.2, 5e-4  # in standard errors
_SAME_START, _SMALL_TURN = 0.05, 0.3  # between coordinates of length one

Solved = tuple[Point, Linearization]


def _principal_hessian_direction(z: Values, residuals: Values) -> Values:
    """That along which the weighted residuals bend most (Li, 1992)."""
    values, vectors = namespace(z).linalg.eigh((z.T * residuals) @ z)
    return vectors[:, abs(values).argmax()]


def _candidates(problem: TwoIndexProblem, given: Values) -> Values:
    """Directions in which the outcome rises, bends, or responds more to the first index."""
    xp, weights = namespace(problem.z), problem.weights
    first, second = (problem.z[:, owner > 0] for owner in problem.owners)
    known = xp.column_stack([np.ones(len(first)), first, problem.z @ given])
    fitted = projection(problem.y, known, weights)
    straight, residuals = fitted[1:-1], weights * (problem.y - known @ fitted)
    bent, fixed = _principal_hessian_direction(first, residuals), given[len(straight) :]
    pairs = [(straight, fixed), (bent, fixed)]
    if problem.searched == 2:
        index = squeezed(first @ straight / xp.maximum(xp.linalg.norm(straight), 1e-30))
        shifts, bends = residuals @ second, _principal_hessian_direction(second, residuals)
        left, _, right = xp.linalg.svd((first.T * residuals) @ second)
        pairs = [(straight, d) for d in ((residuals * index) @ second, shifts, bends)]
        pairs += [(left[:, 0], right[0]), (bent, shifts)]
    return xp.stack([xp.concatenate(pair) for pair in pairs])


def starting_values(problem: TwoIndexProblem, given: Values, count: int, seed: int) -> Values:
    """Each comes from the data alone, so none depends on units or the order of the columns."""
    xp, rng = namespace(problem.z), np.random.default_rng(seed)
    rows = problem.z[problem.sampling.counts.rows_at(slice(1000))]
    scattered = rng.normal(size=(max(count - USUAL_STARTS, 0), len(rows))) @ rows
    starts = xp.vstack([_candidates(problem, given), xp.where(problem.free, scattered, given)])
    for owner in problem.owners[: problem.searched] > 0:
        starts = xp.where(owner & ~starts[:, owner].any(axis=1, keepdims=True), 1, starts)
        opposed = starts[:, owner] @ starts[0, owner] < 0
        starts = xp.where(owner & opposed[:, None], -starts, starts)
    return each(problem.unit, starts)


def pilot(problem: TwoIndexProblem, starts: Values, bandwidth: Values, count: int) -> Point:
    """The best end of rough searches from the `count` best starts."""
    problem = replace(problem, max_steps=min(problem.max_steps, _PILOT_STEPS), optimizer=None)
    xp, without_index = namespace(starts), problem.loss(problem.weights @ problem.y / problem.size)

    def assessed(start: Values) -> tuple[Values, Target]:
        at = problem.linearize(start, bandwidth)
        return problem.loss(at.fit), problem.target(at, bandwidth, _PILOT_PRECISION)

    any_target = Target(cast(1), cast(np.eye(problem.width)), cast(1), np.int32(1))
    with followed_by(lambda: problem.solve(starts[0], any_target, bandwidth)):
        losses, targets = each(assessed, starts)
    losses = xp.where(is_apart(starts, _SAME_START), losses, np.inf)
    order = xp.argsort(losses, stable=True)[:count]

    def solve(start: Values, position: Values) -> Point:
        return problem.solve(start, member(targets, order[position]), bandwidth)

    def values(ends: Ends) -> Values:
        found = ends.points.solution.value
        return xp.where(ends.tried & ~xp.isnan(found), found, np.inf)

    def goes_on(ends: Ends) -> Values:
        """Not if the next start explains under half of what a known solution does."""
        loss = losses[order[xp.minimum(ends.count, len(order) - 1)]]
        promising = without_index - loss >= (without_index - values(ends).min()) / 2
        return xp.isfinite(loss) & (promising | (count > USUAL_STARTS))

    ends = in_turn(solve, starts[order], goes_on)
    return member(ends.points, values(ends).argmin())


def _descend(problem: TwoIndexProblem, coords: Values, bandwidth: Values) -> Solved:
    """A search moves in the plane that touches its start, so after a wide turn it starts again."""

    def step(state: tuple[Point, Values, Values]) -> tuple[Point, Values, Values]:
        start, rounds = state[0].coords, state[2]
        target = problem.target(problem.linearize(start, bandwidth), bandwidth, _PRECISION)
        point = problem.solve(start, target, bandwidth)
        return point, namespace(start).linalg.norm(point.coords - start), rounds + 1

    first = Point(Solution(coords, np.nan, np.nan, 0, 0), bandwidth), np.inf, 0
    point = repeat(lambda state: (state[1] >= _SMALL_TURN) & (state[2] < _ROUNDS), step, first)[0]
    return point, problem.linearize(point.coords, bandwidth)


def _by_scoring(problem: TwoIndexProblem, coords: Values, bandwidth: Values) -> Solved:
    """On many rows two or three Gauss-Newton steps arrive, and need no gradient of the smoother."""

    def step(coords: Values, taken: Values) -> Solved:
        at = problem.linearize(coords, bandwidth)
        score = (at.curvature * at.residuals) @ at.slopes
        change = score @ inverse_or_nan(at.bread)
        # In standard errors. What is left after a step is a small share of that step.
        distance = (change @ score / at.noise) ** 0.5
        status = select(distance < select(taken > 0, 1.0, 0.1), Status.CONVERGED, Status.MAX_STEPS)
        coords = problem.unit(coords + change @ at.tangents)
        return Point(
            Solution(coords, problem.loss(at.fit), distance, taken + 1, status), bandwidth
        ), at

    def running(solved: Solved) -> Values:
        _, _, distance, taken, status = solved[0].solution
        steps_left = taken < min(_SCORING_STEPS, problem.max_steps)
        return namespace(distance).isfinite(distance) & (status != Status.CONVERGED) & steps_left

    end = repeat(running, lambda now: step(now[0].coords, now[0].solution.steps), step(coords, 0))
    missed = end[0].solution.status != Status.CONVERGED
    return when(missed, partial(_descend, problem, coords, bandwidth), end)


def converge(problem: TwoIndexProblem, coords: Values, bandwidth: Values) -> Solved:
    many = len(problem.y) > _FEWEST_FOR_SCORING and problem.optimizer is None
    return (_by_scoring if many and not single_precision() else _descend)(
        problem, coords, bandwidth
    )
