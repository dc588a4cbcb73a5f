"""The optimiser driver that every estimator shares."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, namespace, select
from jaxsemi._errors import DataError, first_line, require_count
from jaxsemi._types import Scalar

T = TypeVar("T")
Loss = Callable[[Array], Array]

# optax is imported where a solver is traced, which a process with stored programs never does.
if TYPE_CHECKING:
    from optax import GradientTransformation
else:
    GradientTransformation = Any
Optimizer: TypeAlias = GradientTransformation | None

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_MAX_TRIALS = 25
# A solver that rounding stops within this multiple of the tolerance has arrived.
_SLACK = 100
# What optax's optimisers take beside the gradient: line searches, those that use the Hessian,
# and the rest. Some refuse what they do not use.
_EXTRA_ARGUMENTS = (("value", "grad", "value_fn"), ("obj_fn",), ())


class Status(IntEnum):
    """How a fit ended. `advice` says so in words, with the remedy."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    CYCLE = 4
    # The rest are a whole fit's, and not the solver's.
    NOT_IDENTIFIED = 5
    SEPARATED = 6
    NO_NEIGHBOURS = 7
    BAD_INPUT = 8

    @property
    def advice(self) -> str:
        return (
            "converged",
            "it ran out of steps; raise max_steps, or use the default optimizer",
            "no step lowered the objective; try a simpler model or a larger bandwidth",
            "the objective was not finite; check the starting values and the scale of the data",
            "the iteration entered a cycle; try a larger bandwidth or a simpler model",
            "the data do not identify the parameters; remove some, or add rows",
            "some regressors predict the outcome without error; remove them, or merge categories",
            "the bandwidth leaves a typical row with no neighbours; use a larger one",
            "some input is not finite or out of range; check the rows, weights and bandwidth",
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
    memory: Any


def _lbfgs(loss: Loss, start: Array, tolerance: Scalar, max_steps: Scalar, memory: int) -> _Search:
    """optax's L-BFGS directions under a bisection search for the weak Wolfe conditions.

    The search is unrolled into the main loop, one evaluation a turn. optax's own nests a
    loop, which compiles the loss twice and, under vmap, makes every member of the batch
    wait for the slowest search at every step.
    """
    import optax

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


def _extras(names: tuple[str, ...], loss: Loss, value: Array, gradient: Array) -> dict[str, Any]:
    known = {"value": value, "grad": gradient, "value_fn": loss, "obj_fn": loss}
    return {name: known[name] for name in names}


def _needs(optimizer: GradientTransformation, start: Array) -> tuple[bool, tuple[str, ...]]:
    """Whether it keeps a slow copy of the parameters, and which extra arguments it takes."""
    import optax

    def trial(looks_ahead: bool, names: tuple[str, ...], x: Array) -> Any:
        params = optax.LookaheadParams.init_synced(x) if looks_ahead else x
        state = optimizer.init(params)
        return optimizer.update(x, state, params, **_extras(names, jnp.sum, x.sum(), x))

    state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(start))
    looks_ahead, failures = isinstance(state, optax.LookaheadState), []
    for names in _EXTRA_ARGUMENTS:
        try:
            jax.eval_shape(partial(trial, looks_ahead, names), start)
        except Exception as error:
            failures.append(error)
        else:
            return looks_ahead, names
    raise DataError(
        f"optimizer= cannot take a step ({first_line(failures[0])}). Use one that needs only the "
        "objective and its gradient, such as optax.adam(0.01) or optax.lbfgs()."
    ) from failures[0]


def _follow(
    loss: Loss,
    start: Array,
    tolerance: Scalar,
    max_steps: Scalar,
    optimizer: GradientTransformation,
) -> tuple[Array, Array, Array, Array]:
    """Any optax optimiser, with or without a line search of its own."""
    import optax

    evaluate, (looks_ahead, wanted) = jax.value_and_grad(loss), _needs(optimizer, start)

    def moving(params: Any) -> Array:
        return params.fast if looks_ahead else params

    def running(carry: Any) -> Array:
        _, _, gradient, steps, _ = carry
        return (jnp.linalg.norm(gradient) > tolerance) & (steps < max_steps)

    def step(carry: Any) -> Any:
        params, value, gradient, steps, state = carry
        extras = _extras(wanted, loss, value, gradient)
        update, state = optimizer.update(gradient, state, params, **extras)
        params = optax.apply_updates(params, update)
        return params, *evaluate(moving(params)), steps + 1, state

    params = optax.LookaheadParams.init_synced(start) if looks_ahead else start
    first = (params, *evaluate(start), jnp.ones((), jnp.int32), optimizer.init(params))
    params, value, gradient, steps, _ = jax.lax.while_loop(running, step, first)
    return moving(params), value, gradient, steps


def check_optimizer(optimizer: Optimizer, max_steps: int | None, default: int = 500) -> int:
    """The limit on evaluations; first-order optimisers need many more."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise DataError("optimizer= must be an optax optimiser, such as optax.adam(0.01).")
    if max_steps is None:
        return default if optimizer is None else 10 * default
    require_count("max_steps", max_steps, 1)
    return max_steps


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
    ran_out = steps >= max_steps
    status = jnp.where(ran_out, Status.MAX_STEPS, Status.STALLED)
    status = jnp.where(norm <= jnp.where(ran_out, 1, _SLACK) * tolerance, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(value + norm), status, Status.NOT_FINITE)
    return Solution(params, value, norm, steps, status.astype(jnp.int32))


class Point(NamedTuple):
    """A fetched solution, with its bandwidth in standard deviations of the index."""

    solution: Solution
    bandwidth: Values

    @property
    def coords(self) -> Values:
        return self.solution.params


def best_first(solutions: Solution) -> Values:
    """The order of a batch: those that converged, and then the rest, each from the lowest."""
    xp = namespace(solutions)
    values = xp.where(solutions.status == Status.NOT_FINITE, np.inf, solutions.value)
    return xp.lexsort((values, solutions.status != Status.CONVERGED))


def multi_start(solve: Callable[[Any], tuple[Solution, T]], starts: Array) -> tuple[Solution, T]:
    """Solve from every row of `starts` at once. Solutions come back best first."""
    solutions, extras = over_batch(solve, starts)
    order = best_first(solutions)
    return jax.tree.map(lambda leaf: leaf[order], (solutions, extras))


def over_batch(function: Callable[[Any], T], batch: Any) -> T:
    """vmap, without its cost when the batch is a single large problem."""
    if len(jax.tree.leaves(batch)[0]) == 1:
        return jax.tree.map(
            lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], batch))
        )
    return jax.vmap(function)(batch)
