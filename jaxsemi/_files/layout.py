"""Finding the header and the body among a file's rows."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import pandas as pd

from jaxsemi._errors import DataError, DataWarning, warn
from jaxsemi._files.text import NumericCell, Row

_LOOK_AHEAD = 200
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_QUALTRICS_IDS = re.compile(r"""\{\s*["']ImportId["']""")
_QUALTRICS_QUESTIONS = {"StartDate": "Start Date", "ResponseId": "Response ID"}


class Layout(NamedTuple):
    names: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]  # of each row
    first_is_unnamed: bool


def _trimmed(cell: str) -> str:
    return cell if isinstance(cell, NumericCell) else cell.strip().strip("\u200b")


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
        below = head[position + 1] if position + 1 < len(head) else []
        above_data = _filled(cells) > 0 and any(map(_NUMBER.fullmatch, below))
        labels = (blank == used[:1] and (len(used) > 2 or above_data)) or (
            blank == [len(cells)] and (len(used) > 3 or above_data)
        )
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


def _without_questions(header: list[str], body: list[Row]) -> list[Row]:
    """Qualtrics puts each question's wording under its name, and in text files its id too."""
    for position, (_, cells) in enumerate(body[:2]):
        if sum(bool(_QUALTRICS_IDS.match(cell)) for cell in cells) > _filled(cells) / 2:
            return body[position + 1 :]
    described = dict(zip(header, body[0][1], strict=False)) if body else {}
    return body[1:] if _QUALTRICS_QUESTIONS.items() & described.items() else body


def row_labels(layout: Layout) -> pd.Index | None:
    """An unnamed first column, as R and pandas write row names, if it can be that."""
    if not layout.first_is_unnamed or len(layout.names) < 2:
        return None
    labels = pd.Index(layout.columns[0], dtype=object, name=layout.names[0])
    whole = labels.str.fullmatch(r"-?(0|[1-9]\d{0,14})")
    if labels.is_unique and all(labels):
        return labels.astype("int64") if all(whole) else labels.map(str)
    warn(
        f"The first column has no name, and its values repeat or have gaps, so it was kept as "
        f"{layout.names[0]!r}. If it only labels rows, leave it out of a formula with a dot.",
        DataWarning,
    )
    return None


def header_and_columns(rows: list[Row], header_line: int | None, delimiter: str | None) -> Layout:
    stripped = ((line, list(map(_trimmed, cells))) for line, cells in rows)
    rows = [(line, cells) for line, cells in stripped if any(cells) and line >= (header_line or 0)]
    position = _find_header(rows) if header_line is None and rows else 0
    body = _without_questions(rows[position][1], rows[position + 1 :]) if rows else []
    if not body:
        raise DataError(
            "The file has no rows of data below a header. Check that it is the right file."
        )
    line, header = rows[position]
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
        and len({cells[0] for _, cells in body}) == len(body)
    ):
        header = ["", *header]  # R's write.table gives row labels no heading at all
        pointed = any("." in cell for _, cells in body for cell in cells)
        if delimiter == "," and _NUMBER.fullmatch(body[0][1][0]) and not pointed:
            warn(
                "Every row has one cell more than the header, so the first was read as the row's "
                "name. If the file has decimal commas instead, save it with semicolons.",
                DataWarning,
            )
    named = max(column for column, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < named or any(cells[len(header) :]):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header has {len(header)}. Look for a "
                "missing or stray delimiter, or for a decimal comma in a comma-separated file."
            )
        cells += [""] * (len(header) - len(cells))
    names: list[str] = []
    columns, first_is_unnamed = [], False
    for number, (name, column) in enumerate(
        zip(header, zip(*(cells for _, cells in body), strict=False), strict=False), 1
    ):
        if name or any(column):
            first_is_unnamed |= not names and name in ("", "Unnamed: 0")
            names.append(" ".join(unicodedata.normalize("NFC", name).split()) or f"column{number}")
            columns.append(column)
    return Layout(names, columns, [line for line, _ in body], first_is_unnamed)
