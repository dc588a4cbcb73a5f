"""Progress bars and notices for long work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from threading import RLock
from typing import Any

QUIET_SECONDS = 2
_shows_notices: ContextVar[bool] = ContextVar("shows_notices", default=True)


@cache
def _bar_class() -> Any:
    """tqdm's own lock is a semaphore, which Python 3.14 reports as leaked when the command ends."""
    from tqdm import tqdm

    own: Any = type("Bar", (tqdm,), {})
    own.set_lock(RLock())
    return own


def progress_bar(total: int | None, label: str, shown: bool) -> Any:
    """A bar that appears only on a terminal, and only once the work has proved slow."""
    disable = None if shown else True  # None: let tqdm look for a terminal
    return _bar_class()(total=total, desc=label, delay=QUIET_SECONDS, leave=False, disable=disable)


@contextmanager
def notices(shown: bool) -> Iterator[None]:
    token = _shows_notices.set(shown)
    try:
        yield
    finally:
        _shows_notices.reset(token)


def _is_watched() -> bool:
    """Whether a person may be reading: at a terminal, or in a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or sys.stderr.isatty()


def tell(notice: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # a stream may be missing or closed
        if _shows_notices.get() and _is_watched():
            _bar_class().write(notice, file=sys.stderr)  # above any bar
            sys.stderr.flush()
