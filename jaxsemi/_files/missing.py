"""Codes that the user declares missing, such as 99 or "Refused"."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, DataWarning, quoted, suggestion, warn

EVERY_COLUMN = "*"


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().casefold().replace("\u2212", "-")


@dataclass(frozen=True)
class Codes:
    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()
    unmatched: dict[str, str] = field(default_factory=dict)  # labels as given, until they are met

    @classmethod
    def of(cls, codes: Iterable[Any]) -> "Codes":
        numbers, words = [], {}
        for code in codes:
            if not isinstance(code, str | Real):
                raise DataError(
                    f"missing_values= holds {code!r}. Give numbers or labels, as in [99, -9], or "
                    "a dict of them by column, as in {'educ': [98, 99]}."
                )
            try:
                numbers.append(float(_folded(code) if isinstance(code, str) else code))
            except ValueError:
                words[_folded(str(code))] = str(code)
        whole = (f"{number:.0f}" for number in numbers if number % 1 == 0)
        return cls(tuple(numbers), frozenset({*words, *whole}), words)

    def has_label(self, label: Any) -> bool:
        if not (self.words and isinstance(label, str)):
            return False
        self.unmatched.pop(folded := _folded(label), None)
        return folded in self.words

    def among(self, values: np.ndarray) -> np.ndarray:
        """Which numbers are codes, in the precision that they were stored in."""
        codes = np.array(self.numbers, values.dtype if values.dtype.kind == "f" else np.float64)
        return np.isin(values, codes)

    def cleared(self, column: pd.Series) -> pd.Series:
        """A column of any type, with its codes made missing."""
        if not (self.numbers or self.words) or column.dtype.kind in "bmM":
            return column
        if column.dtype.kind in "iuf":
            stored = (
                np.float32 if column.dtype.itemsize == 4 and column.dtype.kind == "f" else float
            )
            return column.mask(self.among(column.to_numpy(stored, na_value=np.nan)))
        found = column.map(
            lambda v: self.has_label(v) or (isinstance(v, Real) and v in self.numbers)
        )
        return column.mask(found.to_numpy(bool, na_value=False))


def _in_its_case(name: Any, names: Collection[str]) -> Any:
    alike = [known for known in names if known.lower() == str(name).lower()]
    return alike[0] if len(alike) == 1 else name


def warn_of_unmatched(missing: Mapping[str, Codes]) -> None:
    """Once every column has been read."""
    met = {word for codes in missing.values() for word in codes.words - codes.unmatched.keys()}
    given = {word: label for codes in missing.values() for word, label in codes.unmatched.items()}
    if labels := [label for word, label in given.items() if word not in met]:
        warn(
            f"missing_values= has {quoted(labels)}, which matches no label in the file. Check its "
            "spelling, and the file's encoding.",
            DataWarning,
        )


def codes_by_column(missing_values: Any, names: Collection[str]) -> dict[str, Codes]:
    def listed(codes: Any) -> list[Any]:
        several = isinstance(codes, Iterable) and not isinstance(codes, str)
        return list(codes) if several else [] if codes is None else [codes]

    given = (
        missing_values if isinstance(missing_values, Mapping) else {EVERY_COLUMN: missing_values}
    )
    given = {_in_its_case(name, names): codes for name, codes in given.items()}
    for name in given:
        if name != EVERY_COLUMN and name not in names:
            raise DataError(
                f"missing_values= names {name!r}, which is no column of the file. "
                f"{suggestion(str(name), names)}"
            )
    shared = listed(given.get(EVERY_COLUMN))
    return {name: Codes.of([*shared, *listed(given.get(name))]) for name in names}
