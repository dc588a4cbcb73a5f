"""The compiled programs of a single-index fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._compile import program
from jaxsemi._smoothing.local import Smoother
from jaxsemi._smoothing.repeats import Repeats
from jaxsemi._solve.driver import Optimizer, Solution, minimize, multi_start, over_batch
from jaxsemi._solve.fixed_point import solve_with_feedback
from jaxsemi._types import Scalar
from jaxsemi.objectives._single_index import RowLoss, leave_one_out_loss
from jaxsemi.pure._single_index.index import Index

# Cross-validation searches this many times either side of the rule's bandwidth.
CV_BELOW, CV_ABOVE = 20.0, 4.0


class Criterion(NamedTuple):
    """What is static under jit."""

    row_loss: RowLoss
    smoother: Smoother
    optimizer: Optimizer = None


class IndexRows(NamedTuple):
    form: Index
    x: Array
    y: Array
    weights: Array
    trim: Array
    floor: Scalar
    repeats: Repeats | None

    def standardized(self, coords: Array) -> tuple[Array, Array]:
        return self.form.standardized(coords, self.x, self.weights)


class IndexTarget(NamedTuple):
    """A bandwidth in standard deviations of the index or, if `absolute` > 0, in its units."""

    relative: Scalar
    absolute: Scalar
    smallest: Scalar  # the relative bandwidth that the engine was planned for
    tolerance: Scalar
    max_steps: Scalar


def loss(criterion: Criterion, rows: IndexRows, coords: Array, bandwidth: Array) -> Array:
    u = rows.standardized(coords)[0] / bandwidth
    data = rows.y, rows.weights, rows.trim, rows.floor, rows.repeats
    return leave_one_out_loss(criterion.row_loss, criterion.smoother, u, *data)


def _solve_one(
    criterion: Criterion, rows: IndexRows, target: IndexTarget, metric: Array, start: Array
) -> tuple[Solution, Array]:
    """Search over directions of an index of unit variance, whichever term is normalised.

    A bandwidth in the units of the normalised index then depends on the solution, so the
    two are iterated to agreement.
    """

    def solve(coords: Array, bandwidth: Array) -> Solution:
        solution = minimize(
            lambda step: loss(criterion, rows, coords + metric @ step, bandwidth),
            jnp.zeros_like(coords),
            tolerance=target.tolerance,
            max_steps=target.max_steps,
            optimizer=criterion.optimizer,
        )
        return solution._replace(params=coords + metric @ solution.params)

    def implied(coords: Array) -> Array:
        relative = jnp.maximum(target.absolute / rows.standardized(coords)[1], target.smallest)
        return jnp.where(target.absolute > 0, relative, target.relative)

    return solve_with_feedback(solve, implied, start, tolerance=target.tolerance)


solve = program(static=1)(_solve_one)


@program(static=1)
def cross_validate(
    criterion: Criterion, rows: IndexRows, target: IndexTarget, starts: Array
) -> tuple[Solution, Array]:
    """Minimise over the coordinates and the bandwidth, which is each start's last entry."""

    def bandwidth(free: Array) -> Array:
        return (CV_BELOW * CV_ABOVE) ** jax.nn.sigmoid(free) * (target.relative / CV_BELOW)

    def solve_from(start: Array) -> tuple[Solution, Array]:
        solution = minimize(
            lambda both: loss(criterion, rows, both[:-1], bandwidth(both[-1])),
            start,
            tolerance=target.tolerance,
            max_steps=target.max_steps,
            optimizer=criterion.optimizer,
        )
        return solution._replace(params=solution.params[:-1]), bandwidth(solution.params[-1])

    return multi_start(solve_from, starts)


@program(static=1)
def path(
    criterion: Criterion,
    rows: IndexRows,
    target: IndexTarget,
    metric: Array,
    start: Array,
    bandwidths: Array,
) -> tuple[Solution, Array]:
    def solve_at(bandwidth: Array) -> tuple[Solution, Array]:
        return _solve_one(criterion, rows, target._replace(absolute=bandwidth), metric, start)

    return over_batch(solve_at, bandwidths)


@program(static=1)
def refit(
    criterion: Criterion,
    rows: IndexRows,
    target: IndexTarget,
    metric: Array,
    start: Array,
    multipliers: Array,
) -> Solution:
    def solve_with(factors: Array) -> Solution:
        repeats = rows.repeats and rows.repeats.resampled(factors)
        resampled = rows._replace(weights=rows.weights * factors, repeats=repeats)
        return _solve_one(criterion, resampled, target, metric, start)[0]

    return over_batch(solve_with, multipliers)


@program(static=1, tiny="least")
def neighbours(smoother: Smoother, rows: IndexRows, coords: Array, bandwidth: Array) -> Array:
    u = rows.standardized(coords)[0] / bandwidth
    return smoother.neighbours(u, rows.weights, rows.repeats)


@program(static=1)
def linearize(
    smoother: Smoother,
    rows: IndexRows,
    coords: Array,
    bandwidth: Array,
    tangents: Array,
    count: Scalar | None,
) -> tuple[Array, Array, Array, Array]:
    """Each row's index and fit, the fit's derivatives along the tangents, and the scale.

    Only the first `count` tangents are used. Reverse mode needs None, which means all.
    """

    def fits(coords: Array) -> Array:
        u = rows.standardized(coords)[0] / bandwidth
        return smoother.leave_one_out(u, rows.y, rows.weights, rows.repeats)

    fit, derivative = jax.linearize(fits, coords)
    slopes = jnp.zeros((len(tangents), len(fit)), fit.dtype)
    if len(tangents):
        count = len(tangents) if count is None else count
        slopes = jax.lax.fori_loop(
            0, count, lambda j, found: found.at[j].set(derivative(tangents[j])), slopes
        )
    index, scale = rows.standardized(coords)
    return index, fit, slopes.T, scale


@program(static=1)
def hessian(
    criterion: Criterion, rows: IndexRows, coords: Array, bandwidth: Array, tangents: Array
) -> Array:
    gradient = jax.grad(lambda coords: loss(criterion, rows, coords, bandwidth))
    return jax.lax.map(lambda t: tangents @ jax.jvp(gradient, (coords,), (t,))[1], tangents)
