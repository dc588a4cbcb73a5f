"""What every public objective does with its arguments."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._arrays import is_traced
from jaxsemi._errors import DataError
from jaxsemi._settings import usual_promotion

P = ParamSpec("P")
T = TypeVar("T")


def in_callers_precision(objective: Callable[P, T]) -> Callable[P, T]:
    """Use float64 on concrete arguments; under a transformation, follow JAX's setting."""

    @wraps(objective)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        traced = is_traced(args, kwargs)
        with usual_promotion(), nullcontext() if traced else jax.enable_x64(True):
            return objective(*args, **kwargs)

    return scoped


def as_floats(values: Any) -> Array:
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def like_index(index: Array, name: str, values: Any) -> Array:
    """`values` in the index's shape and precision; ones if there are none."""
    if values is None:
        return jnp.ones_like(index)
    array = jnp.asarray(values, index.dtype)
    if index.ndim != 1 or array.shape != index.shape:
        raise DataError(
            f"index has shape {index.shape} and {name} has shape {array.shape}. "
            "Both must be (n,); use jax.vmap for a batch."
        )
    return array


def as_bandwidth(index: Array, bandwidth: Any) -> Array:
    if not isinstance(bandwidth, jax.core.Tracer) and not np.all(np.asarray(bandwidth) > 0):
        raise DataError(f"bandwidth={bandwidth!r} must be a positive number.")
    return jnp.asarray(bandwidth, index.dtype)
