"""The compiled programs that evaluate and differentiate a fitted surface."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._compile import program
from jaxsemi._inference.response import log_if
from jaxsemi._smoothing.plane import Axis
from jaxsemi._smoothing.surface import Surface, SurfaceSmoother
from jaxsemi._types import Numbers, Scalar

_FIRST_NODES, _SECOND_NODES = 128, 48


class SurfaceRows(NamedTuple):
    y: Array
    near: Array  # small for rows far from the rest
    size: Scalar  # the effective number of rows
    bandwidths: Numbers  # two of them
    shares: Numbers  # of the fit at each, in the result
    log: Any = False  # whether the result is made of the fits' logarithms


class SurfaceInputs(NamedTuple):
    """What a sum over the surface depends on. The same shape holds its derivatives."""

    fitted: Any  # (2, n)
    weights: Any
    targets: Any  # (2, m)
    speeds: Any  # at which the targets move


def _spanning(points: Array, size: int) -> Axis:
    fixed = jax.lax.stop_gradient(points)
    return Axis(fixed.min() - 0.1, fixed.max() + 0.1, size)


def _averaged(
    smoother: SurfaceSmoother, surface: Surface, at: SurfaceInputs, targets: Array
) -> Array:
    """Each fit's mean over the fitted second index, on a lattice that is finest where rows are."""
    fitted, wanted = (jnp.arcsinh(surface.standardized(a)) for a in (at.fitted, targets))
    first = _spanning(jnp.append(fitted[0], wanted[0]), _FIRST_NODES)
    second = _spanning(fitted[1], _SECOND_NODES)
    lattice = jnp.stack(jnp.meshgrid(first.nodes, second.nodes, indexing="ij")).reshape(2, -1)
    values = smoother.at(surface, surface.center + surface.spread * jnp.sinh(lattice))
    mass = second.quadrature(fitted[1], at.weights / at.weights.sum())
    means = values.reshape(-1, first.size, second.size) @ mass
    return jnp.stack([first.interpolate(mean, wanted[0]) for mean in means])


def _rows(smoother: SurfaceSmoother, data: SurfaceRows, level: Scalar, at: SurfaceInputs) -> Array:
    """`level` times the surface at the targets, plus its rate of change as they move.

    A smoother that extrapolates is read as an average over the second index.
    """
    weights = at.weights * data.near
    weights = weights * (data.size / weights.sum())
    surface = smoother.fit(at.fitted, data.y, weights, list(data.bandwidths))

    def read(targets: Array) -> Array:
        averaged = smoother.extrapolates
        fits = (
            _averaged(smoother, surface, at, targets) if averaged else smoother.at(surface, targets)
        )
        return jnp.dot(data.shares, log_if(data.log, fits))

    value, slope = jax.jvp(read, (at.targets,), (at.speeds,))
    return level * value + slope


values = program(static=1, effort="thorough", tiny="quick")(_rows)


@program(static=1, effort="thorough", tiny="least")
def linearize(
    smoother: SurfaceSmoother, data: SurfaceRows, level: Scalar, at: SurfaceInputs, mass: Array
) -> tuple[Array, SurfaceInputs]:
    """It sees no regressors, so one program serves every effect of every model."""
    found, pull_back = jax.vjp(partial(_rows, smoother, data, level), at)
    return found, pull_back(mass)[0]


@program(static=1, effort="thorough", tiny="quick")
def changes(
    smoother: SurfaceSmoother, data: SurfaceRows, at: SurfaceInputs, moves: SurfaceInputs
) -> Array:
    return jax.jvp(partial(_rows, smoother, data, 1.0), (at,), (moves,))[1]
