"""The loss of a kernel regression on two indices."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._errors import DataError, require_count
from jaxsemi._smoothing.surface import SurfaceSmoother, smallest_bandwidth
from jaxsemi._types import Scalar
from jaxsemi.objectives._arguments import as_bandwidth, as_floats, in_callers_precision, like_index
from jaxsemi.objectives._single_index import bernoulli_loss


@partial(jax.jit, static_argnums=0)
def surface_loss(
    smoother: SurfaceSmoother, indices: Array, y: Array, weights: Array, bandwidth: Scalar
) -> Array:
    fit = smoother.fitted(indices, y, weights, bandwidth)
    each = bernoulli_loss(fit, y, 0.0) if smoother.binary else (y - fit) ** 2 / 2
    return weights @ each / weights.sum()


@in_callers_precision
def double_index(
    first: ArrayLike,
    second: ArrayLike,
    y: ArrayLike,
    bandwidth: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    binary: bool = False,
    nodes: int = 64,
) -> Array:
    """Half the mean of (y - fit)^2 or, if `binary`, minus the mean log-likelihood.

    `fit` is a cubic in the two indices, corrected by a local plane where rows are dense.
    With a first stage's residual as `second`, this is the loss of `control_function`.

    Args:
        first: Values of one index, shape (n,).
        second: Values of the other.
        y: Outcomes, shape (n,).
        bandwidth: A scalar, in standard deviations of each index.
        weights: Shape (n,). A row of weight zero is as good as absent.
        binary: Whether y holds zeros and ones. The cubic is then a logit's.
        nodes: On each side of the grid, which holds bandwidths from 17.5 / (nodes - 3) up.
            A smaller one is refused or, if it is traced, gives NaN.
    """
    require_count("nodes", nodes, 8)
    index, least = as_floats(first), smallest_bandwidth(nodes)
    named = ("second", second), ("y", y), ("weights", weights)
    other, outcome, mass = (like_index(index, *pair) for pair in named)
    width = as_bandwidth(index, bandwidth)
    if not isinstance(bandwidth, jax.core.Tracer) and np.asarray(bandwidth) < least:
        raise DataError(
            f"bandwidth={bandwidth!r} is too small for {nodes} nodes, which need at least "
            f"{least:.3g}. Raise nodes=."
        )
    rows = jnp.stack([index, other]), outcome, mass * ((mass > 0).sum() / mass.sum())
    width = jnp.where(width < least, jnp.nan, width)
    return surface_loss(SurfaceSmoother(binary, nodes), *rows, width)
