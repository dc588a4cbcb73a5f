"""The compiled programs that evaluate and differentiate an estimated link."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._compile import program
from jaxsemi._inference.response import RowModel, log_if
from jaxsemi._smoothing.local import Smoother
from jaxsemi._smoothing.repeats import Repeats
from jaxsemi._types import Numbers, Scalar

_FAR_ORIGIN = 10  # standard deviations of the index


class LinkRows(NamedTuple):
    fitted: Array  # the index
    y: Array
    weights: Array
    bandwidth: Scalar
    low: Scalar
    high: Scalar
    copies: Array | None  # None for one each
    fallback: Numbers  # of each target; for a guided link, what the guide leaves
    near: Array | None  # for a guided link, small for rows that must not steer the guide


def _smooth(smoother: Smoother, data: LinkRows, targets: Array) -> Array:
    inside = jnp.where(
        targets < data.low, data.low, jnp.where(targets > data.high, data.high, targets)
    )
    u, repeats = data.fitted / data.bandwidth, None if data.copies is None else Repeats(data.copies)
    guides: tuple[Any, Any] = (0.0, 0.0)
    if data.near is not None:  # beyond the range the guide runs on, and its correction is flat
        line = smoother.guide(u, data.y, data.weights * data.near, repeats)
        assert line is not None
        guides = line(u), line(targets / data.bandwidth)
    rows = u, data.y, data.weights, repeats
    return smoother.at(inside / data.bandwidth, *rows, guides, jnp.asarray(data.fallback))


values = program(static=1, tiny="least")(_smooth)


@program(static=1, tiny="least")
def influence_at(smoother: Smoother, data: LinkRows, target: Array) -> Array:
    def fit(weights: Array) -> Array:
        return _smooth(smoother, data._replace(weights=weights), target)[0]

    return jax.grad(fit)(data.weights) * data.weights


def _refitted(smoother: Smoother, data: LinkRows, fitted: Array, targets: Array) -> Array:
    """The link at `targets` when the fitted rows have another index."""
    # The link moves with the index's origin. Far from zero, its derivatives would lose that.
    is_far = jnp.abs(fitted.mean()) > _FAR_ORIGIN * fitted.std()
    center, bandwidth = jnp.where(is_far, fitted.mean(), 0), data.bandwidth
    fitted, targets = fitted - center, targets - center
    if data.near is not None:
        # The bandwidth follows the index's scale, of which a weak normalising term says little.
        mass = jax.lax.stop_gradient(data.weights * data.near)
        spread = jnp.sqrt(mass @ (fitted - mass @ fitted / mass.sum()) ** 2)
        bandwidth = bandwidth * spread / jax.lax.stop_gradient(spread)
    # Rounding must not push a fitted row past the ends, where the link is flat.
    low, high = fitted.min() - 1e-6 * bandwidth, fitted.max() + 1e-6 * bandwidth
    moved = data._replace(fitted=fitted, bandwidth=bandwidth, low=low, high=high)
    return _smooth(smoother, moved, targets)


@program(static=2, tiny="least")
def jacobian(
    smoother: Smoother, form: RowModel, data: LinkRows, train: Array, params: Array, x: Array
) -> Array:
    def fit(params: Array) -> Array:
        return _refitted(smoother, data, form(params, train), form(params, x))

    return jax.lax.map(jax.linearize(fit, params)[1], jnp.eye(len(params))).T


class LinkInputs(NamedTuple):
    """What a sum over the link depends on. The same shape holds its derivatives."""

    fitted: Any
    weights: Any
    targets: Any
    speeds: Any  # at which the targets move


@program(static=1, tiny="least")
def linearize(
    smoother: Smoother,
    data: LinkRows,
    targets: Array,
    speeds: Array,
    level: Scalar,
    log: Any,
    mass: Array,
) -> tuple[Array, LinkInputs]:
    """`level` times the link or its `log`, plus `speeds` times the slope; and their sum's gradient.

    It sees no regressors, so one program serves every effect of every model.
    """

    def rows(at: LinkInputs) -> Array:
        link = partial(_refitted, smoother, data._replace(weights=at.weights), at.fitted)
        value, slope = jax.jvp(lambda t: log_if(log, link(t)), (at.targets,), (at.speeds,))
        return level * value + slope

    found, pull_back = jax.vjp(rows, LinkInputs(data.fitted, data.weights, targets, speeds))
    return found, pull_back(mass)[0]
