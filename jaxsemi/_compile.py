"""Compiling the library's programs, and keeping them between runs."""

import os
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

# On small data, compiling is the whole wait. XLA's older CPU code generator halves it.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_SMALL_ROWS = 2**14


@cache
def _quick_options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK_OPTIONS).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:  # this release of XLA has no such option
        return None
    return _QUICK_OPTIONS


class Program:
    """`jax.jit` for a function that the host calls, whose first `static` arguments are static."""

    def __init__(self, function: Callable[..., Any], static: int, long: bool) -> None:
        self.function, self.static, self.long = function, static, long
        self._jitted: dict[bool, Any] = {}

    def __call__(self, *args: Any) -> Any:
        sizes = (size for leaf in jax.tree.leaves(args[self.static :]) for size in np.shape(leaf))
        small = max(sizes, default=0) <= _SMALL_ROWS and not self.long
        if small not in self._jitted:
            options = _quick_options() if small else None
            self._jitted[small] = jax.jit(
                self.function, static_argnums=range(self.static), compiler_options=options
            )
        return self._jitted[small](*args)


def program(static: int = 0, long: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """A `long` program runs for long enough, even on small data, to repay a slower compile."""
    return lambda function: Program(function, static, long)


def _default_cache() -> Path:
    variable, folder = (
        ("LOCALAPPDATA", "AppData/Local")
        if sys.platform == "win32"
        else ("XDG_CACHE_HOME", ".cache")
    )
    return Path(os.environ.get(variable) or Path(os.path.expanduser("~"), folder), "jaxsemi")


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later runs start faster. Returns the folder.

    This is the one call that changes JAX's global configuration. The default folder is
    $JAXSEMI_CACHE_DIR, else $JAX_COMPILATION_CACHE_DIR, else jaxsemi in the user's cache.
    A folder that is read-only or damaged costs only the time to compile again.
    """
    from jax.experimental.compilation_cache import compilation_cache

    chosen = (
        directory
        or os.environ.get("JAXSEMI_CACHE_DIR")
        or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    )
    folder = Path(chosen).expanduser() if chosen else _default_cache()
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder
