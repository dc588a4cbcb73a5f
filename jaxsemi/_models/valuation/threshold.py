"""A threshold W = g(x) - error, as JAX functions of one vector of parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._smoothing.binned import NODES
from jaxsemi._vectors import REST, SCALAR, unpack
from jaxsemi._widening import Idle, Widened, spare
from jaxsemi.pure._intervals.error_laws import ErrorLaw, ScaledError
from jaxsemi.pure._intervals.model import LatentModel, Shift

LOG_OF_ZERO = -700.0  # a finite stand-in, below the log of any bid


class Clip(NamedTuple):
    """Where a threshold is held for a truncated moment, on the model's scale."""

    bottom: float = -np.inf
    top: float = np.inf


UNCLIPPED = Clip()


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
class Curve:
    """The family of errors whose law is an acceptance curve on a grid."""

    names = ()

    def named(self, params: Any) -> CurveParams:
        grid = dict.fromkeys(("low", "step", "anchor"), SCALAR)
        sizes = {"intercept": SCALAR, "theta": REST, **grid, "masses": NODES, "curve": NODES}
        return unpack(CurveParams, params, **sizes)

    def points(self, p: CurveParams) -> Array:
        return -(p.low + p.step * np.arange(NODES))[::-1]

    def survival(self, p: CurveParams, e: Array) -> Array:
        position = jnp.clip((-e - p.low) / p.step, 0, NODES - 1)
        # A quadratic spline, so that effects, which are slopes, have a derivative too.
        nearest = jnp.round(jax.lax.stop_gradient(position)).astype(int)
        left, middle, right = (p.curve[jnp.clip(nearest + k, 0, NODES - 1)] for k in (-1, 0, 1))
        t = position - nearest
        return jnp.clip(
            left * (0.5 - t) ** 2 / 2 + middle * (0.75 - t * t) + right * (0.5 + t) ** 2 / 2, 0, 1
        )


@dataclass(frozen=True)
class InMoney:
    """A user's r as a function of the threshold on the model's scale, and of a row's covariates."""

    function: Callable[..., Array]
    log: bool
    covariates: tuple[str, ...] | None = None  # their names, if r takes them

    def __call__(self, w: Array, row: Array) -> Array:
        money = jnp.exp(w) if self.log else w
        given = () if self.covariates is None else (dict(zip(self.covariates, row, strict=True)),)
        return jnp.asarray(self.function(money, *given), w.dtype)

    def on_grid(self, w: Array, x: Array, derivative: bool = False) -> Array:
        """r or its derivative, at a row of points `w` for each row of `x`."""
        return jax.vmap(jax.vmap(jax.grad(self) if derivative else self, (0, None)))(w, x)


@dataclass(frozen=True)
class Power:
    exponent: float

    def __call__(self, w: Array) -> Array:
        return w ** (int(self.exponent) if self.exponent == int(self.exponent) else self.exponent)


MEAN = Power(1)


@program(static=1)
def values_and_slopes(r: InMoney, w: Array, x: Array) -> tuple[Array, Array]:
    return r.on_grid(w, x), r.on_grid(w, x, derivative=True)


@dataclass(frozen=True)
class Acceptance(LatentModel):
    """P(W > bid | x), for rows that hold the bid and then the covariates.

    With a `floor`, some people value the good at zero. They are those whose g - error is
    negative, unless a logit with `zero_terms` picks them and the error describes the rest.
    """

    floor: float | None = None  # zero, on the model's scale
    zero_terms: int = 0  # their coefficients follow those that `shown` counts

    @property
    def shown(self) -> int:
        """How many of the error's and g's parameters have a row in the table."""
        return 1 + self.shift.count + len(self.error.names)

    def named(self, params: Any) -> Any:
        of_zeros = self.shown + np.arange(self.zero_terms)
        return self.error.named(params[np.delete(np.arange(len(params)), of_zeros)])

    def law(self, params: Any) -> ErrorLaw:
        """That of W - g, for any error but a curve."""
        return self.error.law(self.named(params))

    def zero_index(self, params: Any, covariates: Any) -> Any:
        logit = params[self.shown : self.shown + self.zero_terms]
        return logit[0] + covariates[:, : self.zero_terms - 1] @ logit[1:]

    def survival(self, params: Array, e: Array) -> Array:
        """P(W - g > e), before any thought of zero."""
        return self.error.survival(self.named(params), e)

    def __call__(self, params: Array, x: Array) -> Array:
        bid, g = x[:, 0], self.shift(self.named(params).theta, x[:, 1:])
        if self.floor is None:
            return self.survival(params, bid - g)
        if self.truncated:
            past = self.law(params).log_survival
            share = jnp.exp(past(jnp.maximum(bid, self.floor) - g) - past(self.floor - g))
        else:
            share = self.survival(params, bid - g)
        if self.zero_terms:
            positive = jax.nn.sigmoid(-self.zero_index(params, x[:, 1:]))
            share = positive * jnp.where(bid > self.floor, share, 1)
        return jnp.where(bid < self.floor, 1, share)

    def widened(self, columns: int) -> Widened:
        """`columns` may count any that come before the covariates."""
        if self.shift.function is not None:
            return Widened(self)
        # A curve's coefficients come from an index that holds the bid too: share its edges.
        count, idle = self.shift.count, spare(self.shift.count + isinstance(self.error, Curve))
        of_zeros = idle if self.zero_terms > 1 else 0
        wide = replace(self, shift=Shift(None, count + idle), zero_terms=self.zero_terms + of_zeros)
        params = Idle.at((1 + count, idle), (self.shown + self.zero_terms, of_zeros))
        return Widened(wide, params, Idle.at((columns, idle)))


