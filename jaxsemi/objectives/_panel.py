"""The likelihood of a panel of choices with unknown preference and noise distributions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._errors import DataError, require_count
from jaxsemi._smoothing.splines import SplineDensity
from jaxsemi._types import Scalar
from jaxsemi.objectives._arguments import as_floats, in_callers_precision

_GAUSS_NODES = 4


def log_probability(cdf: Array, y: Any, floor: Scalar) -> Array:
    """Of an answer, if with probability 2 * floor it is given at random."""
    return jnp.log(floor + (1 - 2 * floor) * jnp.where(y > 0.5, cdf, 1 - cdf))


@partial(jax.jit, static_argnums=(0, 1))
def _loss(
    degree: int,
    nodes: int,
    index: Array,
    y: Array,
    observed: Array,
    weights: Array,
    heterogeneity: SplineDensity,
    error: SplineDensity,
    floor: Array,
) -> Array:
    # Gauss-Legendre panels that break at every knot of U's density.
    cells = len(heterogeneity.weights) + degree
    parts = -(-nodes // (cells * _GAUSS_NODES))
    points, shares = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    offsets = (np.arange(cells * parts)[:, None] + (points + 1) / 2).ravel() / parts
    u = heterogeneity.low + heterogeneity.step * offsets.astype(index.dtype)
    mass = heterogeneity.pdf(u, degree) * np.tile(shares, cells * parts).astype(index.dtype)
    log_mass = jnp.log(jnp.maximum(mass / mass.sum(), jnp.finfo(index.dtype).tiny ** 0.4))

    @jax.checkpoint
    def person(answers: tuple[Array, Array, Array]) -> Array:
        index, y, observed = (a[:, None] for a in answers)
        each = log_probability(error.cdf(jnp.where(observed, index, 0) - u, degree), y, floor)
        return jax.nn.logsumexp(log_mass + jnp.where(observed, each, 0).sum(axis=0))

    batch = min(len(index), max(1, 2**19 // (len(u) * index.shape[1])))
    return -weights @ jax.lax.map(person, (index, y, observed), batch_size=batch) / weights.sum()


def _density(weights: Any, support: Any, degree: int, dtype: Any) -> SplineDensity:
    weights, (low, high) = jnp.asarray(weights, dtype), jnp.asarray(support, dtype)
    return SplineDensity(weights / weights.sum(), low, (high - low) / (len(weights) + degree))


@in_callers_precision
def panel_sieve(
    index: ArrayLike,
    y: ArrayLike,
    heterogeneity: ArrayLike,
    heterogeneity_support: Any,
    error: ArrayLike,
    error_support: Any,
    *,
    observed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    degree: int = 3,
    nodes: int = 512,
    floor: float = 1e-12,
) -> Array:
    """Minus the mean log of the integral of h(u) prod_t F_t^y (1 - F_t)^(1 - y) over u.

    Here F_t = F(index_t - u).
    Both densities are mixtures of uniform B-splines that fill their supports.
    Reference: Fosgerau and Nielsen (2010).

    Args:
        index: Index values, shape (people, answers).
        y: Zeros and ones, in the same shape.
        heterogeneity: Nonnegative mixture weights of h, the density of U.
        heterogeneity_support: Its lower and upper end.
        error: Mixture weights of the error's density, whose distribution function is F.
        error_support: Its lower and upper end.
        observed: False where a person has no answer, in the shape of `index`.
        weights: One per person.
        degree: Of the splines; 0 is the paper's piecewise-constant sieve.
        nodes: The least number of quadrature nodes. Degree 0 needs about 8,000 for six digits.
        floor: The least probability of an answer, which keeps the loss finite.
    """
    require_count("degree", degree, 0)
    require_count("nodes", nodes, 1)
    values = as_floats(index)
    seen = jnp.ones(values.shape, bool) if observed is None else jnp.asarray(observed, bool)
    people = (
        jnp.ones(values.shape[:1], values.dtype)
        if weights is None
        else jnp.asarray(weights, values.dtype)
    )
    if (
        values.ndim != 2
        or not jnp.shape(y) == seen.shape == values.shape
        or people.shape != values.shape[:1]
    ):
        raise DataError(
            "index, y and observed must have shape (people, answers), and weights (people,)."
        )
    densities = (
        _density(*pair, degree, values.dtype)
        for pair in ((heterogeneity, heterogeneity_support), (error, error_support))
    )
    return _loss(
        degree,
        nodes,
        values,
        jnp.asarray(y),
        seen,
        people,
        *densities,
        jnp.asarray(floor, values.dtype),
    )
