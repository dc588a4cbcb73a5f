"""Functions that the host calls, each compiled once for a shape of its arguments."""

import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from jaxsemi._compile import store
from jaxsemi._compile.keys import key_of
from jaxsemi._runtime import chosen_device

# On small data, compiling is the whole wait. XLA's older CPU code generator halves it.
# Its calls to the YNNPACK library cost more than they save there.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
_SMALL_ROWS = 2**14
# Each takes hundreds of memory maps. Linux allows 65,530, and XLA crashes beyond that.
_MOST_LOADED = 96


@cache
def _quick_options() -> dict[str, Any]:
    trial, known = jax.jit(lambda x: x).lower(np.float32(0)), {}
    for name, value in _QUICK_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):  # this release of XLA has no such option
            trial.compile({name: value})
            known[name] = value
    return known


def _default_device() -> Any:
    chosen = chosen_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


class Signature(NamedTuple):
    """All that differs between a program's executables within one process."""

    static: tuple[Any, ...]
    tree: Any
    arrays: tuple[tuple[tuple[int, ...], Any, bool], ...]  # shape, dtype, and whether that is weak
    precision: tuple[bool, str | None]


class Program:
    """`jax.jit` for a function that the host calls, whose first `static` arguments are static.

    Its executables are kept on disk, so a later process need not even trace it.
    """

    def __init__(self, function: Callable[..., Any], static: int, long: bool) -> None:
        self.function, self.static, self.long = function, static, long
        self._jitted: dict[bool, Any] = {}

    def is_small(self, signature: Signature) -> bool:
        sizes = (size for shape, *_ in signature.arrays for size in shape)
        return max(sizes, default=0) <= _SMALL_ROWS and not self.long

    def __call__(self, *args: Any) -> Any:
        static, dynamic = args[: self.static], args[self.static :]
        (leaves, tree), device = jax.tree.flatten(dynamic), _default_device()
        arrays = tuple((a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, leaves))
        config: Any = jax.config
        precision = config.jax_enable_x64, config.jax_default_matmul_precision
        signature = Signature(static, tree, arrays, precision)
        if not config.jax_disable_jit and all(_is_plain(leaf, device) for leaf in leaves):
            return _executable(self, signature, device)(*dynamic)
        if (small := self.is_small(signature)) not in self._jitted:
            options = _quick_options() if small else None
            self._jitted[small] = jax.jit(
                self.function, static_argnums=range(self.static), compiler_options=options
            )
        return self._jitted[small](*args)


def _is_plain(leaf: Any, device: Any) -> bool:
    """Whether it is a value on the host, or on that one device."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.sharding == SingleDeviceSharding(device)


@lru_cache(maxsize=_MOST_LOADED)
def _executable(program: Program, signature: Signature, device: Any) -> Any:
    key = key_of((program.function, signature), device) if store.is_on() else None
    if key and (stored := store.load(key, device)):
        return stored
    # A function of its own, so that JAX lets go of the executable when this cache does.
    bound = partial(program.function, *signature.static)
    # What comes out of JAX's own cache cannot be stored again whole. A new name is never in it.
    to_store = key if key and store.can_save() else None
    bound.__name__ = program.function.__name__  # type: ignore[attr-defined]
    bound.__name__ += f"_{uuid.uuid4().hex}" if to_store else ""  # type: ignore[attr-defined]
    options = _quick_options() if program.is_small(signature) else None
    shapes = (jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in signature.arrays)
    lowered = jax.jit(bound, compiler_options=options).lower(*signature.tree.unflatten(shapes))
    compiled = lowered.compile()
    if to_store:
        store.save(to_store, compiled)
    return compiled


def program(static: int = 0, long: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """A `long` program runs for long enough, even on small data, to repay a slower compile."""
    return lambda function: Program(function, static, long)
