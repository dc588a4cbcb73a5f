"""Two binary outcomes whose errors are jointly normal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp
from jax.typing import ArrayLike
from numpy.polynomial.legendre import leggauss

from jaxsemi.objectives._arguments import as_floats, in_callers_precision, like_index

_POINTS, _WEIGHTS = leggauss(24)
_FALL = 30.0  # in the integrand's logarithm, past which nothing is left


def _log_rise(a: Array, b: Array, w: Array) -> Array:
    """Of the bivariate normal distribution function in w (Plackett, 1954)."""
    odds = jnp.exp(2 * w)
    form = (a + b) ** 2 * (1 + 1 / odds) + (a - b) ** 2 * (1 + odds)
    return w - jnp.log(np.pi * (1 + odds)) - form / 8


@jax.custom_jvp
def log_bivariate_ndtr(a: Array, b: Array, w: Array) -> Array:
    """log P(u <= a, v <= b), for standard normal u and v whose correlation is tanh(w).

    It integrates the rise in w from independence. Where that would cancel nearly all of the
    chance, it integrates from a correlation of -1, so that far tails keep their digits.
    """
    steep = (a + b) ** 2 / 8 * jnp.exp(-2 * w)
    in_tail = (w < 0) & (a + b < 0) & (steep > 1)
    fall = _FALL + (a - b) ** 2 / 8 * jnp.exp(2 * w)
    length = jnp.where(in_tail, jnp.log1p(fall / jnp.maximum(steep, 1)) / 2, w)
    points, weights = (jnp.asarray(part, a.dtype)[:, None] for part in (_POINTS, _WEIGHTS))
    rises = _log_rise(a, b, w - length * (1 + points) / 2) + jnp.log(weights / 2)
    change, apart = logsumexp(rises, axis=0) + jnp.log(abs(length)), log_ndtr(a) + log_ndtr(b)
    lowered = apart + jnp.log1p(-jnp.exp(jnp.minimum(change - apart, -1e-15)))
    return jnp.where(in_tail, change, jnp.where(w < 0, lowered, jnp.logaddexp(apart, change)))


@log_bivariate_ndtr.defjvp
def _in_closed_form(at: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, w), value = at, log_bivariate_ndtr(*at)

    def log_slope(own: Array, other: Array) -> Array:
        given = log_ndtr(other * jnp.cosh(w) - own * jnp.sinh(w))
        return given - (own**2 + float(np.log(2 * np.pi))) / 2

    logs = log_slope(a, b), log_slope(b, a), _log_rise(a, b, w)
    by_a, by_b, by_w = (jnp.exp(log - value) for log in logs)
    return value, by_a * changes[0] + by_b * changes[1] + by_w * changes[2]


def pair_losses(index: Array, y: Array, other: Array, d: Array, w: Array, selects: bool) -> Array:
    """Minus each row's log-likelihood. If d `selects`, y is seen only where d is one."""
    own_sign, other_sign = 2 * y - 1, 2 * d - 1
    both = log_bivariate_ndtr(own_sign * index, other_sign * other, own_sign * other_sign * w)
    return -(jnp.where(d > 0.5, both, log_ndtr(-other)) if selects else both)


@in_callers_precision
def bivariate_probit(
    index: ArrayLike,
    y: ArrayLike,
    second: ArrayLike,
    d: ArrayLike,
    correlation: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    selects: bool = False,
) -> Array:
    """Minus the mean log-likelihood of y = 1{index > u} and d = 1{second > v}.

    The errors are standard normal, with this `correlation`. An increasing function of an index
    gives its error any other law, under a Gaussian copula (Han and Lee, 2019). If d `selects`,
    y is seen only where d is one, and in other rows it and its index may hold anything.
    """
    values = as_floats(index)
    named = {"y": y, "second": second, "d": d, "weights": weights}
    own, other, marks, mass = (like_index(values, name, a) for name, a in named.items())
    if selects:
        values, own = (jnp.where(marks > 0.5, a, 0) for a in (values, own))
    w = jnp.arctanh(jnp.asarray(correlation, values.dtype))
    return mass @ pair_losses(values, own, other, marks, w, selects) / mass.sum()
