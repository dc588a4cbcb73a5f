"""Whole executables on disk. Whatever goes wrong here costs only the time to compile again."""

import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxsemi._errors import DataError

MOST_BYTES = 256 * 2**20
_SUFFIX = ".executable"
_MISREADS_HINTS = [*map(int, re.findall(r"\d+", jaxlib.__version__)[:3])] < [0, 10, 2]
_enabled_folder: Path | None = None


def is_on() -> bool:
    return os.environ.get("JAXSEMI_NO_CACHE", "") in ("", "0")


def keeps_users_programs() -> bool:
    return is_on() and _enabled_folder is not None


def _is_remote(folder: object) -> bool:
    return "://" in str(folder)


def _default_folder() -> Path:
    for name in ("JAXSEMI_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
        if (chosen := os.environ.get(name)) and not _is_remote(chosen):
            return Path(chosen).expanduser()
    variable, folder = (
        ("LOCALAPPDATA", "AppData/Local")
        if sys.platform == "win32"
        else ("XDG_CACHE_HOME", ".cache")
    )
    return Path(os.environ.get(variable) or Path.home() / folder, "jaxsemi")


def _folder() -> Path:
    return (_enabled_folder or _default_folder()) / "programs"


def _is_private(status: os.stat_result) -> bool:
    """Loading an executable runs it, so nobody else may have been able to write it."""
    if sys.platform == "win32":  # where a user's own folders are private by default
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@cache
def _bind_linear_algebra() -> None:
    """JAX finds LAPACK's routines when it first lowers one. A call before that would crash."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _quiet(code: bytes) -> bytes:
    """With AVX-512 struck from the list of features that the loader checks; the key has them.

    Before 0.10.2, jaxlib adds two hints for the compiler to that list, and then logs an error for
    each, since no processor has them.
    """
    if not _MISREADS_HINTS or b"+prefer-no-gather" not in code:
        return code
    return re.sub(rb"\+(avx512|prefer-no-)", rb"-\1", code)


def load(key: str, device: Any) -> Any:
    """The executable, or None."""
    with suppress(Exception):
        path = _folder() / (key + _SUFFIX)
        with path.open("rb") as file:
            if not (_is_private(os.fstat(file.fileno())) and _is_private(path.parent.stat())):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
        if checksum == _checksum(key, content):
            with suppress(OSError):
                os.utime(path)  # the least recently used go first
            code, *trees = pickle.loads(zlib.decompress(content))
            if b"lapack" in code or device.platform != "cpu":
                _bind_linear_algebra()
            where = {"backend": device.client, "execution_devices": [device]}
            return serialize_executable.deserialize_and_load(_quiet(code), *trees, **where)
    return None


def can_save() -> bool:
    """Whether the folder, which this makes if need be, is private and takes files."""
    with suppress(OSError, RuntimeError):  # the latter if the user has no home
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        return _is_private(_folder().stat()) and os.access(_folder(), os.W_OK)
    return False


def save(key: str, compiled: Any) -> None:
    with suppress(Exception):
        folder = _folder()
        content = zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1)
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, folder / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    files, kept = [], 0
    for path in folder.glob("*" + _SUFFIX):
        with suppress(FileNotFoundError):  # another process may be trimming too
            files.append((path.stat(), path))
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        kept += status.st_size
        if kept > MOST_BYTES:
            path.unlink(missing_ok=True)


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Choose the folder of compiled programs, and keep those that hold your functions too.

    The library keeps its other programs without this call. The default folder is
    $JAXSEMI_CACHE_DIR, else $JAX_COMPILATION_CACHE_DIR, else jaxsemi in the user's cache. It is
    capped at 256 MB. One that is read-only or damaged costs only the time to compile again.

    Returns:
        The folder.
    """
    global _enabled_folder
    if _is_remote(directory):
        raise DataError(
            f"enable_cache takes a local folder, not {directory!r}. To give JAX a remote cache, "
            "set JAX_COMPILATION_CACHE_DIR instead."
        )
    _enabled_folder = Path(directory).expanduser() if directory else _default_folder()
    return _enabled_folder
