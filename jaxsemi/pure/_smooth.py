"""A kernel regression for use inside a user's loss."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._smoothing.engine import adaptive_engine
from jaxsemi._smoothing.kernels import KERNELS
from jaxsemi._smoothing.local import DEFAULT_RIDGE, Smoother
from jaxsemi.objectives._arguments import as_floats, in_callers_precision, like_index


@jax.jit
def _smoothed(index: Array, y: Array, bandwidth: Array, weights: Array) -> Array:
    kernel = KERNELS["gaussian"]
    engine = adaptive_engine("auto", len(index), kernel, DEFAULT_RIDGE)
    u = index / jnp.where(bandwidth > 0, bandwidth, jnp.nan)
    return Smoother("constant", kernel, engine, DEFAULT_RIDGE).leave_one_out(u, y, weights)


@in_callers_precision
def smooth(
    index: ArrayLike, y: ArrayLike, bandwidth: ArrayLike, *, weights: ArrayLike | None = None
) -> Array:
    """Each row's kernel regression of y on the index, from the other rows, in linear time.

    The fit of row i is the sum of w K y over the sum of w K, for the rows j other than i, with
    K = exp(-((index_j - index_i) / bandwidth)^2 / 2) (Nadaraya, 1964; Watson, 1964). A row with
    next to no neighbours gets the mean of y. It is the fit inside `jaxsemi.objectives.sls`, and is
    twice differentiable. It is NaN unless the bandwidth is positive.

    Args:
        index: Index values, shape (n,).
        y: Outcomes, shape (n,).
        bandwidth: A scalar in the units of the index.
        weights: Weights w, shape (n,).
    """
    values = as_floats(index)
    outcome, mass = like_index(values, "y", y), like_index(values, "weights", weights)
    return _smoothed(values, outcome, jnp.asarray(bandwidth, values.dtype), mass)
