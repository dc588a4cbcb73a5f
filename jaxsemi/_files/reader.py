"""One reader for every kind of file."""

import os
import unicodedata
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsemi._errors import DataError, DataWarning, quoted, require_choice, suggestion, warn
from jaxsemi._extras import import_extra
from jaxsemi._files.cells import typed_columns
from jaxsemi._files.layout import header_and_columns
from jaxsemi._files.text import Row, decode, split
from jaxsemi._limits import check_memory

_TEXT_EXPANSION = 25  # bytes of memory per byte of text, measured


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else str(value)


def _excel_rows(path: Path, engine: str, sheet: str | None) -> list[Row]:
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


def _stata(path: Path) -> pd.DataFrame:
    """Value labels become categories only where every value has one, and is thus no quantity."""
    table = pd.read_stata(path, convert_categoricals=False)
    for name in table.select_dtypes("number"):
        if table[name].nunique() <= 50:
            try:
                labelled = pd.read_stata(path, columns=[name])[name]
            except ValueError:  # two values share a label
                continue
            if isinstance(labelled.dtype, pd.CategoricalDtype) and all(
                isinstance(c, str) for c in labelled.cat.categories
            ):
                table[name] = labelled
    return table.replace(
        {
            name: {"": None}
            for name in table.select_dtypes(exclude=["number", "category", "datetime"])
        }
    )


def _typed_file(path: Path, start: bytes) -> pd.DataFrame | None:
    if start.startswith(b"PAR1"):
        import_extra("pyarrow", "files", "Reading Parquet files")
        table = pd.read_parquet(path)
        return table.reset_index(drop=table.index.names == [None])
    if start.startswith(b"<stata_dta>") or (path.suffix.lower() == ".dta" and b"\0" in start):
        return _stata(path)
    return None


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file, whose kind is told from its content.

    Each option is detected unless it is given. Rows of text and Excel files are labelled by
    their line numbers, so that later errors point to the right line.

    Args:
        encoding: Such as "cp1250". A file that is not Unicode is otherwise read as "cp1252".
        delimiter: One character, or "tab".
        decimal: "." or ",".
        sheet: The name of an Excel sheet.
        header_line: The line that holds the column names, counting from 1.
    """
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            start = stream.read(16)
            engine = (
                "openpyxl"
                if start.startswith(b"PK\x03\x04")
                else "xlrd"
                if start.startswith(b"\xd0\xcf\x11\xe0")
                else None
            )
            table = _typed_file(file, start)
            if table is not None:
                return table.rename(
                    columns=lambda name: unicodedata.normalize("NFC", str(name).strip())
                )
            check_memory(
                _TEXT_EXPANSION * file.stat().st_size,
                f"the text of {file.name} (Parquet needs far less)",
            )
            if engine:
                rows, delimiter = _excel_rows(file, engine, sheet), None
            else:
                rows, delimiter = split(decode(start + stream.read(), encoding), delimiter)
    except OSError as error:
        raise DataError(
            f"Cannot read {str(path)!r}: {error.strerror or error}. Check the path."
        ) from error
    except (DataError, ImportError, Warning, MemoryError):
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise DataError(
            f"{str(path)!r} is damaged or of an unknown kind ({error}). Save it again as CSV."
        ) from error
    names, cells, lines = header_and_columns(rows, header_line)
    columns = typed_columns(names, cells, decimal, delimiter)
    return pd.DataFrame(dict(enumerate(columns)), pd.Index(lines, name="line")).set_axis(
        names, axis=1
    )
