"""JAX's settings for the length of one call: those that the library is written for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsemi._errors import DataError, first_line

P = ParamSpec("P")
T = TypeVar("T")
_NO_MESH = Mesh(np.empty((), object), ())
_OUT_OF_MEMORY = ("RESOURCE_EXHAUSTED", "Out of memory")


@contextmanager
def usual_promotion() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextmanager
def _own_settings(device: Any = None) -> Iterator[None]:
    """Whatever the caller's are."""
    try:
        with (
            jax.enable_x64(True),
            usual_promotion(),
            jax.debug_nans(False),  # which stand for what is not known
            jax.debug_infs(False),
            nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(_NO_MESH),
            nullcontext() if device is None else jax.default_device(device),
        ):
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
        if isinstance(error, DataError) or not any(s in str(error) for s in _OUT_OF_MEMORY):
            raise
        raise DataError(
            f"The device ran out of memory ({first_line(error)}). Fit a random sample or fewer "
            "columns, or use dtype='float32', a mesh of devices, or device='cpu'."
        ) from error


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Allow float64 during the call, leaving JAX's configuration as it was."""

    @wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with _own_settings():
            return function(*args, **kwargs)

    return scoped


def on_fit_device(method: Callable[P, T]) -> Callable[P, T]:
    """`in_float64` for a method of a result, on the device that its inference was made on."""

    @wraps(method)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        result: Any = args[0]
        with _own_settings(result._inference.device):
            return method(*args, **kwargs)

    return scoped


def chosen_device() -> Any:
    """The device that was asked for, or this process's first in a mesh; None if neither was."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]
