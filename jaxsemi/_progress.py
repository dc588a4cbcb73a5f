"""Progress bars for long work."""

from functools import cache
from threading import RLock
from typing import Any

_QUIET_SECONDS = 2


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
    return _bar_class()(total=total, desc=label, delay=_QUIET_SECONDS, leave=False, disable=disable)
