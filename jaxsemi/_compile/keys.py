"""The name of a stored executable: a digest of everything that went into compiling it."""

import dataclasses
import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

_PACKAGE = Path(__file__).parents[1]
_PROCESSOR_LINES = ("vendor_id", "model", "cpu family", "flags", "Features", "CPU ")
_IDLE_SETTINGS = ("cache", "log_", "default_device")  # parts of names that change no executable


class NotOursError(Exception):
    """A value may hold a user's function, whose meaning no digest can vouch for."""


def _source_digest() -> str | None:
    digest, files = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for file in files:
            digest.update(file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if files else None


_IMPORTED_SOURCE = _source_digest()


@cache
def _processor() -> str:
    """Compiled code uses every instruction that it finds, and computers may share a folder."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        if found := [line for line in lines if line.startswith(_PROCESSOR_LINES)]:
            return "\n".join(found)
    return f"{platform.node()} {platform.processor()}"


@cache
def _optax_version() -> str | None:
    """Without the time that importing it takes."""
    with suppress(metadata.PackageNotFoundError):
        return metadata.version("optax")
    return None


def _environment(device: Any) -> list[Any]:
    settings = sorted(
        (name, str(value))
        for name, value in jax.config.values.items()
        if not any(part in name for part in _IDLE_SETTINGS)
    )
    versions = [library.__version__ for library in (jax, jaxlib, np, scipy)] + [_optax_version()]
    hardware = platform.machine(), _processor(), device.device_kind, device.id
    backend = device.platform, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return [sys.version, versions, settings, hardware, backend]


def _own_name(definition: Any) -> str:
    name = f"{definition.__module__}.{definition.__qualname__}"
    if isinstance(definition, FunctionType):  # whose module a wrapper could claim
        is_ours = Path(definition.__code__.co_filename).is_relative_to(_PACKAGE)
    else:
        is_ours = name.startswith("jaxsemi.") or definition in (tuple, list, dict, type(None))
    if not is_ours or "<" in name:
        raise NotOursError(name)
    return name


def _described(value: Any) -> Any:
    """Plain values that are equal just when the library's own static arguments are."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.number | np.bool_ | np.dtype):
        return repr(value)
    if isinstance(value, type | FunctionType):
        return _own_name(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    kind = _own_name(type(value))
    if isinstance(value, tuple | list):
        return kind, [*map(_described, value)]
    if dataclasses.is_dataclass(value):
        return kind, [_described(getattr(value, f.name)) for f in dataclasses.fields(value)]
    raise NotOursError(kind)


def key_of(call: Any, device: Any) -> str | None:
    """None if the call must not be stored."""
    try:
        described = _described(call)
    except NotOursError:
        return None
    # Modules load when first used, so after an upgrade a process may run a mix of two versions.
    if _IMPORTED_SOURCE is None or _source_digest() != _IMPORTED_SOURCE:
        return None
    everything = _IMPORTED_SOURCE, _environment(device), described
    return hashlib.sha256(repr(everything).encode()).hexdigest()
