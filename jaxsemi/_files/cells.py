"""From columns of text to numbers, truth values and labels."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, DataWarning, warn, warn_of_case_variants
from jaxsemi._files.missing import Codes
from jaxsemi._files.text import NumericCell

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", ".", "#n/a", "<na>", "\\n", "#null!"}
# These could be labels, so they mark gaps only among numbers or answers.
_MISSING_VALUE = re.compile(r"none|nil|missing|[-?\u2013\u2014]+|\.[a-z.]|#[a-z/0]+[!?]")
_TRUTH = (
    {"yes": True, "no": False},
    {"true": True, "false": False},
    {"y": True, "n": False},
    {"t": True, "f": False},
)
_DECORATION = re.compile(
    r"^[$\u20ac\u00a3\u00a5]\s?|\s?[$\u20ac\u00a3\u00a5]$|(?<=\d)[\s'\u2019](?=\d{3})|(?<=^-)[$\u20ac\u00a3\u00a5]"
)
_STYLES = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?"
    )
    for mark, group in (".,", ",.")
}
_EXACT_DIGITS = 15


def _bare(cell: str) -> str:
    """A number without its currency sign, spacing or typographic minus."""
    cell = cell.lower().replace("\u2212", "-").removeprefix("'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return _DECORATION.sub("", cell).removesuffix("%").strip()


class _Column:
    def __init__(self, name: str, cells: Sequence[str], missing: Codes) -> None:
        self.name, self.missing = name, missing
        self.codes, self.labels = pd.factorize(np.array(cells, dtype=object))
        lowered = [label.lower() for label in self.labels]
        self.blank = np.array([missing.has_label(label) or label in _MISSING for label in lowered])
        self.gap = self.blank | [bool(_MISSING_VALUE.fullmatch(label)) for label in lowered]
        self.values = [label for label, gap in zip(lowered, self.gap, strict=True) if not gap]
        self.bare = [_bare(value) for value in self.values]
        self.marks = [
            mark for mark, style in _STYLES.items() if all(map(style.fullmatch, self.bare))
        ]
        self.punctuated = next((value for value in self.bare if "," in value or "." in value), None)

    def _expand(self, values: Any, missing: np.ndarray, dtype: Any) -> np.ndarray:
        if not missing.any():
            return np.array(values, dtype)[self.codes]
        full = np.full(len(missing), np.nan, object if dtype is object else float)
        full[~missing] = values
        return full[self.codes]

    def numbers(self, mark: str) -> np.ndarray | None:
        plain = [
            value.replace("," if mark == "." else ".", "").replace(",", ".") for value in self.bare
        ]
        values = np.array(
            [
                float(v) / (100 if raw.endswith("%") else 1)
                for v, raw in zip(plain, self.values, strict=True)
            ]
        )
        whole = all(value.lstrip("+-").isdigit() for value in plain) and (values % 1 == 0).all()
        if whole and max(map(len, plain), default=0) > _EXACT_DIGITS:
            return None  # identifiers, which floats would merge
        return self._expand(values, self.gap, np.int64 if whole else float)

    def text(self) -> np.ndarray:
        for truth in _TRUTH:
            if set(self.values) == set(truth):
                return self._expand([truth[value] for value in self.values], self.gap, bool)
        labels = pd.Series(
            [unicodedata.normalize("NFC", str(label)) for label in self.labels[~self.blank]],
            dtype=object,
        )
        warn_of_case_variants(self.name, labels)
        return self._expand(labels.to_numpy(), self.blank, object)


def _decimal_mark(
    column: _Column, evidence: set[str], delimiter: str | None, has_fractions: bool
) -> str:
    """For a column such as 1,234 or 1.234, which other columns' marks may settle.

    Between commas, "1,5" is as likely to be a list of answers, and says little of 1.234.
    """
    has_comma = any("," in value for value in column.bare)
    if len(evidence) == 1 and (has_comma or delimiter == ";" or evidence == {"."}):
        return next(iter(evidence))
    if delimiter == ";" or (has_comma and (evidence or not has_fractions)):
        raise DataError(
            f"Column {column.name!r} holds {column.punctuated!r}, which could have a "
            "decimal mark or a thousands separator. Give the decimal mark, '.' or ','."
        )
    mark = "," if evidence == {","} and delimiter not in (",", None) else "."
    if evidence == {","} or has_comma:
        warn(
            f"Column {column.name!r} holds {column.punctuated!r}, which was read with {mark!r} as "
            "the decimal mark. If that is wrong, give the decimal mark.",
            DataWarning,
        )
    return mark


def _stored_numbers(cells: Sequence[str]) -> np.ndarray:
    return np.array([float(cell) if isinstance(cell, NumericCell) else np.nan for cell in cells])


def _merged(parsed: np.ndarray, stored: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    """A workbook's numbers, with those that it holds as text between them."""
    values = np.where(np.isnan(stored), parsed, stored)
    if not ((values % 1 == 0) & (np.abs(values) < 2.0**63)).all():
        return values
    exact = (isinstance(cell, NumericCell) and cell.lstrip("-").isdigit() for cell in cells)
    return np.array([int(c if e else v) for c, e, v in zip(cells, exact, values, strict=True)])


def typed_columns(
    names: list[str],
    cells: list[tuple[str, ...]],
    missing: Mapping[str, Codes],
    decimal: str | None,
    delimiter: str | None,
) -> list[np.ndarray]:
    """A column is numeric only if all of it is. A workbook has no `delimiter`."""
    stored = [_stored_numbers(own) if delimiter is None else np.empty(0) for own in cells]
    has_fractions = any((numbers % 1 > 0).any() for numbers in stored)
    texts = [
        own if delimiter else ["" if isinstance(cell, NumericCell) else cell for cell in own]
        for own in cells
    ]
    columns = [_Column(name, own, missing[name]) for name, own in zip(names, texts, strict=True)]
    evidence = {column.marks[0] for column in columns if len(column.marks) == 1}
    typed = []
    for column, numbers, own in zip(columns, stored, cells, strict=True):
        marks = [mark for mark in column.marks if decimal in (None, mark)]
        if len(marks) == 2 and column.punctuated:
            marks = [_decimal_mark(column, evidence, delimiter, has_fractions)]
        values = column.numbers(marks[0]) if marks else None
        if values is None:
            whole = column if delimiter else _Column(column.name, own, column.missing)
            typed.append(whole.text())
            continue
        values = values if delimiter else _merged(values, numbers, own)
        declared = column.missing.among(values)
        typed.append(np.where(declared, np.nan, values) if declared.any() else values)
    return typed
