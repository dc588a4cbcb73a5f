"""Functions that the host calls, each compiled once for a shape of its arguments."""

import uuid
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxsemi._compile import store
from jaxsemi._compile.keys import key_of
from jaxsemi._settings import chosen_device

Effort = Literal["least", "quick", "thorough", "full"]

# On small data XLA's calls to the YNNPACK library cost more than they save.
_THOROUGH = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Its older code generator compiles in two thirds of the time, but is slow at wide scatters.
_QUICK = {**_THOROUGH, "xla_cpu_use_fusion_emitters": False}
# This halves the time to compile again, and triples the time to run.
_LEAST = {**_QUICK, "xla_backend_optimization_level": 0}
_OPTIONS: dict[Effort, Any] = {"least": _LEAST, "quick": _QUICK, "thorough": _THOROUGH, "full": {}}
_TINY_ROWS, _SMALL_ROWS = 2**11, 2**14
# Each takes hundreds of memory maps. Linux allows 65,530, and XLA crashes beyond that.
_MOST_LOADED = 96


@cache
def _is_known(option: str, value: Any) -> bool:
    """Options come and go with XLA's releases."""
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(effort: Effort) -> dict[str, Any]:
    return {option: value for option, value in _OPTIONS[effort].items() if _is_known(option, value)}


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

    def __init__(self, function: Callable[..., Any], static: int, effort: Effort) -> None:
        self.function, self.static, self._effort = function, static, effort
        self._jitted: dict[Effort, Any] = {}
        self._nested = jax.jit(function, static_argnums=range(static))  # within another program

    def effort(self, longest: int) -> Effort:
        """For arguments whose longest axis has this length."""
        if longest > _SMALL_ROWS:
            return "full"
        return "quick" if self._effort == "least" and longest > _TINY_ROWS else self._effort

    def __call__(self, *args: Any) -> Any:
        static, dynamic = args[: self.static], args[self.static :]
        (leaves, tree), device = jax.tree.flatten(dynamic), _default_device()
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._nested(*args)
        arrays = tuple(map(_type_of, leaves))
        effort = self.effort(max((size for shape, *_ in arrays for size in shape), default=0))
        config: Any = jax.config
        if not config.jax_disable_jit and _all_plain(leaves, device):
            precision = config.jax_enable_x64, config.jax_default_matmul_precision
            signature = Signature(static, tree, arrays, precision, effort)
            return _executable(self.function, signature, device)(*dynamic)
        if effort not in self._jitted:
            self._jitted[effort] = jax.jit(
                self.function, static_argnums=range(self.static), compiler_options=_options(effort)
            )
        return self._jitted[effort](*args)


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    if isinstance(leaf, np.ndarray | np.generic):  # for which `jax.typeof` is slow
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    found = jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


def _all_plain(leaves: list[Any], device: Any) -> bool:
    """Whether each is a value on the host, or on that one device."""
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return all(a.devices() == {device} for a in arrays)


def _lowered(function: Callable[..., Any], shapes: Any, effort: Effort, name: str) -> Any:
    # A function of its own, so that JAX lets go of the executable when our cache does.
    own: Any = partial(function)
    own.__name__ = name
    return jax.jit(own, compiler_options=_options(effort)).lower(*shapes)


def _unique(name: str) -> str:
    """What comes out of JAX's own cache cannot be stored again whole. A new name is never in it."""
    return f"{name}_{uuid.uuid4().hex}"


def _stored_by_text(
    bound: Callable[..., Any], shapes: list[Any], signature: Signature, name: str, device: Any
) -> Any:
    """A program that holds a user's function is known only by what tracing makes of it."""
    trees: list[Any] = []
    name = _unique(name)

    def on_leaves(*leaves: Any) -> Any:
        outputs, tree = jax.tree.flatten(bound(*signature.tree.unflatten(leaves)))
        trees.append(tree)
        return outputs

    lowered = _lowered(on_leaves, shapes, signature.effort, name)
    text = lowered.as_text().replace(name, "")
    # A callback is an address in this process.
    key = None if "callback" in text else key_of((text, signature.effort), device)
    compiled = key and store.load(key, device)
    if not compiled:
        compiled = lowered.compile()
        if key:
            store.save(key, compiled)
    return lambda *args: trees[0].unflatten(compiled(*jax.tree.leaves(args)))


@lru_cache(maxsize=_MOST_LOADED)
def _executable(function: Callable[..., Any], signature: Signature, device: Any) -> Any:
    key = key_of((function, signature), device) if store.is_on() else None
    if key and (stored := store.load(key, device)):
        return stored
    bound, name = partial(function, *signature.static), function.__name__
    shapes = [jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in signature.arrays]
    if not key and store.keeps_users_programs() and store.can_save():
        return _stored_by_text(bound, shapes, signature, name, device)
    key = key if key and store.can_save() else None
    arguments = signature.tree.unflatten(shapes)
    compiled = _lowered(
        bound, arguments, signature.effort, _unique(name) if key else name
    ).compile()
    if key:
        store.save(key, compiled)
    return compiled


def program(static: int = 0, effort: Effort = "quick") -> Callable[[Callable[..., Any]], Program]:
    """`effort` is the compiler's on small data. On large data it is always full."""
    return lambda function: Program(function, static, effort)
