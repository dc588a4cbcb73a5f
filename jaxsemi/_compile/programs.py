"""Functions that the host calls, each compiled once for a shape of its arguments."""

import ctypes
import sys
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsemi._compile import store, waiting
from jaxsemi._compile.effort import Effort, compiler_options, for_length
from jaxsemi._compile.keys import key_of
from jaxsemi._settings import chosen_device

# Each takes hundreds of memory maps. Linux allows 65,530, and XLA crashes beyond that.
_MOST_LOADED = 96


def _default_device() -> Any:
    chosen = chosen_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


class Signature(NamedTuple):
    """All that differs between a program's executables within one process."""

    static: tuple[Any, ...]
    tree: Any
    arrays: tuple[tuple[tuple[int, ...], Any, bool], ...]  # shape, dtype, and whether that is weak
    precision: tuple[bool, str | None]
    effort: Effort


class Program:
    """`jax.jit` for a function that the host calls, whose first `static` arguments are static.

    Its executables are kept on disk, so a later process need not even trace it.
    """

    def __init__(
        self, function: Callable[..., Any], static: int, tiny: Effort, small: Effort
    ) -> None:
        self.function, self.static, self._efforts = function, static, (tiny, small)
        self._nested = jax.jit(function, static_argnums=range(static))  # within another program

    def effort(self, longest: int) -> Effort:
        """For arguments whose longest axis has this length."""
        return for_length(*self._efforts, longest)

    @cached_property
    def for_costly_rows(self) -> "Program":
        """With no less effort on few rows than on more."""
        return Program(self.function, self.static, self._efforts[1], self._efforts[1])

    def __call__(self, *args: Any) -> Any:
        return self._for(args)(*args[self.static :])

    def each(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """For several sets of arguments of one shape, on a core each. XLA's loops use only one."""
        run = self._for(calls[0])
        return waiting.in_threads([partial(run, *args[self.static :]) for args in calls])

    def _for(self, args: tuple[Any, ...]) -> Any:
        """What takes the arguments that are not static."""
        static, dynamic = args[: self.static], args[self.static :]
        (leaves, tree), device = jax.tree.flatten(dynamic), _default_device()
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return partial(self._nested, *static)
        arrays = tuple(map(_type_of, leaves))
        effort = self.effort(max((size for shape, *_ in arrays for size in shape), default=0))
        config: Any = jax.config
        precision = config.jax_enable_x64, config.jax_default_matmul_precision
        signature = Signature(static, tree, arrays, precision, effort)
        if config.jax_disable_jit or not _all_plain(leaves, device):
            waiting.stop_if_only_starting()
            return _over_devices(self.function, signature, _platform(leaves, device))
        compiled = _executable(self.function, signature, device)
        waiting.stop_if_only_starting()
        if not compiled.done():
            waiting.wait_for(compiled)
        if compiled.exception():  # as for want of memory, so it is worth another try
            _executable.cache_clear()
        return compiled.result()


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    if isinstance(leaf, np.ndarray | np.generic):  # for which `jax.typeof` is slow
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    found = jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


def _all_plain(leaves: list[Any], device: Any) -> bool:
    """Whether each is a value on the host, or on that one device."""
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return all(a.devices() == {device} for a in arrays)


def _platform(leaves: list[Any], device: Any) -> str:
    placed = (d for leaf in leaves if isinstance(leaf, jax.Array) for d in leaf.devices())
    return str(next((d.platform for d in placed if d.platform != "cpu"), device.platform))


def _jitted(function: Callable[..., Any], name: str, effort: Effort, platform: str) -> Any:
    # A function of its own, so that JAX lets go of the executable when our cache does.
    own: Any = partial(function)
    own.__name__ = name
    return jax.jit(own, compiler_options=compiler_options(effort, platform))


@lru_cache(maxsize=_MOST_LOADED // 3)
def _over_devices(function: Callable[..., Any], signature: Signature, platform: str) -> Any:
    bound = partial(function, *signature.static)
    return _jitted(bound, function.__name__, signature.effort, platform)


def _ready(executable: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(executable)
    return future


def _compiled(lowered: Any, key: str | None) -> Any:
    compiled = lowered.compile()
    if key:
        store.save(key, compiled)
    return compiled


def _unique(name: str) -> str:
    """What comes out of JAX's own cache cannot be stored again whole. A new name is never in it."""
    return f"{name}_{uuid.uuid4().hex}"


def _stored_by_text(
    bound: Callable[..., Any], shapes: list[Any], signature: Signature, name: str, device: Any
) -> Future[Any]:
    """A program that holds a user's function is known only by what tracing makes of it."""
    trees: list[Any] = []
    name = _unique(name)

    def on_leaves(*leaves: Any) -> Any:
        outputs, tree = jax.tree.flatten(bound(*signature.tree.unflatten(leaves)))
        trees.append(tree)
        return outputs

    def on_trees(compiled: Any) -> Callable[..., Any]:
        return lambda *args: trees[0].unflatten(compiled(*jax.tree.leaves(args)))

    lowered = _jitted(on_leaves, name, signature.effort, device.platform).lower(*shapes)
    text = lowered.as_text().replace(name, "")
    # A callback is an address in this process.
    key = None if "callback" in text else key_of((text, signature.effort), device)
    if key and (stored := store.load(key, device)):
        return _ready(on_trees(stored))
    return waiting.in_background(lambda: on_trees(_compiled(lowered, key)))


def _release_freed_memory() -> None:
    """glibc keeps what the compiler and unloaded programs have freed, unless it is asked."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


@lru_cache(maxsize=_MOST_LOADED)
def _executable(function: Callable[..., Any], signature: Signature, device: Any) -> Future[Any]:
    if _executable.cache_info().currsize == _MOST_LOADED:
        _release_freed_memory()
    key = key_of((function, signature), device) if store.is_on() else None
    if key and (stored := store.load(key, device)):
        return _ready(stored)
    bound, name = partial(function, *signature.static), function.__name__
    shapes = [jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in signature.arrays]
    with waiting.compiling():
        if not key and store.keeps_users_programs() and store.can_save():
            return _stored_by_text(bound, shapes, signature, name, device)
        key = key if key and store.can_save() else None
        jitted = _jitted(bound, _unique(name) if key else name, signature.effort, device.platform)
        lowered = jitted.lower(*signature.tree.unflatten(shapes))
    return waiting.in_background(partial(_compiled, lowered, key))


def program(
    static: int = 0, effort: Effort = "quick", tiny: Effort | None = None
) -> Callable[[Callable[..., Any]], Program]:
    """`effort` is the compiler's on small data, or else `tiny` on the smallest. On large, full."""
    return lambda function: Program(function, static, tiny or effort, effort)
