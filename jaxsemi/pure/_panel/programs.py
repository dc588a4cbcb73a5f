"""The compiled programs of a panel fit.

A person's likelihood is the integral over U of the product of P(y | index - U) over their answers
(Fosgerau and Nielsen, 2010). It is `objectives.panel_sieve`, rearranged for speed. An answer's
log-probability is tabulated over (index, U). Each person's answers are spread onto the
index's grid, and one matrix product sums their logs at every U. The cost is linear in rows
and in people, however unbalanced the panel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxsemi._compile import program
from jaxsemi._smoothing.splines import SplineDensity, shares
from jaxsemi._solve.driver import Optimizer, Solution, minimize, over_batch
from jaxsemi._types import Scalar
from jaxsemi.objectives._panel import log_probability
from jaxsemi.pure._panel.sieve import FEWEST_SLOTS, FLOOR, Coordinates, Sieve

# A faint prior for each log-weight, about the normal shape. It keeps weights off the
# boundary, where the Hessian is singular, and fades as people are added.
SHAPE_PRECISION = 1 / 9
LEAST_SPREAD = 1e-3
_NORMAL_REACH = 5.5
_WIDEST_CELL = 2.0  # in standard deviations of the error


class Resolution(NamedTuple):
    """What is static under jit."""

    degree: int
    fineness: int
    slots: int = FEWEST_SLOTS

    @property
    def cells(self) -> int:
        return 64 * self.fineness

    @property
    def nodes(self) -> int:
        return 32 * self.fineness


class Panel(NamedTuple):
    """People in blocks, one block to a device."""

    z: Array  # (blocks, rows, columns)
    y: Array
    person: Array  # within the block; padding belongs to a person of weight zero
    frequencies: Array  # of the rows
    weights: Array  # (blocks, people)


class SieveShape(NamedTuple):
    """Sizes of zero stand for the normal distributions of a random-effects probit."""

    sizes: Any
    symmetric: Any


class Limits(NamedTuple):
    tolerance: Scalar  # in standard errors
    max_steps: Scalar


def _rounded_cdf(density: SplineDensity, x: Array, radius: Array) -> Array:
    """A piecewise-linear distribution function with its kinks rounded, as the optimiser needs.

    The radius shrinks with the grid, so the check of the quadrature covers this error too.
    """
    bends = jnp.diff(jnp.pad(density.weights, 1)) / density.step
    knots = density.low + density.step * jnp.arange(len(bends), dtype=x.dtype)
    return jnp.clip(radius * jax.nn.softplus((x[..., None] - knots) / radius) @ bends, 0, 1)


def _tabulate(resolution: Resolution, shape: SieveShape, coords: Array) -> tuple[Array, ...]:
    """U's nodes and log-masses, and the table of log-probabilities with its grid."""
    degree, normal, sizes = resolution.degree, shape.sizes[0] == 0, jnp.maximum(shape.sizes, 3)
    named = Coordinates.of(coords, resolution.slots)
    mean, spread = named.mean, jnp.hypot(named.spread, LEAST_SPREAD)
    heterogeneity = Sieve.build(named.heterogeneity, sizes[0], False, mean, spread, degree)
    error = Sieve.build(named.error, sizes[1], shape.symmetric, 0.0, 1.0, degree)
    u, mass = heterogeneity.quadrature(resolution.nodes, degree)
    standard = jnp.linspace(-_NORMAL_REACH, _NORMAL_REACH, resolution.nodes, dtype=coords.dtype)
    u = jnp.where(normal, mean + spread * standard, u)
    log_mass = jnp.where(normal, jax.nn.log_softmax(-(standard**2) / 2), jnp.log(mass + 1e-12))

    # Beyond these ends of the index, no answer's probability changes.
    low = u[0] + jnp.where(normal, -_NORMAL_REACH, error.density.low)
    high = u[-1] + jnp.where(normal, _NORMAL_REACH, error.high)
    step = (high - low) / (resolution.cells - 8)
    gaps = (low + step * jnp.arange(-5, resolution.cells - 1, dtype=coords.dtype))[:, None] - u
    cdf = error.density.cdf(gaps, degree) if degree else _rounded_cdf(error.density, gaps, step / 3)
    answers = jnp.arange(2, dtype=coords.dtype)[:, None, None]
    table = jnp.where(
        normal,
        log_ndtr((2 * answers - 1) * gaps),
        log_probability(cdf, answers, FLOOR),
    )
    # Sharpen, to undo the blur of the spline that reads the table.
    bend = jnp.diff(table, 2, axis=1)
    table = table[:, 2:-2] - bend[:, 1:-1] / 6 + jnp.diff(bend, 2, axis=1) * 7 / 240
    # On cells far wider than the error, that overshoots, and would reward ever wider ones.
    table = jnp.minimum(table, 1) - jax.nn.relu(step - _WIDEST_CELL) ** 2
    return u, log_mass, table.reshape(-1, resolution.nodes), low - 2 * step, step


