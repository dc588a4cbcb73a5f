"""Horowitz's smoothed maximum score."""

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._smoothing.kernels import Kernel, get_kernel
from jaxsemi.objectives._arguments import as_bandwidth, as_floats, in_callers_precision, like_index


def score_loss(kernel: Kernel, u: Array, y: Array, weights: Array) -> Array:
    return (weights * (1 - 2 * y)) @ kernel.integral(u) / weights.sum()


_jitted = jax.jit(score_loss, static_argnums=0)


@in_callers_precision
def smoothed_score(
    index: ArrayLike,
    y: ArrayLike,
    bandwidth: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    kernel: str = "gaussian",
) -> Array:
    """Minus the weighted mean of (2y - 1) K(index / bandwidth), with K the kernel's integral.

    The index includes its intercept, and y holds zeros and ones; the other arguments are
    those of `sls`. Reference: Horowitz (1992).
    """
    values = as_floats(index)
    rows = like_index(values, "y", y), like_index(values, "weights", weights)
    return _jitted(get_kernel(kernel), values / as_bandwidth(values, bandwidth), *rows)
