"""Progress bars for long work."""

from typing import Any

_QUIET_SECONDS = 2


def progress_bar(total: int | None, label: str, shown: bool) -> Any:
    """A bar that appears only on a terminal, and only once the work has proved slow."""
    from tqdm import tqdm

    disable = None if shown else True  # None: let tqdm look for a terminal
    return tqdm(total=total, desc=label, delay=_QUIET_SECONDS, leave=False, disable=disable)
