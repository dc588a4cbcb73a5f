"""The compiled programs of the smoothed score."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._compile import program
from jaxsemi._smoothing.kernels import Kernel
from jaxsemi._solve.driver import Optimizer, Solution, minimize, over_batch
from jaxsemi._solve.fixed_point import solve_with_feedback
from jaxsemi._types import Numbers, Scalar
from jaxsemi.objectives._score import score_loss

_STAGES = 3


class ScoreRows(NamedTuple):
    z: Array
    y: Array
    weights: Array
    continuous: Numbers
    lead: Numbers

    def standardized(self, coords: Array) -> Array:
        return self.z @ (coords / jnp.linalg.norm(coords * self.continuous))


class ScoreTarget(NamedTuple):
    relative: Any  # the bandwidth in standard deviations of the index's continuous part
    absolute: Scalar  # if positive, the bandwidth in the normalised index's units instead
    tolerance: Scalar
    max_steps: Scalar


def loss(kernel: Kernel, rows: ScoreRows, bandwidth: Array, coords: Array) -> Array:
    return score_loss(kernel, rows.standardized(coords) / bandwidth, rows.y, rows.weights)


def _solve_one(
    kernel: Kernel, optimizer: Optimizer, rows: ScoreRows, target: ScoreTarget, start: Array
) -> tuple[Solution, Array]:
    def solve(coords: Array, bandwidth: Array) -> Solution:
        # Steps are measured in bandwidths, so that the first cannot leave the basin.
        found = minimize(
            lambda step: loss(kernel, rows, bandwidth, coords + bandwidth * step) / bandwidth,
            jnp.zeros_like(coords),
            tolerance=target.tolerance,
            max_steps=target.max_steps,
            optimizer=optimizer,
        )
        coords = coords + bandwidth * found.params
        return found._replace(
            params=coords / jnp.linalg.norm(coords * rows.continuous), value=found.value * bandwidth
        )

    def implied(coords: Array) -> Array:
        return jnp.where(
            target.absolute > 0, target.absolute * jnp.abs(rows.lead @ coords), target.relative
        )

    return solve_with_feedback(solve, implied, start, tolerance=target.tolerance)


def _continue(
    kernel: Kernel,
    optimizer: Optimizer,
    rows: ScoreRows,
    target: ScoreTarget,
    start: Array,
    widening: Array,
) -> tuple[Solution, Array]:
    """Follow the optimum as the bandwidth shrinks to its target."""

    def stage(coords: Array, factor: Array) -> tuple[Array, tuple[Solution, Array]]:
        wider = target._replace(
            relative=target.relative * factor, absolute=target.absolute * factor
        )
        found = _solve_one(kernel, optimizer, rows, wider, coords)
        return found[0].params, found

    factors = widening ** jnp.linspace(1, 0, _STAGES, dtype=start.dtype)
    return jax.tree.map(lambda leaf: leaf[-1], jax.lax.scan(stage, start, factors)[1])


solve = program(static=2)(_continue)


@program(static=1)
def path(
    kernel: Kernel, rows: ScoreRows, target: ScoreTarget, start: Array, bandwidths: Array
) -> Solution:
    def solve_at(bandwidth: Array) -> Solution:
        own = target.relative / jnp.abs(rows.lead @ start)
        return _continue(
            kernel, None, rows, target._replace(absolute=bandwidth), start, own / bandwidth
        )[0]

    return over_batch(solve_at, bandwidths)


def _derivatives(
    kernel: Kernel, rows: ScoreRows, coords: Array, bandwidth: Array
) -> tuple[Array, Array]:
    """The loss's derivative in each row's index, and its Hessian in the coordinates."""
    slopes = jax.grad(lambda t: score_loss(kernel, t / bandwidth, rows.y, rows.weights))(
        rows.standardized(coords)
    )
    return slopes, jax.hessian(partial(loss, kernel, rows, bandwidth))(coords)


derivatives = program(static=1)(_derivatives)


@program(static=1)
def refit(
    kernel: Kernel,
    rows: ScoreRows,
    target: ScoreTarget,
    start: Array,
    multipliers: Array,
    z: Array | None,
) -> tuple[Solution, Array, Array]:
    """Solutions and their derivatives under each set of multipliers, and of regressors if given."""

    def one(factors: Array, z: Array | None) -> tuple[Solution, Array, Array]:
        own = rows._replace(weights=rows.weights * factors, z=rows.z if z is None else z)
        found, bandwidth = _solve_one(kernel, None, own, target, start)
        return found, *_derivatives(kernel, own, found.params, bandwidth)

    return jax.vmap(one)(multipliers, z)


@program(static=1)
def held_out_loss(
    kernel: Kernel, rows: ScoreRows, bandwidth: Array, coords: Array, shares: Array
) -> Array:
    """The loss with each fold's index taken from the fit that left that fold out."""
    index, weights = (coords @ rows.z.T).ravel(), (shares * rows.weights).ravel()
    return score_loss(kernel, index / bandwidth, jnp.tile(rows.y, len(coords)), weights)
