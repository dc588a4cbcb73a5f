"""Parametric fits on indices, which a guided smoother corrects where it has the rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._newton import ridge_logit, ridge_solve

# Keeps the logit finite if the index separates the outcomes.
_SLOPE_PENALTY = 1e-3


class Line(NamedTuple):
    center: Array
    level: Array  # at the centre
    slope: Array

    def __call__(self, u: Array) -> Array:
        return self.level + self.slope * (u - self.center)


def straight_line(u: Array, y: Array, weights: Array) -> Line:
    """The least-squares line of y on u."""
    center, mean = weights @ u / weights.sum(), weights @ y / weights.sum()
    spread = weights @ (u - center) ** 2 + _SLOPE_PENALTY
    return Line(center, mean, (weights * (u - center)) @ (y - mean) / spread)


def log_odds(u: Array, y: Array, weights: Array) -> Line:
    """The index of the logit of y on u."""
    center = jax.lax.stop_gradient(weights @ u / weights.sum())
    terms = jnp.stack([jnp.ones_like(u), u - center])
    return Line(center, *ridge_logit(terms, y, weights, [1e-9, _SLOPE_PENALTY]))


def regression(binary: bool, terms: Array, y: Array, weights: Array, penalties: Any) -> Array:
    """The coefficients of a ridge logit, or ridge least squares, of y on the rows of `terms`."""
    if binary:
        return ridge_logit(terms, y, weights, penalties)
    return ridge_solve(terms, weights, jnp.asarray(penalties, y.dtype), terms @ (weights * y))
