"""Files that record their columns' types: Parquet, Stata, SPSS and SAS."""

import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._extras import import_extra
from jaxsemi._files.labels import Labels, stored_codes, with_labels
from jaxsemi._files.missing import codes_by_column, warn_of_unmatched
from jaxsemi._files.spss_sas import read_spss_or_sas
from jaxsemi._files.stata import read_stata
from jaxsemi._types import STORED_CODES

KINDS = ("parquet", "stata", "sav", "por", "xport", "sas7bdat")


def _widened(column: pd.Series, untyped_numbers: bool) -> pd.Series:
    """Stata stores small numbers in a byte, and SPSS and SAS store whole ones as floats."""
    if column.dtype.kind == "f":
        whole = untyped_numbers and ((column % 1 == 0) & (column.abs() < 2**53)).all()
        return column.astype(np.int64 if whole else np.float64)
    return column.astype(np.int64) if column.dtype.kind in "iu" else column


def _tidy(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name).strip())


def _labelled(table: pd.DataFrame, labels: dict[str, Labels], missing_values: Any) -> pd.DataFrame:
    missing = codes_by_column(missing_values, list(table.columns))
    table = with_labels(table, labels, missing)
    warn_of_unmatched(missing)
    return table


def read_typed(
    path: Path, kind: str, encoding: str | None, sheet: str | None, missing_values: Any
) -> pd.DataFrame:
    if kind == "parquet":
        import_extra("pyarrow", "files", "Reading Parquet files")
        table = pd.read_parquet(path)
        table = table.reset_index(drop=table.index.names == [None]).rename(columns=_tidy)
        return table if missing_values is None else _labelled(table, {}, missing_values)
    if kind == "stata":
        table, labels = read_stata(path, encoding)
    else:
        table, labels = read_spss_or_sas(path, kind, encoding, sheet)
    for name in table.select_dtypes(exclude=["number", "datetime"]):
        table[name] = table[name].mask(table[name] == "")
    table, labels = table.rename(columns=_tidy), {_tidy(k): v for k, v in labels.items()}
    labelled = _labelled(table, labels, missing_values)
    found = pd.DataFrame({name: _widened(c, kind != "stata") for name, c in labelled.items()})
    if codes := stored_codes(table, found, labels):
        found.attrs[STORED_CODES] = codes
    return found
