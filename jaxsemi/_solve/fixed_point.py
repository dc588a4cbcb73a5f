"""Iterating a map inside jit until it settles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._solve.driver import Solution, Status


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
