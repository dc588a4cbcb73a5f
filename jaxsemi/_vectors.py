"""Named parts of a flat vector of parameters, so that nothing is found by its offset."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsemi._arrays import namespace

T = TypeVar("T")
SCALAR, REST = None, -1


def unpack(kind: Callable[..., T], vector: Any, **sizes: int | None) -> T:
    """Parts along the last axis, in the order of `sizes`. It takes NumPy and JAX arrays."""
    fixed = sum(1 if size is SCALAR else size for size in sizes.values() if size != REST)
    parts, start = {}, 0
    for name, size in sizes.items():
        length = 1 if size is SCALAR else vector.shape[-1] - fixed if size == REST else size
        parts[name] = vector[..., start] if size is SCALAR else vector[..., start : start + length]
        start += length
    return kind(**parts)


def pack(parts: tuple[Any, ...]) -> np.ndarray:
    """The vector of some parts, or a batch of vectors. Scalar parts have one axis fewer."""
    xp, axes = namespace(parts), max(map(np.ndim, parts))
    return xp.concatenate([p if np.ndim(p) == axes else xp.expand_dims(p, -1) for p in parts], -1)