@dataclass(frozen=True)
class Moment:
    """E[r(W, x) | x] for rows of covariates, led if `limited` by the limits that hold W."""

    acceptance: Acceptance
    r: InMoney
    limited: bool = False

    def _curve_terms(self, params: Array, x: Array, g: Array, bottom: Any, top: Any) -> Array:
        """r at an anchor, plus the integral of r' against the acceptance curve from there."""
        p = self.acceptance.named(params)
        w = g - p.low - p.step * jnp.arange(NODES)
        start = self.r.on_grid(jnp.clip(g - p.low - p.anchor, bottom, top), x)
        slopes = self.r.on_grid(jnp.clip(w, bottom, top), x, derivative=True)
        return jnp.column_stack([start, p.masses * slopes * share_within(w, p.step, bottom, top)])

    def terms(self, params: Array, x: Array, g: Any = None) -> Array:
        """What sums to the moment; for a smooth error, the first and last are the far tails."""
        model, (bottom, top) = self.acceptance, np.array([[[-np.inf]], [[np.inf]]])
        if self.limited:
            bottom, top, x = x[:, :1], x[:, 1:2], x[:, 2:]
        g = model.shift(model.named(params).theta, x)[:, None] if g is None else g
        if model.floor is not None and not self.r.log:
            bottom = jnp.maximum(bottom, jnp.zeros_like(g))
        if isinstance(model.error, Curve):
            terms = self._curve_terms(params, x, g, bottom, top)
        else:
            law, moved = model.law(params), g if len(bottom) == len(g) else 0.0
            if isinstance(law.shape, ScaledError):  # it is negative if acceptance rises
                law = law._replace(shape=law.shape._replace(scale=abs(law.shape.scale)))
            given = law.log_survival(-g) if model.truncated else 0.0
            points, masses = law.quadrature(bottom - moved, top - moved, given)
            terms = masses * self.r.on_grid(jnp.clip(g + points, bottom, top), x)
        if not model.zero_terms:
            return terms
        zero = jax.nn.sigmoid(model.zero_index(params, x))[:, None]
        at_zero = zero * self.r.on_grid(jnp.broadcast_to(bottom, g.shape), x)
        return jnp.column_stack([(1 - zero) * terms[:, :1], at_zero, (1 - zero) * terms[:, 1:]])

    @property
    def integrates_each_row(self) -> bool:
        return self.limited or self.acceptance.floor is not None or self.r.function != MEAN

    def __call__(self, params: Array, x: Array) -> Array:
        model, r = self.acceptance, self.r
        if self.integrates_each_row:
            return self.terms(params, x).sum(axis=1)
        # g only shifts W or its logarithm, so one row's integral serves them all.
        g = model.shift(model.named(params).theta, x)
        first = jax.lax.stop_gradient(g[0])
        mean = self.terms(params, x[:1], first[None, None]).sum()
        return mean * jnp.exp(g - first) if r.log else mean + (g - first)

    def widened(self, columns: int) -> Widened:
        if self.r.covariates is not None:
            return Widened(self)
        wide = self.acceptance.widened(columns)
        return wide._replace(function=replace(self, acceptance=wide.function))


@dataclass(frozen=True)
class MeanThreshold:
    """E[W | x] with W held within `limits`."""

    moment: Moment
    limits: Clip

    @property
    def integrates_each_row(self) -> bool:
        return self.moment.integrates_each_row

    def __call__(self, params: Array, covariates: Array) -> Array:
        before = [*self.limits] * self.moment.limited
        lead = jnp.broadcast_to(np.array(before), (len(covariates), len(before)))
        return self.moment(params, jnp.hstack([lead, covariates]))

    def widened(self, columns: int) -> Widened:
        wide = self.moment.widened(columns)
        return wide._replace(function=replace(self, moment=wide.function))


def share_within(w: Any, step: Any, bottom: Any, top: Any) -> Any:
    """How much of a cell of width `step` about `w` lies between two limits."""
    return (w + step / 2).clip(bottom, top) / step - (w - step / 2).clip(bottom, top) / step
