"""The compiled programs of a fit on two indices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._compile import program
from jaxsemi._smoothing.surface import SurfaceSmoother
from jaxsemi._solve.driver import Optimizer, Solution, over_batch
from jaxsemi._solve.preconditioned import Round
from jaxsemi._types import Numbers, Scalar
from jaxsemi.objectives._two_indices import surface_loss


class Rows(NamedTuple):
    z: Array  # the whitened columns of both indices
    owners: Numbers  # (2, columns): 1 where a column belongs to an index
    y: Array
    weights: Array

    def indices(self, coords: Array) -> Array:
        return (self.owners * coords) @ self.z.T


class Target(NamedTuple):
    bandwidth: Scalar
    metric: Numbers  # a search moves by metric @ step
    tolerance: Scalar
    max_steps: Scalar


def _solve_one(
    smoother: SurfaceSmoother, optimizer: Optimizer, rows: Rows, to: Target, start: Array
) -> Solution:
    def loss(coords: Array) -> Array:
        return surface_loss(smoother, rows.indices(coords), rows.y, rows.weights, to.bandwidth)

    found = Round(start, to.metric, 1.0, to.tolerance, to.max_steps).run(loss, optimizer)
    return found._replace(params=start + to.metric @ found.params)


solve = program(static=2, effort="thorough", tiny="quick")(_solve_one)


@program(static=1, effort="thorough", tiny="quick")
def refit(
    smoother: SurfaceSmoother, rows: Rows, to: Target, multipliers: Array, starts: Array
) -> Solution:
    def solve_with(draw: tuple[Array, Array]) -> Solution:
        resampled = rows._replace(weights=rows.weights * draw[0])
        return _solve_one(smoother, None, resampled, to, draw[1])

    return over_batch(solve_with, (multipliers, starts))


@program(static=1, effort="thorough", tiny="quick")
def linearize(
    smoother: SurfaceSmoother, rows: Rows, coords: Array, bandwidth: Scalar, columns: Array
) -> tuple[Array, Array, Array]:
    """Each row's fit, its slope in each index, and what the indices leave of some `columns`."""
    indices = rows.indices(coords)
    surface = smoother.fit(indices, rows.y, rows.weights, [bandwidth])
    fit, pull_back = jax.vjp(lambda at: smoother.at(surface, at)[0], indices)
    left = smoother.residuals(indices, columns, rows.weights, bandwidth)
    return fit, pull_back(jnp.ones_like(fit))[0], left
