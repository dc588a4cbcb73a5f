"""From an Excel workbook to rows of cells."""

from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsemi._errors import DataError, DataWarning, quoted, suggestion, warn
from jaxsemi._extras import import_extra
from jaxsemi._files.text import NumericCell, Row

LIBRARIES = {"xlsx": "openpyxl", "xls": "xlrd"}


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    return NumericCell(value) if isinstance(value, Real) and type(value) is not bool else str(value)


def workbook_rows(path: Path, kind: str, sheet: str | None) -> list[Row]:
    engine = LIBRARIES[kind]
    import_extra(engine, "files", "Reading Excel files")
    with path.open("rb") as file:
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, engine=engine, keep_default_na=False
        )
    if sheet is not None and sheet not in sheets:
        raise DataError(f"The workbook has no sheet {sheet!r}. {suggestion(str(sheet), sheets)}")
    if sheet is None:
        filled = [name for name, cells in sheets.items() if not cells.empty]
        sheet = max(sheets, key=lambda name: sheets[name].size)
        if len(filled) > 1:
            warn(
                f"Of the sheets {quoted(filled)}, the largest, {sheet!r}, was read. Name a sheet "
                "to choose.",
                DataWarning,
            )
    return [(line, list(map(_cell, row))) for line, row in enumerate(sheets[sheet].to_numpy(), 1)]
