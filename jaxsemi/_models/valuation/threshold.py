"""A threshold W = g(x) - error, as JAX functions of one vector of parameters.

Rows of `x` hold the bid, then the covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._smoothing.binned import NODES
from jaxsemi._vectors import REST, SCALAR, unpack
from jaxsemi.objectives._parametric import log_cdf

# Nodes that reach far enough into a logistic tail to tell whether a moment exists.
_EVEN = np.linspace(-6.4, 6.4, 513)


@dataclass(frozen=True)
class Shift:
    """g. It is static under jit."""

    function: Callable[[Array, Array], Array] | None  # None for a linear g
    count: int

    def __call__(self, theta: Any, covariates: Any) -> Any:
        return covariates @ theta if self.function is None else self.function(theta, covariates)


class ScaleParams(NamedTuple):
    intercept: Any
    theta: Any  # g's
    scale: Any


class CurveParams(NamedTuple):
    """With an estimated error, on a grid of U = g - bid."""

    intercept: Any
    theta: Any
    low: Any
    step: Any
    anchor: Any  # from `low`
    masses: Any  # against which r' is summed for a moment
    curve: Any  # acceptance


@dataclass(frozen=True)
class InMoney:
    """A user's r as a function of the threshold on the model's scale, and of a row of `x`."""

    function: Callable[..., Array]
    log: bool
    covariates: tuple[str, ...] | None = None  # their names, if r takes them

    def __call__(self, w: Array, row: Array) -> Array:
        money = jnp.exp(w) if self.log else w
        given = (
            () if self.covariates is None else (dict(zip(self.covariates, row[1:], strict=True)),)
        )
        return jnp.asarray(self.function(money, *given), w.dtype)

    def on_grid(self, w: Array, x: Array, derivative: bool = False) -> Array:
        """r or its derivative, at a row of points `w` for each row of `x`."""
        return jax.vmap(jax.vmap(jax.grad(self) if derivative else self, (0, None)))(w, x)


@dataclass(frozen=True)
class Acceptance:
    """P(W > bid | x). The error is a "probit", a "logit", or a "curve" on a grid."""

    shift: Shift
    error: str

    def named(self, params: Any) -> Any:
        if self.error != "curve":
            return unpack(ScaleParams, params, intercept=SCALAR, theta=REST, scale=SCALAR)
        grid = dict.fromkeys(("low", "step", "anchor"), SCALAR)
        return unpack(
            CurveParams, params, intercept=SCALAR, theta=REST, **grid, masses=NODES, curve=NODES
        )

    def __call__(self, params: Array, x: Array) -> Array:
        p = self.named(params)
        g = self.shift(p.theta, x[:, 1:])
        if self.error != "curve":
            return jnp.exp(log_cdf(self.error, (p.intercept + g - x[:, 0]) / p.scale))
        position = jnp.clip((g - x[:, 0] - p.low) / p.step, 0, NODES - 1)
        # A quadratic spline, so that effects, which are slopes, have a derivative too.
        nearest = jnp.round(jax.lax.stop_gradient(position)).astype(int)
        left, middle, right = (p.curve[jnp.clip(nearest + k, 0, NODES - 1)] for k in (-1, 0, 1))
        t = position - nearest
        return jnp.clip(
            left * (0.5 - t) ** 2 / 2 + middle * (0.75 - t * t) + right * (0.5 + t) ** 2 / 2, 0, 1
        )


@dataclass(frozen=True)
class Moment:
    """E[r(W, x) | x], with W held below `cap` if one is given."""

    acceptance: Acceptance
    r: InMoney
    cap: float | None = None

    def terms(self, params: Array, x: Array) -> Array:
        p = self.acceptance.named(params)
        g = self.acceptance.shift(p.theta, x[:, 1:])
        if self.acceptance.error == "curve":
            # r at an anchor, plus the integral of r' against the acceptance curve from there.
            w = g[:, None] - p.low - p.step * jnp.arange(NODES)
            start = self.r.on_grid(g[:, None] - p.low - p.anchor, x)
            return jnp.column_stack([start, p.masses * self.r.on_grid(w, x, derivative=True)])
        t = np.sinh(_EVEN * (1 if self.acceptance.error == "logit" else 0.53))
        log_density = (
            -np.logaddexp(t / 2, -t / 2) * 2 if self.acceptance.error == "logit" else -t * t / 2
        )
        masses = np.exp(log_density) * np.hypot(1, t)
        w = (p.intercept + g)[:, None] + p.scale * t
        return (
            masses
            / masses.sum()
            * self.r.on_grid(w if self.cap is None else jnp.minimum(w, self.cap), x)
        )

    def __call__(self, params: Array, x: Array) -> Array:
        return self.terms(params, x).sum(axis=1)
