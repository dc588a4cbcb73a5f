"""The optimiser driver that every estimator shares."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsemi._types import Scalar

T = TypeVar("T")
Loss = Callable[[Array], Array]
Optimizer: TypeAlias = optax.GradientTransformation | None

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_MAX_TRIALS = 25
# A solver that rounding stops within this multiple of the tolerance has arrived.
_SLACK = 100


class Status(IntEnum):
    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    CYCLE = 4

    @property
    def advice(self) -> str:
        return (
            "converged",
            "it ran out of steps; raise max_steps, or use the default optimizer",
            "no step lowered the objective any further; try a larger bandwidth or a simpler model",
            "the objective was not finite; check the starting values and the scale of the data",
            "the iteration entered a cycle; try a larger bandwidth or a simpler model",
        )[self]


class Solution(NamedTuple):
    """Its fields are JAX arrays inside a program, and NumPy arrays once fetched."""

    params: Any
    value: Any
    gradient_norm: Any
    steps: Any  # evaluations of the loss
    status: Any


class _Search(NamedTuple):
    params: Array
    value: Array
    gradient: Array
    direction: Array
    size: Array
    too_short: Array
    too_long: Array
    trials: Array
    steps: Array
    memory: optax.OptState


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _lbfgs(loss: Loss, start: Array, tolerance: Scalar, max_steps: Scalar, memory: int) -> _Search:
    """optax's L-BFGS directions under a bisection search for the weak Wolfe conditions.

    The search is unrolled into the main loop, one evaluation a turn. optax's own nests a
    loop, which compiles the loss twice and, under vmap, makes every member of the batch
    wait for the slowest search at every step.
    """
    directions = optax.scale_by_lbfgs(memory_size=memory)
    zero = jnp.zeros((), start.dtype)
    count = jnp.zeros((), jnp.int32)

    def running(s: _Search) -> Array:
        unfinished = jnp.linalg.norm(s.gradient) > tolerance
        return (s.steps == 0) | unfinished & (s.steps < max_steps) & (s.trials < _MAX_TRIALS)

    def turn(s: _Search) -> _Search:
        params = s.params + s.size * s.direction
        value, gradient = jax.value_and_grad(loss)(params)
        slope, new_slope = s.gradient @ s.direction, gradient @ s.direction
        rounding = 64 * jnp.finfo(start.dtype).eps * jnp.abs(s.value)
        lower = value <= s.value + _SUFFICIENT_DECREASE * s.size * slope
        # Near the optimum values differ by rounding alone, and only slopes can be trusted.
        lower |= (value <= s.value + rounding) & (new_slope < -_CURVATURE * slope)
        lower &= jnp.isfinite(new_slope)
        accept = (s.steps == 0) | lower & (new_slope >= _CURVATURE * slope)

        update, state = directions.update(gradient, s.memory, params)
        moved = _Search(
            params, value, gradient, -update, zero + 1, zero, zero + jnp.inf, count, s.steps, state
        )
        too_short = jnp.where(lower, s.size, s.too_short)
        too_long = jnp.where(lower, s.too_long, s.size)
        between = jnp.where(too_short > 0, (too_short + too_long) / 2, too_long / 3)
        size = jnp.where(jnp.isfinite(too_long), between, 3 * s.size)
        retry = s._replace(size=size, too_short=too_short, too_long=too_long, trials=s.trials + 1)
        return select(accept, moved, retry)._replace(steps=s.steps + 1)

    state = jax.tree.map(
        lambda leaf: leaf.astype(start.dtype) if leaf.dtype.kind == "f" else leaf,
        directions.init(start),
    )
    still = jnp.zeros_like(start)
    first = _Search(start, zero, still, still, zero, zero, zero, count, count, state)
    return jax.lax.while_loop(running, turn, first)


def _follow(
    loss: Loss,
    start: Array,
    tolerance: Scalar,
    max_steps: Scalar,
    optimizer: optax.GradientTransformation,
) -> tuple[Array, Array, Array, Array]:
    """Any optax optimiser, with or without a line search of its own."""
    optimizer = optax.with_extra_args_support(optimizer)
    evaluate = jax.value_and_grad(loss)

    def running(carry: Any) -> Array:
        _, _, gradient, steps, _ = carry
        return (jnp.linalg.norm(gradient) > tolerance) & (steps < max_steps)

    def step(carry: Any) -> Any:
        params, value, gradient, steps, state = carry
        update, state = optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=loss
        )
        params = optax.apply_updates(params, update)
        return params, *evaluate(params), steps + 1, state

    first = (start, *evaluate(start), jnp.ones((), jnp.int32), optimizer.init(start))
    return jax.lax.while_loop(running, step, first)[:4]


def minimize(
    loss: Loss,
    start: Array,
    *,
    tolerance: Scalar,
    max_steps: Scalar,
    optimizer: Optimizer = None,
    memory: int = 10,
) -> Solution:
    """Minimise `loss` over a vector until the gradient's norm is within `tolerance`."""
    if optimizer is None:
        end = _lbfgs(loss, start, tolerance, max_steps, memory)
        params, value, gradient, steps = end.params, end.value, end.gradient, end.steps
    else:
        params, value, gradient, steps = _follow(loss, start, tolerance, max_steps, optimizer)
    norm = jnp.linalg.norm(gradient)
    status = jnp.where(steps >= max_steps, Status.MAX_STEPS, Status.STALLED)
    status = jnp.where(norm <= _SLACK * tolerance, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(value + norm), status, Status.NOT_FINITE)
    return Solution(params, value, norm, steps, status.astype(jnp.int32))


def multi_start(solve: Callable[[Any], tuple[Solution, T]], starts: Array) -> tuple[Solution, T]:
    """Solve from every row of `starts` at once. Solutions come back best first.

    The best is the lowest of those that converged, or the lowest of all if none did.
    """
    solutions, extras = over_batch(solve, starts)
    values = jnp.where(solutions.status == Status.NOT_FINITE, jnp.inf, solutions.value)
    order = jnp.lexsort((values, solutions.status != Status.CONVERGED))
    return jax.tree.map(lambda leaf: leaf[order], (solutions, extras))


def over_batch(function: Callable[[Any], T], batch: Any) -> T:
    """vmap, without its cost when the batch is a single large problem."""
    if len(jax.tree.leaves(batch)[0]) == 1:
        return jax.tree.map(
            lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], batch))
        )
    return jax.vmap(function)(batch)
