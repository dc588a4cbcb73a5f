"""The compiled programs that evaluate and differentiate an estimated link."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._compile import program
from jaxsemi._inference.response import RowModel, value_or_slope
from jaxsemi._smoothing.local import Smoother
from jaxsemi._smoothing.repeats import Repeats
from jaxsemi._types import Numbers, Scalar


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
    """Targets join the fitted rows with weight zero, so leaving them out changes nothing."""
    inside = jnp.where(
        targets < data.low, data.low, jnp.where(targets > data.high, data.high, targets)
    )
    u = jnp.concatenate([data.fitted, inside]) / data.bandwidth
    y, weights = (jnp.pad(a, (0, len(targets))) for a in (data.y, data.weights))
    repeats = None if data.copies is None else Repeats(jnp.pad(data.copies, (0, len(targets))))
    guide = None
    if data.near is not None:  # beyond the range the guide runs on, and its correction is flat
        everywhere = jnp.concatenate([data.fitted, targets]) / data.bandwidth
        guide = smoother.guide(
            everywhere, y, weights * jnp.pad(data.near, (0, len(targets))), repeats
        )
    fallback = jnp.concatenate([data.y, data.fallback])
    return smoother.leave_one_out(u, y, weights, repeats, fallback, guide)[len(data.fitted) :]


values = program(static=1)(_smooth)


@program(static=1)
def influence_at(smoother: Smoother, data: LinkRows, target: Array) -> Array:
    def fit(weights: Array) -> Array:
        return _smooth(smoother, data._replace(weights=weights), target)[0]

    return jax.grad(fit)(data.weights) * data.weights


def _fit_at(
    smoother: Smoother, form: RowModel, data: LinkRows, train: Array, params: Array, x: Array
) -> Array:
    fitted, bandwidth = form(params, train), data.bandwidth
    if data.near is not None:
        # The bandwidth follows the index's scale, of which a weak normalising term says little.
        mass = jax.lax.stop_gradient(data.weights * data.near)
        spread = jnp.sqrt(mass @ (fitted - mass @ fitted / mass.sum()) ** 2)
        bandwidth = bandwidth * spread / jax.lax.stop_gradient(spread)
    # Rounding must not push a fitted row past the ends, where the link is flat.
    low, high = fitted.min() - 1e-6 * bandwidth, fitted.max() + 1e-6 * bandwidth
    moved = data._replace(fitted=fitted, bandwidth=bandwidth, low=low, high=high)
    return _smooth(smoother, moved, form(params, x))


@program(static=2)
def jacobian(
    smoother: Smoother, form: RowModel, data: LinkRows, train: Array, params: Array, x: Array
) -> Array:
    fit = partial(_fit_at, smoother, form, data, train, x=x)
    return jax.lax.map(jax.linearize(fit, params)[1], jnp.eye(len(params))).T


@program(static=2)
def linearize(
    smoother: Smoother,
    form: RowModel,
    data: LinkRows,
    train: Array,
    params: Array,
    change: tuple[Array, Array | None, Array],
) -> tuple[Array, Array, Array]:
    x, direction, mass = change

    def rows(params: Array, weights: Array) -> Array:
        fit = partial(_fit_at, smoother, form, data._replace(weights=weights), train, params)
        return value_or_slope(fit, x, direction)

    found, pull_back = jax.vjp(rows, params, data.weights)
    by_params, by_weights = pull_back(mass)
    return found, by_params, by_weights * data.weights
