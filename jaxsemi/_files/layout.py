"""Finding the header and the body among a file's rows."""

import re
import unicodedata
from collections import Counter

from jaxsemi._errors import DataError, DataWarning, warn
from jaxsemi._files.text import Row

_LOOK_AHEAD = 200
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _find_header(rows: list[Row]) -> int:
    """The first row that names every column in use; titles above it name fewer."""
    head = [cells for _, cells in rows[:_LOOK_AHEAD]]
    uses = Counter(column for cells in head for column, cell in enumerate(cells) if cell)
    used = sorted(column for column, count in uses.items() if count >= max(2, len(head) / 4))
    for position, cells in enumerate(head):
        blank = [column for column in used if column >= len(cells) or not cells[column]]
        # R and pandas leave the column of row labels unnamed, or the header one cell short.
        labels = len(used) > 2 and (blank == used[:1] or (blank == [len(cells)] and len(used) > 3))
        if not cells[0].startswith("# ") and (len(blank) <= len(used) / 5 or labels):
            return position
    return 0


def _without_footer(body: list[Row], width: int) -> list[Row]:
    def is_footer(cells: list[str]) -> bool:
        first = next(cell for cell in cells if cell)
        note = (
            _filled(cells) == 1 < width
            and not _NUMBER.fullmatch(first)
            and (" " in first or len(cells) < width)
        )
        return note or (
            bool(_TOTAL.fullmatch(first)) and sum(first in other for _, other in body) == 1
        )

    end = len(body)
    while end > 1 and is_footer(body[end - 1][1]):
        end -= 1
    if end < len(body):
        line, cells = body[end]
        warn(
            f"The file from line {line} on ({next(c for c in cells if c)!r}) is a note or a "
            "total, and was left out.",
            DataWarning,
        )
    return body[:end]


def header_and_columns(
    rows: list[Row], header_line: int | None
) -> tuple[list[str], list[tuple[str, ...]], list[int]]:
    """The names, each column's cells, and each row's line number."""
    stripped = ((line, [cell.strip().strip("\u200b") for cell in cells]) for line, cells in rows)
    rows = [(line, cells) for line, cells in stripped if any(cells) and line >= (header_line or 0)]
    position = _find_header(rows) if header_line is None and rows else 0
    if len(rows) < position + 2:
        raise DataError(
            "The file has no rows of data below a header. Check that it is the right file."
        )
    (line, header), body = rows[position], rows[position + 1 :]
    if (
        header_line is None
        and sum(bool(_NUMBER.fullmatch(cell)) for cell in header) > _filled(header) / 2
    ):
        raise DataError(
            f"Line {line} holds numbers, not column names. Add a header, or give the header's line."
        )
    if repeats := [line for line, cells in body if cells == header]:
        warn(
            f"The header is repeated on {len(repeats)} line(s), first line {repeats[0]}; those "
            "were left out.",
            DataWarning,
        )
    body = _without_footer([(line, cells) for line, cells in body if cells != header], len(header))
    if (
        body
        and all(len(cells) == len(header) + 1 for _, cells in body)
        and any(cells[-1] for _, cells in body)
    ):
        header = ["", *header]  # R's write.table gives row labels no heading at all
    named = max(column for column, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < named or any(cells[len(header) :]):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header has {len(header)}. Look for a "
                "missing or stray delimiter, or for a decimal comma in a comma-separated file."
            )
        cells += [""] * (len(header) - len(cells))
    names, columns = [], []
    for number, (name, column) in enumerate(
        zip(header, zip(*(cells for _, cells in body), strict=False), strict=False), 1
    ):
        if name or any(column):
            names.append(" ".join(unicodedata.normalize("NFC", name).split()) or f"column{number}")
            columns.append(column)
    return names, columns, [line for line, _ in body]
