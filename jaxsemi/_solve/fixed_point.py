"""Iterating a map inside jit until it settles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._solve.driver import Solution, Status, select


def solve_with_feedback(
    solve: Callable[[Array, Array], Solution],
    implied: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float,
    max_rounds: int = 30,
) -> tuple[Solution, Array]:
    """Solve a problem with a positive setting that depends on its own solution.

    Returns the solution and the setting at which `implied(solution.params)` gives the
    setting back, to a relative `tolerance`.
    """

    def unsettled(solution: Solution, setting: Array) -> Array:
        return jnp.abs(jnp.log(implied(solution.params) / setting)) > tolerance

    def running(carry: Any) -> Array:
        solution, setting, rounds = carry
        going = unsettled(solution, setting) & (solution.status == Status.CONVERGED)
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
    cycling = unsettled(solution, setting) & (solution.status == Status.CONVERGED)
    return solution._replace(status=jnp.where(cycling, Status.CYCLE, solution.status)), setting


def iterate(
    step: Callable[[Array], tuple[Array, Array]], start: Array, *, tolerance: Any, max_steps: Any
) -> Solution:
    """Apply `step`, which returns the next point and its distance from a solution, until near.

    A discontinuous map may cycle instead. Brent's method notices that by comparing each
    point with one saved at the last power of two; the answer is then the cycle's mean, and
    `value` is the distance from that mean to the last point.
    """

    def running(carry: Any) -> Array:
        _, distance, steps, _, _, _, cycled = carry
        return (distance > tolerance) & (steps < max_steps) & ~cycled

    def turn(carry: Any) -> Any:
        point, _, steps, saved, total, length, _ = carry
        renew = (steps & (steps - 1)) == 0
        saved, total, length = select(renew, (point, 0 * total, 0 * length), (saved, total, length))
        following, distance = step(point)
        # A return counts only if it is far closer than the steps that led away.
        cycled = jnp.abs(following - saved).max() < 0.02 * jnp.abs(following - point).max()
        return following, distance, steps + 1, saved, total + following, length + 1, cycled

    count = jnp.zeros((), jnp.int32)
    first = (
        start,
        jnp.array(jnp.inf, start.dtype),
        count,
        start,
        0 * start,
        count,
        jnp.array(False),
    )
    point, distance, steps, _, total, length, cycled = jax.lax.while_loop(running, turn, first)
    status = jnp.where(cycled, Status.CYCLE, Status.MAX_STEPS)
    status = jnp.where(distance <= tolerance, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(point).all(), status, Status.NOT_FINITE)
    answer = jnp.where(status == Status.CYCLE, total / length, point)
    return Solution(answer, jnp.abs(answer - point).max(), distance, steps, status)
