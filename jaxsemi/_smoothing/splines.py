"""Uniform B-splines, and densities that are mixtures of them."""

from functools import cache
from math import comb, factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.polynomial import polypow


@cache
def pieces(degree: int) -> np.ndarray:
    """Row a: the a-th spline that meets a cell, as a polynomial in the position within it."""
    rows = np.zeros((degree + 1, degree + 1))
    for a in range(degree + 1):
        for j in range(degree - a + 1):
            rows[a] += (-1) ** j * comb(degree + 1, j) * polypow([degree - a - j, 1], degree)
    return rows / factorial(degree)


def shares(within: Array, degree: int) -> Array:
    """The value of each spline that meets a cell, along a new first axis."""
    coefficients = (
        pieces(degree).T.reshape(degree + 1, degree + 1, *[1] * within.ndim).astype(within.dtype)
    )
    value = coefficients[-1] + 0 * within
    for coefficient in coefficients[-2::-1]:
        value = value * within + coefficient
    return value


def _evaluate(coefficients: Array, x: Array, degree: int) -> Array:
    """The sum of coefficients[j] times the spline that starts at j - degree, for x >= 0."""
    cell = jnp.floor(jax.lax.stop_gradient(x))
    near = cell.astype(jnp.int32) + jnp.arange(degree + 1, dtype=jnp.int32).reshape(
        -1, *[1] * x.ndim
    )
    return (coefficients.at[near].get(mode="clip") * shares(x - cell, degree)).sum(axis=0)


class SplineDensity(NamedTuple):
    """A mixture of splines that start at low, low + step, and so on; trailing weights may be 0."""

    weights: Array
    low: Any
    step: Any

    def _position(self, x: Array, degree: int) -> Array:
        return jnp.clip((x - self.low) / self.step, 0, len(self.weights) + degree)

    def pdf(self, x: Array, degree: int) -> Array:
        padded = jnp.pad(self.weights, (degree, degree + 1))
        return jnp.where(
            x < self.low, 0, _evaluate(padded, self._position(x, degree), degree) / self.step
        )

    def cdf(self, x: Array, degree: int) -> Array:
        running = jnp.cumsum(jnp.pad(self.weights, (degree + 1, degree + 1)))
        return jnp.clip(_evaluate(running, self._position(x, degree), degree + 1), 0, 1)

    def moments(self, degree: int) -> Array:
        """The mean, standard deviation, skewness and excess kurtosis."""
        centers = jnp.arange(len(self.weights), dtype=self.weights.dtype) + (degree + 1) / 2
        mean = self.weights @ centers
        second, third, fourth = (self.weights @ (centers - mean) ** power for power in (2, 3, 4))
        # Cumulants add, and one spline is a sum of degree + 1 uniform variables.
        variance, excess = second + (degree + 1) / 12, fourth - 3 * second**2 - (degree + 1) / 120
        return jnp.stack(
            [
                self.low + self.step * mean,
                self.step * variance**0.5,
                third / variance**1.5,
                excess / variance**2,
            ]
        )
