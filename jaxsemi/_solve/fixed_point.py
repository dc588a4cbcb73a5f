"""Iterating a map inside jit until it settles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._arrays import select
from jaxsemi._runtime import single_precision
from jaxsemi._solve.driver import Solution, Status
from jaxsemi._types import Scalar

_SETTLED = 5e-4  # a setting that still moves by a larger share when the rounds run out has cycled


def slack_at(bandwidth: Any, rows: int) -> float:
    """On a search's tolerance. Fits at given bandwidths differ little, so they go further.

    In float32, or on many rows, rounding would stop them first.
    """
    return 1.0 if bandwidth is None or single_precision() or rows > 50_000 else 0.1


def solve_with_feedback(
    solve: Callable[[Array, Array], Solution],
    implied: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: Scalar,
    max_rounds: int = 30,
) -> tuple[Solution, Array]:
    """Solve a problem with a positive setting that depends on its own solution.

    Returns the solution and the setting at which `implied(solution.params)` gives the
    setting back, to a relative `tolerance`.
    """

    def unsettled(solution: Solution, setting: Array, tolerance: Scalar) -> Array:
        gap = jnp.abs(jnp.log(implied(solution.params) / setting))
        return (gap > tolerance) & (solution.status == Status.CONVERGED)

    def running(carry: Any) -> Array:
        solution, setting, rounds = carry
        going = unsettled(solution, setting, jnp.minimum(tolerance, _SETTLED))
        return (rounds == 0) | going & (rounds < max_rounds)

    def again(carry: Any) -> Any:
        last, setting, rounds = carry
        target = implied(last.params)
        # Late rounds move half way, which ends an oscillation.
        setting = jnp.where(rounds < 5, target, jnp.sqrt(target * setting))
        solution = solve(last.params, setting)
        return solution._replace(steps=last.steps + solution.steps), setting, rounds + 1

    zero, count = jnp.zeros((), start.dtype), jnp.zeros((), jnp.int32)
    first = (Solution(start, zero, zero, count, count), zero + 1, count)
    solution, setting, _ = jax.lax.while_loop(running, again, first)
    cycling = unsettled(solution, setting, _SETTLED)
    return solution._replace(status=jnp.where(cycling, Status.CYCLE, solution.status)), setting


class _Orbit(NamedTuple):
    point: Array
    move: Array  # the last one, undamped
    damping: Array
    distance: Array
    steps: Array
    saved: Array
    total: Array  # of the points since `saved`
    length: Array
    cycled: Array


def iterate(
    step: Callable[[Array], tuple[Array, Array]],
    start: Array,
    *,
    tolerance: Scalar,
    max_steps: Scalar,
    damped: bool = False,
) -> Solution:
    """Apply `step`, which returns the next point and its distance from a solution, until near.

    If `damped`, moves are shortened whenever they turn back on themselves. A discontinuous
    map may cycle. Brent's method notices that by comparing each point with one saved at the
    last power of two; the answer is then the cycle's mean, and `value` is the distance from
    that mean to the last point.
    """

    def running(o: _Orbit) -> Array:
        return (o.distance > tolerance) & (o.steps < max_steps) & ~o.cycled

    def turn(o: _Orbit) -> _Orbit:
        renew = (o.steps & (o.steps - 1)) == 0
        saved, total, length = select(
            renew, (o.point, 0 * o.total, 0 * o.length), (o.saved, o.total, o.length)
        )
        target, distance = step(o.point)
        move, damping = target - o.point, o.damping
        if damped:
            damping = jnp.clip(damping * jnp.where(move @ o.move < 0, 0.5, 1.15), 0.02, 1)
        point = o.point + damping * move
        # A return counts only if it is far closer than the steps that led away.
        cycled = (jnp.abs(point - saved).max() < 0.02 * jnp.abs(point - o.point).max()) & (
            not damped
        )
        return _Orbit(
            point, move, damping, distance, o.steps + 1, saved, total + point, length + 1, cycled
        )

    count, one, still = jnp.zeros((), jnp.int32), jnp.ones((), start.dtype), 0 * start
    end = jax.lax.while_loop(
        running,
        turn,
        _Orbit(start, still, one, one * jnp.inf, count, start, still, count, jnp.array(False)),
    )
    status = jnp.where(end.cycled, Status.CYCLE, Status.MAX_STEPS)
    status = jnp.where(end.distance <= tolerance, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(end.point).all(), status, Status.NOT_FINITE)
    answer = jnp.where(status == Status.CYCLE, end.total / end.length, end.point)
    return Solution(answer, jnp.abs(answer - end.point).max(), end.distance, end.steps, status)
