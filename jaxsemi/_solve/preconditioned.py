"""A minimum, whatever the units of the parameters and of the loss.

Each round runs the driver in coordinates where the Hessian is the identity, so that its first
step is Newton's. The search ends when a Newton step would be a negligible part of a standard error.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._arrays import (
    Values,
    is_traced,
    namespace,
    repeat,
    rounding,
    select,
    with_derivative_of,
)
from jaxsemi._solve.driver import Optimizer, Solution, Status, minimize
from jaxsemi._solve.implicit import implicit

# In standard errors: for L-BFGS, for a first-order optimiser, and in float32.
_TOLERANCE, _LOOSE_TOLERANCE, _SINGLE_TOLERANCE = 1e-8, 1e-4, 1e-3
_SLACK = 30  # a search that rounding stops within this multiple of a loose tolerance has arrived
_FLATTENED, _LONG_STEP = 1e-4, 0.1  # a share of the first curvature, and standard errors
_STEPS_A_ROUND = 40  # and four for each parameter, as the Hessian's cost grows with them


class Derivatives(NamedTuple):
    """Of the weighted mean of the rows' losses."""

    value: Values
    gradient: Values
    hessian: Values
    meat: Values  # the sum over rows of the outer product of each one's part of the gradient


class Round(NamedTuple):
    """Minimise loss(start + metric @ step) / unit over the step."""

    start: Values
    metric: Values
    unit: Values
    tolerance: Values
    max_steps: Values

    def run(self, loss: Callable[[Array], Array], optimizer: Optimizer) -> Solution:
        return minimize(
            lambda step: loss(self.start + self.metric @ step) / self.unit,
            jnp.zeros_like(self.start),
            tolerance=self.tolerance,
            max_steps=self.max_steps,
            optimizer=optimizer,
        )


class MeanLoss(Protocol):
    def derivatives(self, params: Values) -> Derivatives: ...

    def gradient(self, params: Array) -> Array: ...

    def descend(self, round_: Round, optimizer: Optimizer) -> Solution: ...


class _Progress(NamedTuple):
    params: Values
    at: Derivatives
    metric: Values
    # Squared, in the Hessian's norm: a Newton step, a standard error, and the rounding.
    decrement: Values
    error: Values
    rounding_error: Values
    steps: Values
    stalled: Values = np.False_

    def goal(self, tolerance: float) -> Values:
        """How small Newton's decrement must be. A perfect fit has no error to go by."""
        floor = self.rounding_error * (self.error < self.rounding_error)
        return namespace(floor).maximum(tolerance**2 * self.error, floor)


def _metric(hessian: Values) -> Values:
    """M with M' H M = I. Where H is not positive definite it is damped, as by Marquardt (1963)."""
    xp = namespace(hessian)
    hessian = xp.where(xp.isfinite(hessian), hessian, 0)
    sizes = xp.sqrt(xp.abs(xp.where(hessian.diagonal() == 0, 1, hessian.diagonal())))
    values, vectors = xp.linalg.eigh(hessian / xp.outer(sizes, sizes))
    least = xp.maximum(max(1e-13, rounding(values)) * values[-1], -values[0])
    return vectors / xp.sqrt(xp.maximum(values, xp.where(least > 0, least, 1))) / sizes[:, None]


def recedes(first: Derivatives, last: Derivatives) -> Values:
    """Whether the loss falls for ever in some direction, as under separation.

    Its gradient then vanishes, but so does its curvature, and Newton's step stays long.
    """
    metric = _metric(last.hessian)
    inverse = metric @ metric.T
    step, variances = inverse @ last.gradient, ((inverse @ last.meat) * inverse).sum(axis=1)
    flattened = step @ last.hessian @ step < _FLATTENED * (step @ first.hessian @ step)
    return flattened & (step**2 > _LONG_STEP**2 * variances).any()


def minimize_mean(
    loss: MeanLoss, start: Values, optimizer: Optimizer, max_steps: Values, single_precision: bool
) -> tuple[Solution, Derivatives]:
    """The minimum and the derivatives there. Both are differentiable in what `loss` reads."""
    xp, eps = namespace(start), float(np.finfo(np.float32 if single_precision else float).eps)
    loose = _SINGLE_TOLERANCE if single_precision else _LOOSE_TOLERANCE
    tolerance = _TOLERANCE if optimizer is None and not single_precision else loose

    def reached(params: Values, steps: Values) -> _Progress:
        at = loss.derivatives(params)
        metric, rounding_error = _metric(at.hessian), 100 * eps * (abs(params) + eps * abs(start))
        decrement = ((at.gradient @ metric) ** 2).sum()
        error = ((at.meat @ metric) * metric).sum() / len(metric)
        rounding_error = abs(at.hessian.diagonal()) @ rounding_error**2
        return _Progress(params, at, metric, decrement, error, rounding_error, steps)

    def running(now: _Progress) -> Values:
        return (now.decrement > now.goal(tolerance)) & (now.steps < max_steps) & ~now.stalled

    def step(now: _Progress) -> _Progress:
        decrement, left = now.decrement, max_steps - now.steps
        closer = xp.sqrt(now.goal(tolerance) / decrement) / 10
        if optimizer is None:
            limit = xp.minimum(left, _STEPS_A_ROUND + 4 * len(start))
            metric = now.metric * xp.sqrt(decrement)
            round_ = Round(now.params, metric, decrement, xp.maximum(closer, 10 * eps), limit)
        else:  # whose learning rate is in the parameters' own units
            closer = closer * xp.linalg.norm(now.at.gradient)
            round_ = Round(now.params, np.eye(len(start)), 1.0, closer, left)
        found = loss.descend(round_, optimizer)
        later = reached(now.params + round_.metric @ found.params, now.steps + found.steps)
        better = (later.decrement < decrement / 2) | (later.at.value < now.at.value)
        return later._replace(stalled=~better)

    first = reached(start, np.int32(0))
    end = repeat(running, step, first)
    decrement, at = end.decrement, end.at
    nearly = end.stalled & (decrement <= end.goal(_SLACK * loose))
    arrived = (decrement <= end.goal(tolerance)) | nearly
    status = select(end.steps >= max_steps, Status.MAX_STEPS, Status.STALLED)
    status = select(arrived, Status.CONVERGED, status)
    status = select(arrived & recedes(first.at, at), Status.SEPARATED, status)
    status = select(xp.isfinite(at.value + decrement), status, Status.NOT_FINITE)
    params = implicit(loss.gradient, end.params)
    if is_traced(params):
        at = with_derivative_of(at, loss.derivatives(params))
    return Solution(params, at.value, xp.linalg.norm(end.at.gradient), end.steps, status), at
