"""The kinds of record in a stored result, and the class that holds each today.

`records.csv` is the one link between the two. A record's name never changes, so a class that is
moved or renamed needs only its row changed.
"""

import csv
from functools import cache
from importlib import import_module
from importlib.resources import files

_ROWS = list(csv.reader(files(__package__).joinpath("records.csv").read_text().splitlines()))[1:]
RECORDS = {f"jaxsemi.{home}": record for record, home, _ in _ROWS}
_HOMES = {name: f"jaxsemi.{row[1]}" for row in _ROWS for name in row[::2] if name}


def record_of(kind: type) -> str:
    return RECORDS[f"{kind.__module__}.{kind.__qualname__}"]


@cache
def class_of(record: str) -> type:
    """`record` may also be a class's name in formats 1 to 6."""
    module, _, name = _HOMES[record].rpartition(".")
    return getattr(import_module(module), name)
