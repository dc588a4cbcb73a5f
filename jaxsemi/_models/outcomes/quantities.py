"""What may be predicted of a latent W = index + error, as functions of the parameters and a row."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse, Response
from jaxsemi.pure._intervals.error_laws import ErrorLaw, ScaledError, SplineError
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


def _clipped_mean(law: ErrorLaw, g: Array, lower: Array, upper: Array, log: bool) -> Array:
    """Of W held within limits; if `log`, of exp(W) held under the upper one.

    Either is an integral of the error's survival function, which one table gives for all rows.
    """
    span = law.shape.span(law.standard)
    start, end = span.stretch(span.low), span.stretch(span.high)
    nodes = span.at(start + (end - start) * np.linspace(0, 1, _CELLS + 1))

    def simpson(a: Array, b: Array) -> Array:
        e = jnp.stack([a, (a + b) / 2, b])
        heights = jnp.exp(
            jnp.minimum(law.log_survival(e) + log * (e - span.center), _LARGEST_POWER)
        )
        return (b - a) * (np.array([1, 4, 1]) / 6 @ heights)

    def placed(limit: Array) -> tuple[Array, Array]:
        e = jnp.clip(limit - g, nodes[0], nodes[-1])
        cell = _CELLS * (span.stretch(e) - start) / (end - start)
        return e, jnp.clip(cell.astype(int), 0, _CELLS - 1)

    cells = simpson(nodes[:-1], nodes[1:])
    if log:
        (e, cell), before = placed(upper), jnp.cumsum(jnp.append(0, cells))
        area = jnp.exp(nodes[0] - span.center) + before[cell] + simpson(nodes[cell], e)
        within = jnp.exp(g + span.center) * area
        return jnp.minimum(within, jnp.exp(jnp.minimum(upper, _LARGEST_POWER)))
    after = jnp.cumsum(jnp.append(cells, 0)[::-1])[::-1]

    def excess(limit: Array) -> Array:  # E[max(W - limit, 0)]
        e, cell = placed(limit)
        return after[cell + 1] + simpson(e, nodes[cell + 1]) + jnp.maximum(nodes[0] + g - limit, 0)

    least = jnp.where(_is_limit(lower), lower, jnp.minimum(g + nodes[0], upper))
    return least + excess(least) - excess(upper)


def _truncated_mean(law: ErrorLaw, g: Array, lower: Array, upper: Array) -> Array:
    """E[W | lower < W < upper]."""
    span = law.shape.span(law.standard)
    low, high = ((end - g)[:, None] for end in (lower, upper))
    points, masses = law.quadrature(low, high, law.log_survival(low.clip(span.low, span.high)))
    points, masses = points[:, 1:-1], masses[:, 1:-1]
    total = masses.sum(axis=1)
    mean = g + (points * masses).sum(axis=1) / jnp.where(total > 0, total, 1)
    return jnp.clip(jnp.where(total > 0, mean, g), lower, upper)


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
        return _clipped_mean(law, g, lower, upper, model.log)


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
