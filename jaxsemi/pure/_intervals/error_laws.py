"""Smooth laws of a latent number's error: P(error > e) is a standard law's at standardize(e)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import leggauss

from jaxsemi.objectives._intervals import interval_losses, log_survival, scaled_losses

# How far each standard law is followed: far enough to tell whether a moment exists.
_REACH = {"logit": (-300.0, 300.0), "probit": (-14.0, 14.0), "extreme_value": (-300.0, 5.0)}
_POINTS, _WEIGHTS = leggauss(256)
_NOTHING = 1e-100
# The spline's log density has a kink at each knot, where a search would stall. So an exact value
# has the mean density of an interval, whose half width is this share of the knots' least gap.
_NARROW = 0.05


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

    def inverse(self, t: Any) -> Array:
        return self.location + self.scale * t

    def losses(self, law: str, g: Array, lower: Array, upper: Array) -> Array:
        return scaled_losses(law, g + self.location, self.scale, lower, upper)

    def span(self, law: str) -> Span:
        low, high = (self.location + abs(self.scale) * end for end in _REACH[law])
        return Span(low, self.location, abs(self.scale), high)


class SplineError(NamedTuple):
    """Its slope is straight between the knots and constant beyond; all equal, the law is normal."""

    level: Any  # at the middle knot
    knots: Any
    log_slopes: Any

    def _heights(self) -> Any:
        """At the knots, less the level. Summed outwards, so that a steep end costs no digits."""
        slopes, order = jnp.exp(self.log_slopes), np.arange(len(self.knots))
        between = 1.0 * (order[:-1] < order[:, None]) - (order[:-1] < len(order) // 2)
        return between @ (jnp.diff(self.knots) * (slopes[1:] + slopes[:-1]) / 2)

    def standardize(self, e: Array) -> Array:
        knots, slopes, heights = self.knots, jnp.exp(self.log_slopes), self._heights()
        gaps = jnp.diff(knots)
        inside = jnp.clip(e, knots[0], knots[-1])
        cell = jnp.searchsorted(knots[1:-1], inside, method="compare_all")
        along, first = inside - knots[cell], slopes[cell]
        last = first + along * (jnp.diff(slopes) / gaps)[cell]
        rise = heights[cell] + along * (first + last) / 2
        return self.level + rise + (e - inside) * last

    def inverse(self, t: Any) -> Array:
        """Of `standardize`: between two knots, the root of a quadratic."""
        knots, slopes, heights = self.knots, jnp.exp(self.log_slopes), self._heights()
        inside = jnp.clip(t - self.level, heights[0], heights[-1])
        cell = jnp.searchsorted(heights[1:-1], inside, method="compare_all")
        rise, first = inside - heights[cell], slopes[cell]
        last = jnp.sqrt(first**2 + 2 * rise * (jnp.diff(slopes) / jnp.diff(knots))[cell])
        return knots[cell] + 2 * rise / (first + last) + (t - self.level - inside) / last

    def losses(self, law: str, g: Array, lower: Array, upper: Array) -> Array:
        exact, half = lower == upper, _NARROW * jnp.diff(self.knots).min()
        limits = jnp.where(exact, lower - half, lower), jnp.where(exact, upper + half, upper)
        found = interval_losses(law, lambda limit: self.standardize(limit - g), *limits)
        return found + exact * jnp.log(2 * half)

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

    def losses(self, g: Array, lower: Array, upper: Array) -> Array:
        """Minus the log of the chance that g + error is between limits, or of its density."""
        return self.shape.losses(self.standard, g, lower, upper)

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
