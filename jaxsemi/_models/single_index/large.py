"""A short cut for a large sample: pool the rows by their index, then correct once."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._inference.algebra import invert
from jaxsemi._models.single_index.influence import Linearization, linearize
from jaxsemi._models.single_index.problem import PlacedProblem, Point
from jaxsemi._models.single_index.programs import Criterion, IndexRows, IndexTarget
from jaxsemi._runtime import fetch, total
from jaxsemi._smoothing.engine import plan_engine
from jaxsemi._smoothing.local import Smoother
from jaxsemi._smoothing.repeats import Repeats
from jaxsemi._solve.driver import Solution, Status, minimize
from jaxsemi._types import Scalar

FEWEST_ROWS = 2**16
_BINS = np.linspace(-10, 10, 4096)  # in standard deviations of the index
# In standard errors. A scoring step this short leaves under a hundredth of one.
_SHORT_STEP = 0.3


def _pooled_loss(criterion: Criterion, rows: IndexRows, bandwidth: Scalar, coords: Array) -> Array:
    """The loss with each row shared between two bins, and left in its own fit."""
    position = (rows.standardized(coords)[0] - _BINS[0]) / (_BINS[1] - _BINS[0])
    position = jnp.clip(position, 0, len(_BINS) - 1.5)
    left = position.astype(jnp.int32)

    def pooled(values: Array) -> Array:
        whole, moved = (
            jnp.zeros(len(_BINS)).at[left].add(values * s) for s in (1, position - left)
        )
        return whole - moved + jnp.roll(moved, 1)

    weights = rows.weights * rows.trim
    mass = jnp.maximum(pooled(weights), 1e-9)
    means = pooled(weights * rows.y) / mass
    u = jnp.asarray(_BINS) / bandwidth
    fit = criterion.smoother.leave_one_out(u, means, mass, Repeats(mass, 1.0))
    # Either loss is linear in y, but for a constant.
    yes, no = (criterion.row_loss(fit, jnp.full_like(fit, y), rows.floor) for y in (1, 0))
    return mass @ (means * yes + (1 - means) * no) / mass.sum()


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


def solve_large(
    placed: PlacedProblem, start: np.ndarray, rule: float
) -> tuple[Point, Linearization | None]:
    """The solution and the fit to first order; the latter only if the short cut got there."""
    problem, criterion = placed.problem, placed.criterion(rule)
    engine = plan_engine("grid", len(_BINS), np.abs(_BINS) / rule, problem.kernel, 1.0)
    pooled = criterion._replace(
        smoother=Smoother(problem.kind, problem.kernel, engine, problem.ridge)
    )
    target = placed.target(rule, slack=200)._replace(max_steps=np.int32(min(problem.max_steps, 30)))
    found = fetch(_solve_pooled(pooled, placed.rows, target, placed.wide(start)))
    coords = placed.point(found, rule).coords if np.isfinite(found.value) else start

    at = linearize(placed, coords, rule)
    if (inverse := invert(at.bread)) is not None:
        pulls = at.curvature * (problem.y - at.fit)
        score, mass = total(pulls @ at.slopes), total(problem.weights.sum())
        noise = problem.sampling.squares(pulls) / total(at.curvature.sum())
        coords = coords + inverse @ score @ at.tangents
        coords /= np.linalg.norm(coords)
        if score @ inverse @ score < _SHORT_STEP**2 * noise:
            value = (problem.loss(at.fit) - score @ inverse @ score / 2) / mass
            return Point(Solution(coords, value, 0.0, found.steps + 1, Status.CONVERGED), rule), at
    return placed.solve(coords[None], rule)[0], None
