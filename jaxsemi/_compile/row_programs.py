"""Passes over the rows that are NumPy on a small sample, and compiled programs on a large one.

On few rows, compiling would cost far more than the pass. On many, a GPU would wait for it.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsemi._compile.programs import program
from jaxsemi._runtime import bucket, device_copies

P = ParamSpec("P")
T = TypeVar("T")


class StaysOnHostError(Exception):
    """An argument cannot enter a program."""


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _layout(value: Any, arrays: list[Any]) -> Any:
    """How to build `value` again from `arrays`, to which its own are added."""
    if isinstance(value, np.ndarray | np.generic | float):
        arrays.append(value)
        return "array", None, ()
    if hasattr(value, "for_program"):  # a function that builds it, and that function's arguments
        build, parts = value.for_program()
        return "call", build, tuple(_layout(part, arrays) for part in parts)
    if isinstance(value, tuple | list):
        kind = "call" if hasattr(value, "_fields") else "sequence"
        return kind, type(value), tuple(_layout(part, arrays) for part in value)
    if dataclasses.is_dataclass(value) and not _is_hashable(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return "fields", type(value), tuple(_layout(part, arrays) for part in fields)
    if value is None or isinstance(value, int | str) or dataclasses.is_dataclass(value):
        return "constant", value, ()
    raise StaysOnHostError


def _built(layout: Any, arrays: Iterator[Any]) -> Any:
    kind, build, layouts = layout
    parts = [_built(part, arrays) for part in layouts]
    if kind == "fields":
        return build(**{f.name: p for f, p in zip(dataclasses.fields(build), parts, strict=True)})
    if kind in ("call", "sequence"):
        return build(*parts) if kind == "call" else build(parts)
    return next(arrays) if kind == "array" else build


@program(static=4)
def _pass_over_rows(
    function: Any, layout: Any, length: int, zeroed: tuple[bool, ...], count: Any, arrays: list[Any]
) -> Any:
    def without_padding(values: Any) -> Any:
        if length not in (shape := jnp.shape(values)):
            return values
        rows = jax.lax.broadcasted_iota(np.int32, shape, shape.index(length))
        return jnp.where(rows < count, values, jnp.zeros((), values.dtype))

    clean = (
        a if is_zero else without_padding(a) for a, is_zero in zip(arrays, zeroed, strict=True)
    )
    return jax.tree.map(without_padding, function(*_built(layout, clean)))


def over_rows(function: Callable[P, T]) -> Callable[P, T]:
    """For code that runs on NumPy and JAX arrays alike, and to which rows of zeros add nothing.

    The longest axis among its arguments is that of the rows.
    """

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        copies, arrays = device_copies(), list[Any]()
        if copies is None or kwargs:
            return function(*args, **kwargs)
        try:
            layout = _layout(args, arrays)
        except StaysOnHostError:
            arrays.clear()
        count = max((size for array in arrays for size in np.shape(array)), default=0)
        if not copies.takes(count):
            return function(*args, **kwargs)
        placed = [
            copies.of(array, count) if count in np.shape(array) else array for array in arrays
        ]
        static = function, layout, bucket(count), tuple(map(copies.pads_with_zeros, arrays))
        found = _pass_over_rows(*static, np.int32(count), placed)
        return jax.tree.map(lambda part: copies.fetched(part, count), jax.block_until_ready(found))

    return run
