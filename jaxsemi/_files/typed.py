"""Files that record their columns' types: Parquet, Stata, SPSS and SAS."""

import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._extras import import_extra
from jaxsemi._files.labels import Labels, with_labels
from jaxsemi._files.missing import codes_by_column
from jaxsemi._limits import check_memory

KINDS = ("parquet", "stata", "sav", "por", "xport", "sas7bdat")


def _stata(path: Path) -> tuple[pd.DataFrame, dict[str, Labels]]:
    with pd.read_stata(path, convert_categoricals=False, iterator=True) as reader:
        table, sets = reader.read(), reader.value_labels()
        # pandas has no public record of which column uses which set of labels.
        used = dict(zip(table.columns, reader._lbllist, strict=True))
    return table, {name: sets[chosen] for name, chosen in used.items() if chosen in sets}


def _sas_formats(path: Path, readstat: Any) -> dict[str, Labels]:
    """SAS keeps value labels in a catalogue beside the data."""
    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            return readstat.read_sas7bcat(str(catalogue))[1].value_labels
    return {}


def _spss_or_sas(
    path: Path, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """Values that the file itself declares missing come back as NaN."""
    readstat = import_extra("pyreadstat", "files", "Reading SPSS and SAS files")
    read = getattr(readstat, f"read_{kind}")
    options = {"encoding": encoding} if encoding and kind != "por" else {}
    size = read(str(path), metadataonly=True, **options)[1]
    check_memory(32 * (size.number_rows or 0) * size.number_columns, path.name)
    table, about = read(str(path), **options)
    sets = about.value_labels if kind in ("sav", "por") else _sas_formats(path, readstat)
    return table, {name: sets[s] for name, s in about.variable_to_label.items() if s in sets}


def _widened(column: pd.Series, untyped_numbers: bool) -> pd.Series:
    """Stata stores small numbers in a byte, and SPSS and SAS store whole ones as floats."""
    if column.dtype.kind == "f":
        whole = untyped_numbers and ((column % 1 == 0) & (column.abs() < 2**53)).all()
        return column.astype(np.int64 if whole else np.float64)
    return column.astype(np.int64) if column.dtype.kind in "iu" else column


def _tidy(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name).strip())


def read_typed(path: Path, kind: str, encoding: str | None, missing_values: Any) -> pd.DataFrame:
    if kind == "parquet":
        import_extra("pyarrow", "files", "Reading Parquet files")
        table = pd.read_parquet(path)
        table = table.reset_index(drop=table.index.names == [None]).rename(columns=_tidy)
        missing = codes_by_column(missing_values, list(table.columns))
        return table if missing_values is None else with_labels(table, {}, missing)
    table, labels = _stata(path) if kind == "stata" else _spss_or_sas(path, kind, encoding)
    for name in table.select_dtypes(exclude=["number", "datetime"]):
        table[name] = table[name].mask(table[name] == "")
    table, labels = table.rename(columns=_tidy), {_tidy(k): v for k, v in labels.items()}
    table = with_labels(table, labels, codes_by_column(missing_values, list(table.columns)))
    return pd.DataFrame({name: _widened(c, kind != "stata") for name, c in table.items()})
