"""Estimates as the text of a table's cells."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError

BELOW = {
    "std_error": "Standard errors in parentheses.",
    "interval": "{level} intervals in brackets.",
    "p_value": "",
}
_FEWEST_DECIMALS, _MOST_DECIMALS = 4, 8
_STAR_LEVELS = (0.1, 0.05, 0.01)


def number_format(rows: Iterable[pd.Series], digits: int | None) -> str:
    """For a whole column. By default the smallest error shows two digits."""
    if digits is not None:
        return f"z.{digits}f"
    numbers = np.abs([[0.0, 0.0], *([row["estimate"], row["std_error"]] for row in rows)])
    sizes = np.where(np.isfinite(numbers[:, 1]), numbers[:, 1], numbers[:, 0])
    decimals = 1 - int(np.floor(np.log10(sizes[sizes > 0].min(initial=1))))
    if decimals > _MOST_DECIMALS or np.nanmax(numbers[:, 0]) >= 1e9:
        return "z.3e"
    return f"z.{max(decimals, _FEWEST_DECIMALS)}f"


def star_levels(stars: Any) -> list[float]:
    """From one star to the most."""
    levels = (_STAR_LEVELS if stars else ()) if isinstance(stars, bool) else stars
    levels = [levels] if isinstance(levels, Real) else levels
    if not isinstance(levels, list | tuple) or not all(
        isinstance(p, Real) and 0 < float(p) < 1 for p in levels
    ):
        raise DataError(f"stars={stars!r} must be True, False, or levels such as (0.05, 0.01).")
    return sorted(set(map(float, levels)), reverse=True)


def cells(row: pd.Series | None, form: str, below: Sequence[str], levels: list[float]) -> list[str]:
    """An estimate, then what stands below it."""
    if row is None:
        return [""] * (1 + len(below))
    estimate, error, p = f"{row['estimate']:{form}}", row["std_error"], row.get("p_value", np.nan)
    if np.isnan(error):
        return [estimate, *[""] * len(below)]
    under = {
        "std_error": "(bounded)" if error == np.inf else f"({error:{form}})",
        "interval": f"[{row['lower']:{form}}, {row['upper']:{form}}]",
        "p_value": "" if np.isnan(p) else "p < 0.001" if p < 0.001 else f"p = {p:.3f}",
    }
    return [estimate + "*" * sum(p < level for level in levels), *(under[kind] for kind in below)]


def statistic_text(value: Any, digits: int | None) -> str:
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if value is None else str(value)
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return f"{value:z.{3 if digits is None else digits}f}"
