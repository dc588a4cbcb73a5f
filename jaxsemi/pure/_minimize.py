"""An M-estimator from any loss with one value a row."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxsemi._arrays import is_traced
from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import inverse_or_nan
from jaxsemi._settings import usual_promotion
from jaxsemi._solve.driver import Optimizer, Solution, Status, check_optimizer
from jaxsemi._solve.preconditioned import Derivatives, Round, minimize_mean
from jaxsemi.pure._arguments import are_weights, on_device
from jaxsemi.pure._fit import Fit, failed, fit_of


class _WeightedMean(NamedTuple):
    losses: Callable[[Array], Array]
    shares: Array  # the weights, which sum to one

    def value(self, params: Array) -> Array:
        return self.shares @ self.losses(params)

    def gradient(self, params: Array) -> Array:
        return jax.grad(self.value)(params)

    def derivatives(self, params: Array) -> Derivatives:
        (losses, gradient), along = jax.linearize(
            lambda params: (self.losses(params), self.gradient(params)), params
        )
        scores, hessian = jax.lax.map(along, jnp.eye(len(params), dtype=params.dtype))
        scores = scores * self.shares
        return Derivatives(self.shares @ losses, gradient, hessian, scores @ scores.T)

    def descend(self, round_: Round, optimizer: Optimizer) -> Solution:
        metric = jnp.asarray(round_.metric, round_.start.dtype)
        return round_._replace(metric=metric).run(self.value, optimizer)


def _as_array(value: Any) -> Any:
    """None for a value such as a number or a text, which the loss is given as it is."""
    if isinstance(value, jax.Array):
        return value
    return np.asarray(value) if hasattr(value, "__array__") else None


def _require_rows(losses: Any, weights: Any) -> None:
    shape = getattr(losses, "shape", None)
    if shape is None or len(shape) != 1:
        found = type(losses).__name__ if shape is None else f"shape {shape}"
        raise DataError(
            f"The loss returned {found}, and must return one value a row, of shape (n,). Leave out "
            "any sum or mean: the covariance needs each row's own gradient."
        )
    if weights is not None and np.shape(weights) != shape:
        raise DataError(
            f"weights has shape {np.shape(weights)} and the loss has shape {shape}. They must be "
            "the same; use jax.vmap for a batch."
        )


def _minimized(
    loss: Callable[[Any], Array], start: Any, weights: Any, optimizer: Optimizer, max_steps: int
) -> Fit:
    losses = jax.eval_shape(loss, start)
    dtype = jnp.result_type(losses.dtype, *jax.tree.leaves(start), jnp.float32)
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), start))
    weights = jnp.ones(losses.shape, dtype) if weights is None else weights.astype(dtype)
    mean = _WeightedMean(lambda flat: loss(unravel(flat)).astype(dtype), weights / weights.sum())
    with jax.default_matmul_precision("highest"):
        solution, at = minimize_mean(mean, flat, optimizer, max_steps, dtype == jnp.float32)
        inverse = inverse_or_nan(at.hessian).astype(dtype)
        fit = fit_of(solution, inverse @ at.meat @ inverse)
    fit = failed(fit, ~are_weights(weights), Status.BAD_INPUT)
    return fit._replace(params=unravel(fit.params))


def minimize(
    loss: Callable[..., Array],
    start: Any,
    *args: Any,
    weights: ArrayLike | None = None,
    optimizer: Optimizer = None,
    max_steps: int | None = None,
) -> Fit:
    """Minimise the weighted mean of `loss(params, *args)`, which gives one value a row.

    The covariance is the sandwich H^-1 (sum of w^2 s s') H^-1, where s is a row's gradient and H
    the weighted sum of the rows' Hessians (Huber, 1967). Its order is that of
    `jax.flatten_util.ravel_pytree(params)`. If H is singular it is NaN, and `converged` is false.

    The fit is differentiable in `args`, in `weights` and in whatever else the loss reads, by the
    implicit function theorem. Each call compiles; wrap it in `jax.jit` to compile once.

    Args:
        loss: A twice differentiable JAX function.
        start: Any pytree of starting values.
        args: Passed on to the loss.
        weights: Sampling weights, shape (n,).
        optimizer: Any optax optimiser, instead of L-BFGS.
        max_steps: The most evaluations of the loss.
    """
    steps, (leaves, tree) = check_optimizer(optimizer, max_steps, 2000), jax.tree.flatten(args)

    def bound(arrays: list[Any], params: Any) -> Array:
        given = (leaf if a is None else a for leaf, a in zip(leaves, arrays, strict=True))
        return loss(params, *jax.tree.unflatten(tree, given))

    def whole(arrays: list[Any], start: Any, weights: Any) -> Fit:
        return _minimized(lambda params: bound(arrays, params), start, weights, optimizer, steps)

    arrays = [_as_array(leaf) for leaf in leaves]
    with usual_promotion():
        traced, losses = jax.make_jaxpr(bound, return_shape=True)(arrays, start)
        _require_rows(losses, weights)
        known = not is_traced(arrays, start, weights, traced.consts)
        with jax.enable_x64(True) if known else nullcontext():
            return jax.jit(whole)(*jax.device_put((arrays, start)), on_device(weights))