def _log_joint(
    resolution: Resolution, panel: Panel, shape: SieveShape, coords: Array
) -> tuple[Array, Array]:
    """U's nodes, and each person's log-probability of each node and their answers."""
    u, log_mass, table, origin, step = _tabulate(resolution, shape, coords)
    cells, people = resolution.cells, panel.weights.shape[1]

    def block(z: Array, y: Array, person: Array, frequencies: Array) -> Array:
        position = jnp.clip(
            (z @ Coordinates.of(coords, resolution.slots).slopes - origin) / step, 0, cells - 4
        )
        cell = jnp.floor(jax.lax.stop_gradient(position))
        first = (2 * person + y) * cells + cell.astype(person.dtype)
        spread = jnp.zeros(people * 2 * cells, z.dtype).at[
            first + jnp.arange(4, dtype=first.dtype)[:, None]
        ]
        parts = frequencies * shares(position - cell, 3)
        return spread.add(parts, mode="promise_in_bounds").reshape(people, -1) @ table

    return u, log_mass + over_batch(
        lambda rows: block(*rows), (panel.z, panel.y, panel.person, panel.frequencies)
    )


def _log_likelihoods(
    resolution: Resolution, panel: Panel, shape: SieveShape, coords: Array
) -> Array:
    return jax.nn.logsumexp(_log_joint(resolution, panel, shape, coords)[1], axis=-1)


def loss(resolution: Resolution, panel: Panel, shape: SieveShape, coords: Array) -> Array:
    """The total over people, so that with a good metric a unit step is one standard error."""
    named = Coordinates.of(coords, resolution.slots)
    penalty = SHAPE_PRECISION * jnp.sum(named.heterogeneity**2 + named.error**2) / 2
    return penalty - jnp.sum(panel.weights * _log_likelihoods(resolution, panel, shape, coords))


def _solve_one(
    resolution: Resolution,
    optimizer: Optimizer,
    panel: Panel,
    shape: SieveShape,
    metric: Array,
    limits: Limits,
    start: Array,
) -> Solution:
    scale = jnp.sqrt(panel.weights.sum())
    found = minimize(
        lambda step: loss(resolution, panel, shape, start + scale * metric @ step) / scale**2,
        jnp.zeros_like(start),
        tolerance=limits.tolerance / scale,
        max_steps=limits.max_steps,
        optimizer=optimizer,
        memory=20,
    )
    return found._replace(
        params=start + scale * metric @ found.params,
        value=found.value * scale**2,
        gradient_norm=found.gradient_norm * scale,
    )


solve = program(static=2)(_solve_one)


@program(static=1)
def refit(
    resolution: Resolution,
    panel: Panel,
    shape: SieveShape,
    metric: Array,
    limits: Limits,
    start: Array,
    weights: Array,
) -> Solution:
    return over_batch(
        lambda w: _solve_one(
            resolution, None, panel._replace(weights=w), shape, metric, limits, start
        ),
        weights,
    )


@program(static=1)
def scores(
    resolution: Resolution,
    panel: Panel,
    shape: SieveShape,
    coords: Array,
    free: Array,
    count: Array,
) -> Array:
    """Each person's derivatives in the first `count` coordinates that `free` lists."""
    values, derivative = jax.linearize(
        lambda c: _log_likelihoods(resolution, panel, shape, c), coords
    )

    def fill(position: Array, found: Array) -> Array:
        return found.at[free[position]].set(
            derivative(jnp.zeros_like(coords).at[free[position]].set(1))
        )

    empty = jnp.zeros((len(coords), *values.shape), values.dtype)
    return jnp.moveaxis(jax.lax.fori_loop(0, count, fill, empty), 0, -1)


@program(static=1)
def hessian(resolution: Resolution, panel: Panel, shape: SieveShape, coords: Array) -> Array:
    gradient = jax.grad(lambda c: loss(resolution, panel, shape, c))
    return jax.lax.map(lambda t: jax.jvp(gradient, (coords,), (t,))[1], jnp.eye(len(coords)))


@program(static=1)
def posterior(
    resolution: Resolution, panel: Panel, shape: SieveShape, coords: Array
) -> tuple[Array, Array, Array]:
    """U's nodes, each person's posterior over them, and each person's log-likelihood."""
    u, joint = _log_joint(resolution, panel, shape, coords)
    return u, jax.nn.softmax(joint, axis=-1), jax.nn.logsumexp(joint, axis=-1)
