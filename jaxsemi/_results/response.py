"""E[y | x] as a differentiable function: what predictions and effects are built from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from jaxsemi._compile import program
from jaxsemi._runtime import fetch, put_rows


class Linearized(NamedTuple):
    """A weighted sum over rows, and how it moves with the parameters and the data."""

    rows: np.ndarray
    gradient: np.ndarray
    link_influence: Any = 0.0  # per fitted row, through an estimated link


class Response(Protocol):
    def mean(self, x: np.ndarray) -> np.ndarray: ...

    def interval(self, x: np.ndarray, covariance: np.ndarray, z: float) -> tuple[np.ndarray, ...]:
        """The standard error and the ends of the interval for each row's mean."""
        ...

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray
    ) -> Linearized:
        """Of the means at `x`, or of their derivatives as each row moves in its `direction`."""
        ...


def value_or_slope(function: Callable[[Array], Array], x: Array, direction: Array | None) -> Array:
    return function(x) if direction is None else jax.jvp(function, (x,), (direction,))[1]


def columnwise_jacobian(function: Callable[[Array], Array], params: Array) -> tuple[Array, Array]:
    """Values and their Jacobian, one parameter at a time to bound memory."""
    values, derivative = jax.linearize(function, params)
    return values, jax.lax.map(derivative, jax.numpy.eye(len(params))).T


def quadratic_forms(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.maximum(np.einsum("ij,ij->i", jacobian @ covariance, jacobian), 0)


@program(static=1)
def _mean(function: Any, params: Array, x: Array) -> Array:
    return function(params, x)


@program(static=1)
def _jacobian(function: Any, params: Array, x: Array) -> tuple[Array, Array]:
    return columnwise_jacobian(lambda params: function(params, x), params)


@program(static=1)
def _linearize(function: Any, params: Array, x: Array, direction: Array | None, mass: Array) -> Any:
    rows, pull_back = jax.vjp(lambda p: value_or_slope(partial(function, p), x, direction), params)
    return rows, pull_back(mass)[0]


@dataclass(frozen=True)
class ParametricResponse:
    """A probability that is a known JAX function `function(params, x)`."""

    function: Callable[[Array, Array], Array]
    params: np.ndarray

    def mean(self, x: np.ndarray) -> np.ndarray:
        return fetch(_mean(self.function, self.params, put_rows(x)))[: len(x)]

    def interval(self, x: np.ndarray, covariance: np.ndarray, z: float) -> tuple[np.ndarray, ...]:
        mean, jacobian = (
            a[: len(x)] for a in fetch(_jacobian(self.function, self.params, put_rows(x)))
        )
        error = np.sqrt(quadratic_forms(jacobian, covariance))
        # On the probit scale the interval stays inside [0, 1].
        center = ndtri(np.clip(mean, 1e-15, 1 - 1e-15))
        half = z * error * np.sqrt(2 * np.pi) * np.exp(center**2 / 2)
        return error, np.minimum(ndtr(center - half), mean), np.maximum(ndtr(center + half), mean)

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray
    ) -> Linearized:
        moving = None if direction is None else put_rows(direction)
        rows, gradient = fetch(
            _linearize(self.function, self.params, put_rows(x), moving, put_rows(mass))
        )
        return Linearized(rows[: len(x)], gradient)
