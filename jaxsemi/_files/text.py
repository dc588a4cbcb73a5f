"""From the bytes of a delimited file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

from jaxsemi._errors import DataError, DataWarning, warn

Row = tuple[int, list[str]]
"""A line number and the cells on it."""


class NumericCell(str):
    """A workbook's number. Its text is Python's, so no decimal mark of the file applies to it."""


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;,|"
_SNIFFED_LINES = 200


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(raw: bytes, encoding: str | None) -> str:
    chosen = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError as error:
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        # Accents that do decode show a UTF-8 file with a damaged byte, not another code page.
        lenient = raw.decode(errors="replace")
        damaged = lenient.count("\ufffd") <= 2 and not lenient.replace("\ufffd", "").isascii()
        if chosen or damaged:
            raise DataError(
                f"Line {line} is not {chosen or 'UTF-8'} text. Correct it, or give the encoding."
            ) from error
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                f"The file is not UTF-8 (see line {line}), so it was read as Windows-1252. "
                "Numbers are unaffected; if accents look wrong, give the file's encoding.",
                DataWarning,
            )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} holds a NUL byte, so the file is damaged or not a table. Use CSV, TSV, "
            "Excel, Stata, SPSS, SAS or Parquet."
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _sniff(text: str) -> str:
    """The delimiter that splits the most lines into one and the same number of cells."""

    def agreement(delimiter: str) -> int:
        try:
            rows = list(islice(_reader(text[:1_000_000], delimiter), _SNIFFED_LINES))
        except csv.Error:
            return 0
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    return best if 2 * agreement(best) >= agreement(" ") else " "


def split(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter that was used."""
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):  # as Excel writes and reads it
        text, delimiter = "\n" + text[declared.end() :], delimiter or declared[1]
    delimiter = {None: None, "tab": "\t", "\\t": "\t"}.get(delimiter, delimiter) or _sniff(text)
    if len(delimiter) != 1:
        raise DataError(f"The delimiter {delimiter!r} must be a single character, or 'tab'.")
    rows: list[Row] = []
    reader, line = _reader(text, delimiter), 1
    # The second row of a Qualtrics export holds questions, with any number of lines and commas.
    prose = [1] if "ImportId" in text[:1_000_000] else []
    try:
        for cells in reader:
            if (
                reader.line_num > line
                and len(rows) not in prose
                and sum(cell.count(delimiter) for cell in cells) >= 2 * max(len(cells), 2)
            ):
                raise csv.Error("a quoted cell swallows the lines after it")
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} cannot be read: {error}. Look for a stray quotation mark."
        ) from error
    return rows, delimiter
