"""Limits on the size of a problem, checked before anything large is built."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from jaxsemi._errors import DataError

MAX_ROWS = 50_000_000
MAX_COLUMNS = 1_000
MAX_LEVELS = 500
MAX_ESTIMATES = 2_000  # in one table of margins, whose covariance is held too
# Measured on the single-index models, whose fits are the largest.
_BYTES_PER_ROW = 500
_BYTES_PER_CELL = 56


def check_levels(name: str, levels: int) -> None:
    if levels > MAX_LEVELS:
        raise DataError(
            f"Column {name!r} has {levels:,} categories; the limit is {MAX_LEVELS}. Merge rare "
            "ones, or if it identifies people or groups, pass it as cluster= or group= instead."
        )


def check_estimates(count: int, source: str) -> None:
    if count > MAX_ESTIMATES:
        raise DataError(
            f"{source} would give {count:,} rows of estimates; the limit is {MAX_ESTIMATES:,}. "
            "Ask for fewer values, groups or variables at a time."
        )


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise DataError(
            f"The data have {rows:,} rows; the limit is {MAX_ROWS:,} in one process. Fit a "
            "random sample, or spread the rows over several hosts with device=mesh."
        )
    if columns > MAX_COLUMNS:
        raise DataError(
            f"The formula expands to about {columns:,} columns; the limit is {MAX_COLUMNS:,}. "
            "Drop interactions or merge categories."
        )
    check_memory(rows * (_BYTES_PER_ROW + _BYTES_PER_CELL * columns), f"{rows:,} rows")


def check_memory(needed: float, what: str) -> None:
    if needed > 2**27 and needed > (limit := _memory_limit()):
        raise DataError(
            f"Working on {what} needs about {needed / 1e9:.1f} GB of memory, and this process may "
            f"use {limit / 1e9:.1f} GB. Fit a random sample, use fewer columns, or spread the "
            "rows over several hosts with device=mesh."
        )


def _memory_limit() -> float:
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space > 0:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[0])
                address_space -= pages * os.sysconf("SC_PAGE_SIZE")
            limits.append(max(address_space, 0))
    for container in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", container).read_text()))
    return min(limits)
