"""Smooth laws of a threshold's error: P(error > e) is a standard law's at standardize(e)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import leggauss

from jaxsemi.objectives._intervals import log_survival

# How far each standard law is followed: far enough to tell whether a moment exists.
_REACH = {"logit": (-300.0, 300.0), "probit": (-14.0, 14.0), "extreme_value": (-300.0, 5.0)}
_POINTS, _WEIGHTS = leggauss(256)
_NOTHING = 1e-100


class Span(NamedTuple):
    """Where a law lies. Points that are even in `stretch` follow both its body and its tails."""

    low: Any
    center: Any
    width: Any
    high: Any

    def stretch(self, e: Array) -> Array:
        return jnp.arcsinh((e - self.center) / self.width)

    def at(self, stretch: Array) -> Array:
        return self.center + self.width * jnp.sinh(stretch)


class ScaledError(NamedTuple):
    location: Any
    scale: Any

    def standardize(self, e: Array) -> Array:
        return (e - self.location) / self.scale

    def span(self, law: str) -> Span:
        low, high = (self.location + abs(self.scale) * end for end in _REACH[law])
        return Span(low, self.location, abs(self.scale), high)


class SplineError(NamedTuple):
    """Its slope is straight between the knots and constant beyond; all equal, the law is normal."""

    level: Any  # at the middle knot
    knots: Any
    log_slopes: Any

    def standardize(self, e: Array) -> Array:
        knots, slopes = self.knots, jnp.exp(self.log_slopes)
        gaps, order = jnp.diff(knots), np.arange(len(knots))
        # Summed outwards from the middle, so that a steep end costs the rest no digits.
        between = 1.0 * (order[:-1] < order[:, None]) - (order[:-1] < len(knots) // 2)
        heights = between @ (gaps * (slopes[1:] + slopes[:-1]) / 2)
        inside = jnp.clip(e, knots[0], knots[-1])
        cell = jnp.searchsorted(knots[1:-1], inside, method="compare_all")
        along, first = inside - knots[cell], slopes[cell]
        last = first + along * (jnp.diff(slopes) / gaps)[cell]
        rise = heights[cell] + along * (first + last) / 2
        return self.level + rise + (e - inside) * last

    def span(self, law: str) -> Span:
        knots, quarter = self.knots, len(self.knots) // 4
        ends = jnp.stack([knots[0], knots[-1]])
        slopes = jnp.exp(jnp.stack([self.log_slopes[0], self.log_slopes[-1]]))
        further = (np.array(_REACH[law]) - self.standardize(ends)) / slopes
        low, high = ends[0] + jnp.minimum(further[0], 0), ends[1] + jnp.maximum(further[1], 0)
        return Span(low, knots[2 * quarter], (knots[-1 - quarter] - knots[quarter]) / 2, high)


class ErrorLaw(NamedTuple):
    standard: str
    shape: ScaledError | SplineError

    def log_survival(self, e: Array) -> Array:
        return log_survival(self.standard, self.shape.standardize(e))

    def quadrature(self, low: Any, high: Any, given: Any = 0.0) -> tuple[Array, Array]:
        """Points and masses of the error held within limits, each of which is a column.

        `given` is the log of the chance of some event, implied by exceeding `low`, to condition on.
        """
        span = self.shape.span(self.standard)
        low = jnp.clip(low, span.low, span.high)
        high = jnp.clip(high, low, span.high)
        start, end = span.stretch(low), span.stretch(high)
        stretch = start + (end - start) * (_POINTS + 1) / 2

        def survival(e: Array) -> Array:
            return jnp.exp(self.log_survival(e) - given)

        points, speed = span.at(stretch), jnp.cosh(stretch)
        masses = -_WEIGHTS * jax.jvp(survival, (points,), (speed,))[1]
        total, past_low, past_high = masses.sum(-1, keepdims=True), survival(low), survival(high)
        masses *= (past_low - past_high) / jnp.where(total > _NOTHING, total, 1)
        return jnp.hstack([low, points, high]), jnp.hstack([1 - past_low, masses, past_high])
