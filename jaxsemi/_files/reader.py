"""One reader for every kind of file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsemi._errors import DataError, require_choice, warn_unused
from jaxsemi._files import typed, workbook
from jaxsemi._files.cells import typed_columns
from jaxsemi._files.containers import TEXT_EXPANSION, unpacked
from jaxsemi._files.layout import header_and_columns, row_labels
from jaxsemi._files.missing import codes_by_column, warn_of_unmatched
from jaxsemi._files.text import decode, split
from jaxsemi._limits import check_memory


def _options_of(kind: str) -> set[str]:
    if kind in typed.KINDS:
        return {*["encoding"] * (kind not in ("parquet", "por")), *["sheet"] * (kind == "xport")}
    return {
        "decimal",
        "header_line",
        *(["sheet"] if kind in workbook.LIBRARIES else ["encoding", "delimiter"]),
    }


def read_with_lines(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    missing_values: Any = None,
) -> tuple[pd.DataFrame, pd.Index]:
    """The table of `read_table`, and where in the file each of its rows is."""
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    try:
        with unpacked(Path(path).expanduser()) as (file, kind):
            given = {
                "encoding": encoding,
                "delimiter": delimiter,
                "decimal": decimal,
                "sheet": sheet,
                "header_line": header_line,
            }
            idle = [name for name in given.keys() - _options_of(kind) if given[name] is not None]
            warn_unused(sorted(idle), f"on this kind of file ({kind})")
            if kind in typed.KINDS:
                table = typed.read_typed(file, kind, encoding, sheet, missing_values)
                return table, table.index
            what = f"the text of {Path(path).name} (Parquet needs far less)"
            check_memory(TEXT_EXPANSION * file.stat().st_size, what)
            if kind in workbook.LIBRARIES:
                rows, delimiter = workbook.workbook_rows(file, kind, sheet), None
            else:
                rows, delimiter = split(decode(file.read_bytes(), encoding), delimiter)
    except (DataError, ImportError, Warning, MemoryError):
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        if isinstance(error, OSError) and error.errno:
            raise DataError(
                f"Cannot read {str(path)!r}: {error.strerror}. Check the path."
            ) from error
        raise DataError(
            f"{str(path)!r} is damaged or of an unknown kind ({error}). Save it again as CSV."
        ) from error
    layout = header_and_columns(rows, header_line, delimiter)
    missing = codes_by_column(missing_values, layout.names)
    labels, lines = row_labels(layout), pd.Index(layout.lines, name="line")
    first = int(labels is not None)
    names = layout.names[first:]
    columns = typed_columns(names, layout.columns[first:], missing, decimal, delimiter)
    warn_of_unmatched(missing)
    table = pd.DataFrame(dict(enumerate(columns)), lines if labels is None else labels)
    return table.set_axis(names, axis=1), lines


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    missing_values: Any = None,
) -> pd.DataFrame:
    """Read a text, Excel, Stata, SPSS, SAS or Parquet file, compressed or not.

    The kind is told from the content, and each option is detected unless it is given. Rows of
    text and Excel files are labelled by their row names if they have any, as R writes them, and
    otherwise by their line numbers, so that later errors point to the right line.

    Args:
        encoding: Such as "cp1250". Text that is not Unicode is otherwise read as "cp1252".
        delimiter: One character, or "tab".
        decimal: "." or ",".
        sheet: The name of an Excel sheet, or of a table in a SAS transport file.
        header_line: The line that holds the column names, counting from 1.
        missing_values: Codes or labels that stand for no answer, as in `[99, -9, "Refused"]`,
            or a dict of them by column, in which "*" means every column.
    """
    return read_with_lines(
        path,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
        header_line=header_line,
        missing_values=missing_values,
    )[0]
