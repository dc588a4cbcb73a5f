"""What may be predicted of a latent W = index + error, as functions of the parameters and a row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse, Response
from jaxsemi._widening import Widened, spare
from jaxsemi.pure._intervals.error_laws import ErrorLaw, ScaledError, Span, SplineError
from jaxsemi.pure._intervals.model import LocationScale, Spline

_NO_LIMIT = 1e300  # finite, so that rows can be averaged and differentiated
_CELLS = 512  # of a table of integrals
_LARGEST_POWER = 600.0


def limit_columns(lower: Any = -np.inf, upper: Any = np.inf) -> np.ndarray:
    """The two columns that a `Quantity` takes after the regressors: one row, or one for each."""
    ends = np.broadcast_arrays(np.atleast_1d(lower), np.atleast_1d(upper))
    return np.column_stack(ends).astype(float).clip(-_NO_LIMIT, _NO_LIMIT)


def _is_limit(limit: Array) -> Array:
    return abs(limit) < _NO_LIMIT**0.5


class Parts(NamedTuple):
    intercept: Any  # the law includes it
    slopes: Any
    cuts: Any
    law: ErrorLaw


@dataclass(frozen=True)
class Latent:
    """A model of W, and the order of its parameters. It is static under jit."""

    error: LocationScale | Spline
    slopes: int  # how many
    cuts: int = 0
    log: bool = False  # whether W is the outcome's logarithm

    @property
    def is_free(self) -> bool:
        return isinstance(self.error, Spline)

    def parts(self, params: Any) -> Parts:
        error: Any = self.error
        if not self.cuts:
            named = error.named(params)
            return Parts(named.intercept, named.theta, None, error.law(named))
        count = self.slopes + self.cuts
        if self.is_free:
            level, (knots, log_slopes) = params[count], params[count + 1 :].reshape(2, -1)
            law = ErrorLaw("probit", SplineError(level, knots, log_slopes))
        else:
            law = ErrorLaw(error.standard, ScaledError(0.0, 1.0))
        return Parts(0.0, params[: self.slopes], params[self.slopes : count], law)


def _shares(law: ErrorLaw, g: Array, limit: Array) -> tuple[Array, Array]:
    """P(W <= limit) and P(W > limit), each exact when it is small."""
    past = law.log_survival(jnp.where(_is_limit(limit), limit - g, 0))
    below = jnp.where(_is_limit(limit), -jnp.expm1(past), limit > 0)
    return below, jnp.where(_is_limit(limit), jnp.exp(past), limit < 0)


def _between(law: ErrorLaw, g: Array, lower: Array, upper: Array) -> Array:
    (below_low, above_low), (below_high, above_high) = (_shares(law, g, e) for e in (lower, upper))
    return jnp.where(below_low > 0.5, above_low - above_high, below_high - below_low)


def _areas(span: Span, height: Callable[[Array], Array], e: Array) -> tuple[Array, Array]:
    """Under a curve, before and after points of its span. One table serves all rows."""
    start, end = span.stretch(span.low), span.stretch(span.high)
    nodes = span.at(start + (end - start) * np.linspace(0, 1, _CELLS + 1))

    def simpson(a: Array, b: Array) -> Array:
        return (b - a) * (height(jnp.stack([a, (a + b) / 2, b], -1)) @ np.array([1, 4, 1]) / 6)

    cells = simpson(nodes[:-1], nodes[1:])
    before, after = jnp.cumsum(jnp.append(0, cells)), jnp.cumsum(jnp.append(cells, 0)[::-1])[::-1]
    cell = (_CELLS * (span.stretch(e) - start) / (end - start)).astype(int).clip(0, _CELLS - 1)
    return before[cell] + simpson(nodes[cell], e), after[cell + 1] + simpson(e, nodes[cell + 1])


def _restricted_mean(law: ErrorLaw, g: Array, upper: Array) -> Array:
    """E[exp(min(W, upper))], the area under the survival curve."""
    span = law.shape.span(law.standard)

    def height(e: Array) -> Array:
        return jnp.exp(jnp.minimum(law.log_survival(e) + e - span.center, _LARGEST_POWER))

    area = _areas(span, height, jnp.clip(upper - g, span.low, span.high))[0]
    mean = jnp.exp(g + span.center) * (jnp.exp(span.low - span.center) + area)
    return jnp.minimum(mean, jnp.exp(jnp.minimum(upper, _LARGEST_POWER)))


def _censored_mean(law: ErrorLaw, g: Array, lower: Array, upper: Array) -> Array:
    """Of W held within limits: the lower one, and the area under P(W > w) between them."""
    span = law.shape.span(law.standard)
    ends = jnp.clip(jnp.stack([lower, upper]) - g, span.low, span.high)
    from_low, from_high = _areas(span, lambda e: jnp.exp(law.log_survival(e)), ends)[1]
    return jnp.clip(g + span.low, lower, upper) + from_low - from_high


def _truncated_mean(law: ErrorLaw, g: Array, lower: Array, upper: Array) -> Array:
    """E[W | lower < W < upper]. Areas run from the nearer tail, to keep their digits."""
    span = law.shape.span(law.standard)
    low, high = ends = jnp.clip(jnp.stack([lower, upper]) - g, span.low, span.high)
    above, below = jnp.exp(law.log_survival(ends)), -jnp.expm1(law.log_survival(ends))
    after = _areas(span, lambda e: jnp.exp(law.log_survival(e)), ends)[1]
    before = _areas(span, lambda e: -jnp.expm1(law.log_survival(e)), ends)[0]
    is_high = above[0] < below[1]
    past_low = after[0] - after[1] - (high - low) * above[1]
    short_of_high = before[1] - before[0] - (high - low) * below[0]
    chance = jnp.where(is_high, above[0] - above[1], below[1] - below[0])
    excess = jnp.where(is_high, past_low, -short_of_high) / jnp.where(chance > 0, chance, 1)
    return jnp.clip(g + jnp.where(is_high, low, high) + excess, lower, upper)


@dataclass(frozen=True)
class Quantity:
    """A number for each row, whose last two columns are limits for W. It is static under jit.

    An ordered model's limits count its cuts from one. A quantile's lower limit is the standard
    law's quantile, and those of "error" are for the error alone.
    """

    kind: str  # between, outside, error, index, quantile, clipped or truncated
    model: Latent

    def __call__(self, params: Array, x: Array) -> Array:
        model, kind, (lower, upper) = self.model, self.kind, x[:, -2:].T
        intercept, slopes, cuts, law = model.parts(params)
        g = x[:, :-2] @ slopes
        if kind == "error":
            return _between(law, -intercept, lower, upper)
        if model.cuts:
            ends = jnp.hstack([-_NO_LIMIT, cuts, _NO_LIMIT])
            lower, upper = (ends[end.round().astype(int)] for end in (lower, upper))
        if kind == "index":
            return intercept + g
        if kind == "between":
            return _between(law, g, lower, upper)
        if kind == "outside":
            return _shares(law, g, lower)[0] + _shares(law, g, upper)[1]
        if kind == "quantile":
            return jnp.exp(g + law.shape.inverse(lower))
        if kind == "truncated":
            return _truncated_mean(law, g, lower, upper)
        return (
            _restricted_mean(law, g, upper) if model.log else _censored_mean(law, g, lower, upper)
        )

    def widened(self, columns: int) -> Widened:
        count = self.model.slopes
        wide = replace(self, model=replace(self.model, slopes=count + spare(count)))
        return Widened.of_index(wide, count, params=int(not self.model.cuts))


def log_ends(table: pd.DataFrame, critical: float) -> np.ndarray:
    """Of intervals for durations, which are symmetric in the logarithm."""
    value, error = table[["estimate", "std_error"]].to_numpy().T
    factor = np.exp(np.minimum(critical * error / value, _LARGEST_POWER))
    return np.column_stack([value / factor, value * factor])


@dataclass(frozen=True)
class LatentResponse(ParametricResponse):
    function: Quantity
    forward_mode = True

    @property
    def is_probability(self) -> bool:
        return self.function.kind in ("between", "outside", "error")

    def free_indices(self, x: np.ndarray) -> np.ndarray | None:
        model = self.function.model
        if not model.is_free or self.function.kind in ("index", "quantile"):
            return None
        return x[:, : model.slopes] @ model.parts(self.params).slopes[:, None]

    def _by_formula(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        if self.is_probability:
            return super()._by_formula(x, inference, alpha)
        table = Response._by_formula(self, x, inference, alpha)
        if self.function.model.log and self.function.kind != "index":
            table[["lower", "upper"]] = log_ends(table, inference.critical(alpha))
        return table
