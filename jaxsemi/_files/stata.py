"""Stata's files, whose text has no stated encoding before Stata 14."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, DataWarning, warn, warn_unused
from jaxsemi._files.labels import Labels

_FIRST_IN_UNICODE = 118  # the format of Stata 14
# NumPy's unit for each kind of date, and how many of them a step is. A year (%ty) is a number.
_DATES = {"tc": ("ms", 1), "td": ("D", 1), "d": ("D", 1), "tm": ("M", 1), "tq": ("M", 3)}
_DATES |= {"th": ("M", 6), "tw": ("D", 7)}
_IN_A_YEAR = {"ms": 31_556_952_000, "D": 365.2425, "M": 12}


def warn_of_dates(name: str) -> None:
    warn(
        f"Column {name!r} is formatted as a date, but holds values that are none, such as a code "
        "for no answer. It was kept as the file's numbers.",
        DataWarning,
    )


def _as_dates(column: pd.Series, kind: str) -> pd.Series:
    (unit, step), values = _DATES[kind], column.to_numpy(np.float64)
    years = 1960 + values * step / _IN_A_YEAR[unit]
    if ((years < 1) | (years > 9999)).any():
        warn_of_dates(str(column.name))
        return column
    whole, start = np.nan_to_num(values).astype(np.int64), np.datetime64("1960", "Y")
    if kind == "tw":  # each year has 52 weeks, of which the last is longer
        start, whole = start + whole // 52, whole % 52
    dates = (start + (whole * step).astype(f"m8[{unit}]")).astype(
        "M8[ms]" if kind == "tc" else "M8[s]"
    )
    return pd.Series(dates, column.index).mask(np.isnan(values))


def _guessed_encoding(raw: bytes) -> str:
    try:
        raw.decode()
    except UnicodeDecodeError:
        # Accents stand alone among plain letters. Cyrillic letters come in runs.
        runs = [len(run) for run in re.findall(rb"[\xc0-\xff]+", raw)]
        guess = "cp1251" if sum(n for n in runs if n > 2) > sum(runs) / 2 else "cp1252"
        warn(
            f"Files from before Stata 14 do not state their encoding, and this one was read as "
            f"Windows-{guess[2:]}. If its labels look wrong, give the encoding.",
            DataWarning,
        )
        return guess
    return "utf-8"


def _decoded(
    table: pd.DataFrame, labels: dict[str, Labels], encoding: str | None
) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """pandas reads such files as Latin-1, which keeps every byte."""
    columns = list(table.select_dtypes(exclude=["number", "datetime"]))
    found = {*table.columns, *(text for own in labels.values() for text in own.values())}
    found.update(text for name in columns for text in table[name].unique())
    raw = {t: t.encode("latin-1") for t in found if isinstance(t, str) and not t.isascii()}
    chosen = encoding or _guessed_encoding(b" ".join(raw.values()))
    try:
        texts = {text: data.decode(chosen, "replace") for text, data in raw.items()}
    except LookupError as error:
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from error

    def decode(text: Any) -> Any:
        return texts.get(text, text)

    table = table.assign(**{name: table[name].map(decode) for name in columns if texts})
    labels = {decode(k): {code: decode(t) for code, t in own.items()} for k, own in labels.items()}
    return table.rename(columns=decode), labels


def read_stata(path: Path, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Labels]]:
    with pd.read_stata(
        path, convert_categoricals=False, convert_dates=False, iterator=True
    ) as file:
        table, sets = file.read(), file.value_labels()
        # pandas has no public record of the version, or of each column's format and set of labels.
        version, formats, used = file._format_version, file._fmtlist, file._lbllist
    labels = {name: sets[s] for name, s in zip(table.columns, used, strict=True) if s in sets}
    for name, shown in zip(table.columns, formats, strict=True):
        if (date := re.match(r"%-?(t[cdwmqh]|d)", shown)) and table[name].dtype.kind in "iuf":
            table[name] = _as_dates(table[name], date[1])
    if version < _FIRST_IN_UNICODE:
        return _decoded(table, labels, encoding)
    warn_unused(["encoding"] * bool(encoding), "on a file of Stata 14 or later, which is UTF-8")
    return table, labels
