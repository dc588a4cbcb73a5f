"""The options that describe rows, such as weights and counts, and which rows a fit can use."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.table import as_numbers
from jaxsemi._errors import DataError, DataWarning, require_choice, warn
from jaxsemi._types import PerRow

_MOST_COUNTED = 10**9  # NumPy subsamples no more


@dataclass(frozen=True)
class RowOptions:
    weights: PerRow = None
    frequencies: PerRow = None
    trials: PerRow = None
    cluster: PerRow = None
    strata: PerRow = None
    nest: bool = False
    lonely_psu: str = "fail"
    missing: str = "drop"

    @property
    def per_row(self) -> dict[str, PerRow]:
        """The options that were given as a column's name, or as one value for each row."""
        names = "weights", "frequencies", "trials", "cluster", "strata"
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def usable_rows(gaps: Mapping[str, np.ndarray], rows: int, missing: str) -> np.ndarray:
    """Which rows are complete. The rest are counted in a warning, or refused."""
    require_choice("missing", missing, ("drop", "raise"))
    if not rows:
        raise DataError("The data have no rows. Check the filter or the file that produced them.")
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    if not gaps:
        return np.ones(rows, bool)
    incomplete = np.any(list(gaps.values()), axis=0)
    where = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
    found = f"{incomplete.sum():,} of {rows:,} rows have missing values, in {where}"
    if incomplete.all():
        raise DataError(f"No row is complete: {found}. Remove those columns from the model.")
    if missing == "raise":
        raise DataError(f"{found}. Fill them in, or pass missing='drop' to leave them out.")
    warn(f"{found}; they were dropped.", DataWarning)
    return ~incomplete


def has_weight(column: pd.Series) -> np.ndarray:
    weights = as_numbers(column)
    if (weights < 0).any():
        raise DataError(
            f"The weights {column.name!r} are negative in {(weights < 0).sum():,} rows. "
            "Weights must be zero or positive."
        )
    if not weights.any():
        raise DataError(f"The weights {column.name!r} are all zero. Give some rows weight.")
    if not weights.all():
        warn(f"{(weights == 0).sum():,} rows have weight zero and were left out.", DataWarning)
    return weights > 0


def whole_counts(column: pd.Series, remedy: str, most: Any = np.inf) -> np.ndarray:
    counts = as_numbers(column)
    if (wrong := (counts < 0) | (counts > most) | (abs(counts - counts.round()) > 1e-9)).any():
        raise DataError(
            f"Column {column.name!r} must hold counts, but {wrong.sum():,} of its values cannot "
            f"be, such as {counts[wrong][0]:g} in row {column.index[wrong.argmax()]}. {remedy}"
        )
    return counts.round()


def require_countable(counts: np.ndarray) -> None:
    if not 0 < counts.sum() < _MOST_COUNTED:
        raise DataError(
            f"The counts add up to {counts.sum():,.0f}, and must be from 1 to under "
            f"{_MOST_COUNTED:,}. If they scale a sample up to a population, use weights=."
        )


def left_out_rows(
    options: Mapping[str, pd.Series], kept: np.ndarray, labels: pd.Index
) -> pd.DataFrame | None:
    """The groups of the rows that were not kept, and how many rows each of them stands for."""
    if kept.all():
        return None
    rows = {name: column[~kept] for name, column in options.items()}
    copies = np.ones((~kept).sum())
    for name in rows.keys() & {"frequencies", "trials"}:
        counts = pd.to_numeric(rows[name].astype(object), errors="coerce").to_numpy(float)
        copies *= np.where(np.isfinite(counts), np.maximum(counts.round(), 0), 1)
    groups = {k: column.array for k, column in rows.items() if k in ("cluster", "strata", "group")}
    return pd.DataFrame({"copies": copies, **groups}, labels[~kept])
