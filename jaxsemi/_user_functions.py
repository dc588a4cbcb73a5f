"""Users' functions, held as they were when they were passed in.

A function may read a global or a closure's variable that changes afterwards. A result must go
on answering for the function that was fitted, and a new call for the function as it now is.
"""

import copy
import dis
import hashlib
import sysconfig
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsemi._errors import DataError, DataWarning, warn

_INSTALLED = tuple(sysconfig.get_paths()[kind] for kind in ("stdlib", "purelib", "platlib"))
_PROBED_ROWS = 8


def changed_since_fit(what: str) -> DataError:
    return DataError(
        f"{what} no longer gives the values that were fitted: a function, or something that it "
        "reads, has changed. Restore it, or fit again."
    )


def _globals_read(code: CodeType) -> Iterator[str]:
    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)


def _is_users_own(value: Any) -> bool:
    return isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(_INSTALLED)


def _is_jitted(value: Any) -> bool:
    return type(value).__name__ == "PjitFunction"


def _copied(value: Any, copies: dict[int, Any]) -> Any:
    """A deep copy that also follows a function to the variables that it reads."""
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, partial):
        keywords = {name: _copied(item, copies) for name, item in value.keywords.items()}
        arguments = (_copied(item, copies) for item in value.args)
        return partial(_copied(value.func, copies), *arguments, **keywords)
    if not _is_users_own(value):
        if not (isinstance(value, ModuleType) or _is_jitted(value)):
            with suppress(Exception):  # such as an open file, which is then shared
                return copy.deepcopy(value, copies)
        return value
    names, cells = dict(value.__globals__), tuple(CellType() for _ in value.__closure__ or ())
    twin = copies[id(value)] = FunctionType(value.__code__, names, value.__name__, None, cells)
    read = {"__name__", "__builtins__", "__package__", "__spec__", *_globals_read(value.__code__)}
    for name in list(names):
        if name not in read:
            del names[name]
        elif not name.startswith("__"):
            names[name] = _copied(names[name], copies)
    for cell, original in zip(cells, value.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that is not yet assigned
            cell.cell_contents = _copied(original.cell_contents, copies)
    twin.__defaults__ = _copied(value.__defaults__, copies)
    twin.__kwdefaults__ = _copied(value.__kwdefaults__, copies)
    twin.__dict__.update(value.__dict__)
    return twin


class _Snapshot:
    """A function with its own copy of what it reads. It pickles as the function does."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__setstate__({"original": function})

    def __getstate__(self) -> dict[str, Any]:
        return {"original": self.original}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.original = function = state["original"]
        # The user's own jit may be stale too.
        self.twin = _copied(function.__wrapped__ if _is_jitted(function) else function, {})

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.twin(*args, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("twin"), name)


def snapshot(value: Any) -> Any:
    """A value or a function, out of reach of later changes by the caller."""
    if isinstance(value, _Snapshot):
        return value
    inner = value.__wrapped__ if _is_jitted(value) else value
    return (
        _Snapshot(value)
        if _is_users_own(inner) or isinstance(value, partial)
        else _copied(value, {})
    )


def _fingerprint(function: Callable[..., Any], example: tuple[Any, ...]) -> str:
    """Equal for functions whose values and derivatives compile to the same program."""

    def value_and_slope(first: Any, *rest: Any) -> Any:
        return jax.jvp(lambda moving: function(moving, *rest), (first,), (first,))

    try:
        traced = jax.jit(value_and_slope).trace(*example)
        digest = hashlib.sha256(traced.lower().as_text().encode())
        for constant in traced.jaxpr.consts:
            digest.update(np.asarray(constant).tobytes())
    except Exception:  # its first real use says what is wrong, and in which argument
        return uuid.uuid4().hex
    return digest.hexdigest()


class JaxFunction:
    """A user's function as a static argument of jit: told from others by what it computes."""

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        self.function = snapshot(function)
        self.fingerprint = _fingerprint(self.function, example)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JaxFunction) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle names the function, whose meaning here need not be what it was there.
        vars(self).update(state, fingerprint=uuid.uuid4().hex)


class RowFunction(JaxFunction):
    """`function(params, x)`, which a result keeps. It is checked against some fitted rows."""

    def __init__(
        self, option: str, function: Callable[..., Any], params: np.ndarray, x: np.ndarray
    ) -> None:
        super().__init__(function, params, x)
        # Away from the start, where a parameter of zero would hide its part of the function.
        self.option, self.params, self.rows = option, 1.01 * params + 0.01, x[:_PROBED_ROWS].copy()
        self.expected = self._probe(self.rows)
        with_others = self._probe(x[: 2 * _PROBED_ROWS])[:_PROBED_ROWS]
        if with_others.shape == self.expected.shape and not self._as_expected(with_others):
            warn(
                f"{option}= gives a row a value that depends on the other rows, as x.mean(axis=0) "
                "would, so predictions and effects are wrong. Compute such statistics beforehand.",
                DataWarning,
            )

    def _probe(self, rows: np.ndarray) -> np.ndarray:
        try:
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                return np.ravel(self.function(jnp.asarray(self.params), jnp.asarray(rows)))
        except Exception:  # as in _fingerprint
            return np.empty(0)

    def _as_expected(self, found: np.ndarray) -> bool:
        if found.shape != self.expected.shape:
            return False
        size = np.abs(self.expected[np.isfinite(self.expected)]).max(initial=0)
        return np.allclose(found, self.expected, 0, 1e-6 * size, equal_nan=True)

    def __call__(self, *args: Any) -> Any:
        # A snapshot reaches neither another module's variables nor across a pickle.
        if not self._as_expected(self._probe(self.rows)):
            raise changed_since_fit(f"{self.option}=")
        return self.function(*map(jnp.asarray, args))
