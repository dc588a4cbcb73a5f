"""A short cut for a large sample: pool the rows by their index, then correct once."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, either, is_traced, namespace, select, when
from jaxsemi._compile import over_rows, program
from jaxsemi._inference.algebra import inverse_or_nan
from jaxsemi._runtime import cast, fetch, fetch_rows, many_hosts, total
from jaxsemi._smoothing.engine import plan_engine, unplanned_engine
from jaxsemi._smoothing.local import Smoother
from jaxsemi._smoothing.repeats import Repeats
from jaxsemi._solve.driver import Point, Solution, Status, minimize
from jaxsemi._solve.starts import Starts
from jaxsemi._types import Scalar
from jaxsemi.pure._single_index.index import unit
from jaxsemi.pure._single_index.influence import Linearization, linearize, weighted
from jaxsemi.pure._single_index.problem import IndexProblem, PlacedProblem
from jaxsemi.pure._single_index.programs import Criterion, IndexRows, IndexTarget

FEWEST_ROWS = 2**16
_BINS = np.linspace(-10, 10, 4096)  # in standard deviations of the index
# In standard errors. A scoring step this short leaves under a hundredth of one.
_SHORT_STEP = 0.3


def _place(standardized: Array) -> tuple[Array, Array]:
    """Each row's bin, and its share in the next."""
    position = jnp.clip((standardized - _BINS[0]) / (_BINS[1] - _BINS[0]), 0, len(_BINS) - 1.5)
    left = position.astype(jnp.int32)
    return left, position - left


def _pooled(rows: IndexRows, standardized: Array) -> tuple[Array, Array]:
    """Each bin's total, and the part that it passes to the next: weights, and imaginary outcomes.

    As one complex number, the two take one pass.
    """
    left, share = _place(standardized)
    both = rows.weights * rows.trim * jax.lax.complex(jnp.ones_like(rows.y), rows.y)
    empty = jnp.zeros(len(_BINS), both.dtype)
    whole, moved = (empty.at[left].add(v, mode="promise_in_bounds") for v in (both, both * share))
    return whole, moved


def _link(smoother: Smoother, bandwidth: Scalar, whole: Array, moved: Array) -> tuple[Array, ...]:
    """Each bin's mass, mean outcome and fit."""
    sums = whole - moved + jnp.roll(moved, 1)
    mass = jnp.maximum(sums.real, 1e-9)
    means, u = sums.imag / mass, jnp.asarray(_BINS) / bandwidth
    return mass, means, smoother.leave_one_out(u, means, mass, Repeats(mass, 1.0))


def _once(
    compute: Callable[..., Array], shape: tuple[int, ...], bandwidth: Scalar, *bins: Array
) -> Array:
    """Behind a branch, or XLA would repeat the bins' arithmetic for every row that reads them."""
    return jax.lax.cond(bandwidth > 0, compute, lambda *_: jnp.full(shape, jnp.nan), *bins)


def _pooled_loss(criterion: Criterion, rows: IndexRows, bandwidth: Scalar, coords: Array) -> Array:
    """The loss with each row shared between two bins, and left in its own fit."""

    def loss(*bins: Array) -> Array:
        mass, means, fit = _link(criterion.smoother, bandwidth, *bins)
        # Either loss is linear in y, but for a constant.
        yes, no = (criterion.row_loss(fit, jnp.full_like(fit, y), rows.floor) for y in (1, 0))
        return mass @ (means * yes + (1 - means) * no) / mass.sum()

    return _once(loss, (), bandwidth, *_pooled(rows, rows.standardized(coords)[0]))


@program(static=1)
def _pooled_slopes(
    smoother: Smoother, rows: IndexRows, coords: Array, bandwidth: Array, tangents: Array
) -> Array:
    """(rows, tangents): the derivatives of each row's fit, as that is read from the bins."""

    def link(*bins: Array) -> Array:
        return _link(smoother, bandwidth, *bins)[2]

    def fits(coords: Array) -> Array:
        index = rows.standardized(coords)[0]
        (left, share), at_bins = (
            _place(index),
            _once(link, _BINS.shape, bandwidth, *_pooled(rows, index)),
        )
        return at_bins[left] + share * jnp.diff(at_bins)[left]

    return jax.lax.map(jax.linearize(fits, coords)[1], tangents).T


def _linearized(
    placed: PlacedProblem, pooled: Smoother, coords: np.ndarray, bandwidth: float
) -> Linearization:
    """With slopes from the bins, if those hold every row and no fit must leave out other rows."""
    problem, tangents = placed.problem, placed.problem.index.tangents(coords)
    in_full = partial(linearize, placed, coords, bandwidth)
    if placed.rows.repeats is not None or problem.trims_outer_sum or many_hosts():
        return in_full()
    fits = placed.fits(coords, bandwidth)

    def from_bins() -> Linearization:
        at = placed.wide(coords), cast(bandwidth), placed.wide(tangents)
        slopes = fetch_rows(_pooled_slopes(pooled, placed.rows, *at), len(problem.y))
        return weighted(placed, fits._replace(slopes=slopes), tangents)

    return either(abs(fits.standardized).max() < _BINS[-2], from_bins, in_full)


@program(static=1)
def _solve_pooled(
    criterion: Criterion, rows: IndexRows, target: IndexTarget, start: Array
) -> Solution:
    return minimize(
        lambda coords: _pooled_loss(criterion, rows, target.relative, coords),
        start,
        tolerance=target.tolerance,
        max_steps=target.max_steps,
    )


@over_rows
def _score(problem: IndexProblem, at: Linearization) -> tuple[Values, Values, Values]:
    """With the total weight, and the variance of the residuals over their curvature."""
    residuals = at.curvature * (problem.y - at.fit)
    noise = problem.sampling.squares(residuals) / total(at.curvature.sum())
    return total(residuals @ at.slopes), total(problem.weights.sum()), noise


def solve_large(placed: PlacedProblem, start: Values, rule: Values) -> tuple[Point, Linearization]:
    """The solution and the fit to first order; by the usual search, if this falls short."""
    problem, criterion = placed.problem, placed.criterion(rule)
    engine = unplanned_engine(len(problem.y))
    if not is_traced(rule):
        engine = plan_engine("grid", len(_BINS), np.abs(_BINS) / rule, problem.kernel, 1.0)
    pooled = criterion._replace(
        smoother=Smoother(problem.kind, problem.kernel, engine, problem.ridge)
    )
    target = placed.target(rule, slack=200)._replace(max_steps=np.int32(min(problem.max_steps, 30)))
    found = fetch(_solve_pooled(pooled, placed.rows, target, placed.wide(start)))
    xp = namespace(start)
    coords = select(xp.isfinite(found.value), placed.point(found, rule).coords, start)

    at = _linearized(placed, pooled.smoother, coords, rule)
    score, mass, noise = _score(problem, at)
    step = inverse_or_nan(at.bread) @ score
    coords = select(xp.isnan(step).any(), coords, unit(coords + step @ at.tangents))
    value = (problem.loss(at.fit) - score @ step / 2) / mass
    corrected = Point(Solution(coords, value, 0.0, found.steps + 1, Status.CONVERGED), rule)

    def searched() -> tuple[Point, Linearization]:
        point = placed.solve(Starts(coords[None], 1), rule)
        return point, linearize(placed, point.coords, rule)

    return when(~(score @ step < _SHORT_STEP**2 * noise), searched, (corrected, at))
