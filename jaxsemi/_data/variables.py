"""A formula's variables: each typed once at the fit, and new rows brought to that type."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsemi._data.table import as_numbers, gaps_of, is_text
from jaxsemi._errors import DataError, quoted
from jaxsemi._limits import check_levels

Kind = Literal["real", "whole", "truth", "label"]

STORAGE: dict[Kind, Any] = {"real": np.float64, "whole": np.int64, "truth": np.bool_}
_MOST_NUMERIC_LABELS = 10
_NUMBER = re.compile(r"\W{0,3}\d[\d\s.,']*([eE][-+]?\d+)?\W{0,2}")


@dataclass(frozen=True)
class Variable:
    kind: Kind
    dtype: Any  # in the fitted frame
    levels: list[Any] | None = None  # those fitted, for labels and for numbers under C()

    def conform(self, column: pd.Series) -> pd.Series:
        """A column of new data, as the fitted one was stored."""
        if gaps_of(column).any():
            return _with_gaps(self.conform(column.dropna()), column)
        if self.levels is None:
            return pd.Series(as_numbers(column), column.index, name=column.name, copy=False)
        if all(isinstance(level, str) for level in self.levels):
            column = column.astype(str)
        codes = positions_among(self.levels, column)
        if (codes < 0).any():
            raise unseen_categories(f"Column {column.name!r}", column[codes < 0], self.levels)
        levels = pd.Series(self.levels, dtype=self.dtype)
        return levels.take(codes).set_axis(column.index).rename(column.name)


def _with_gaps(present: pd.Series, column: pd.Series) -> pd.Series:
    """What became of a column's values, with its gaps between them again."""
    present = present if is_text(present) else present.astype(np.float64)
    placed = present.set_axis(np.flatnonzero(column.notna()))
    return placed.reindex(range(len(column))).set_axis(column.index)


def positions_among(levels: list[Any], values: Any) -> np.ndarray:
    """Each value's position, or -1. True, 1 and 1.0 are the same level."""
    codes, found = pd.factorize(values)
    position = {level: number for number, level in enumerate(levels)}
    return np.array([*(position.get(value, -1) for value in found), -1])[codes]


def unseen_categories(what: str, values: pd.Series, levels: list[Any]) -> DataError:
    return DataError(
        f"{what} has categories that the fit never saw: {quoted(values.unique())}. "
        f"Recode them to one of {quoted(levels)}, or drop those rows."
    )


def levels_of(name: str, values: pd.Series) -> list[Any]:
    """The categories that occur: in their own order if they have one, or else sorted."""
    distinct = values.unique()
    if isinstance(values.dtype, pd.StringDtype):  # the usual case, for which pandas is slow
        check_levels(name, len(distinct))
        return sorted(label for label in distinct if isinstance(label, str))
    seen = pd.Categorical(distinct)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    found = (seen.remove_unused_categories() if declared else seen).categories
    check_levels(name, len(found))
    return list(found)


def widened(column: pd.Series) -> tuple[Kind, pd.Series]:
    """A copy of a column in the widest storage of its kind, so nothing overflows."""
    if gaps_of(column).any():
        kind, present = widened(column.dropna())
        return "label" if kind == "label" else "real", _with_gaps(present, column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "label", column.copy()
    if column.dtype == object:
        if len(column) and isinstance(column.iloc[0], list | dict | set | np.ndarray):
            raise DataError(
                f"Column {column.name!r} holds lists or records. Give each of their parts a "
                "column of its own, or leave it out of the formula."
            )
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) in ("decimal", "mixed-integer-float"):
            column = column.astype(np.float64)
    if column.dtype.kind in "mMc":
        return "label", column.copy()
    kind = "real"
    if column.dtype.kind == "b":
        kind = "truth"
    elif column.dtype.kind == "i" or (column.dtype.kind == "u" and column.max() < 2**63):
        kind = "whole"
    elif is_text(column):
        return "label", column.astype(str).copy()
    values = column.to_numpy(STORAGE[kind], copy=True)
    return kind, pd.Series(values, column.index, name=column.name, copy=False)


def typed(column: pd.Series, *, under_c: bool, is_category: bool) -> tuple[Variable, pd.Series]:
    """A regressor's variable and its column. `under_c` if C() reads it, in any expression."""
    name, plain_numbers = str(column.name), column.dtype == np.float64 and not under_c
    kind: Kind = "real"
    if not plain_numbers:  # which are copied below, as they are checked
        kind, column = widened(column)
    if column.dtype.kind in "mMc":
        raise DataError(
            f"Column {name!r} holds {column.dtype} values. Convert it to plain numbers, "
            "such as days since a fixed date."
        )
    if not under_c and kind == "label" and not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_numbers_as_text(column.dropna())
    elif not under_c and kind != "label":
        column = Variable(kind, np.float64).conform(column)
    levels = levels_of(name, column) if kind == "label" or is_category else None
    if levels is not None and len(levels) == 1 and not under_c and not column.hasnans:
        raise DataError(f"Column {name!r} is constant. Remove it from the formula.")
    return Variable(kind, column.dtype, levels), column


def _refuse_numbers_as_text(column: pd.Series) -> None:
    if not any(map(_NUMBER.fullmatch, column.unique())):
        return
    counts = column.value_counts()
    labels = counts.index.to_series()
    numeric = labels.str.fullmatch(_NUMBER.pattern).to_numpy(bool)
    mixed = 0 < numeric.sum() < len(labels) and counts[numeric].sum() >= len(column) / 2
    if not mixed and numeric.sum() <= _MOST_NUMERIC_LABELS:
        return
    stray = (
        labels[~numeric] if not numeric.all() else labels[pd.to_numeric(labels, "coerce").isna()]
    )
    cause = "they are stored as text"
    if len(stray):
        row = column.index[column.isin(stray).to_numpy().argmax()]
        cause = f"it also holds {quoted(stray, 3)} (first in row {row})"
    raise DataError(
        f"Column {column.name!r} looks like numbers, but {cause}. Make it numeric, with such "
        f"values corrected or missing, or write C({column.name}) if these are categories."
    )
