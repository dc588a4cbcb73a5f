"""The kinds of record in a stored result, and the class that holds each today.

`records.csv` is the one link between the two. A record's name never changes, so a class that is
moved or renamed needs only its row changed. A class in an estimator's own file needs no row until
then: its record is the estimator's name and its own in words, as in "ordered: ordered result".
"""

import csv
import re
from functools import cache
from importlib import import_module
from importlib.resources import files

from jaxsemi._estimators import ESTIMATORS

_ROWS = list(csv.reader(files(__package__).joinpath("records.csv").read_text().splitlines()))[1:]
RECORDS = {f"jaxsemi.{home}": record for record, home, _ in _ROWS if home}
_HOMES = {record: f"jaxsemi.{home}" for record, home, _ in _ROWS if home}
FORMERLY = {name: record for record, _, name in _ROWS if name}  # formats 1 to 6 named classes


def record_of(kind: type) -> str:
    if record := RECORDS.get(f"{kind.__module__}.{kind.__qualname__}"):
        return record
    owners = {f"jaxsemi._models.{entry.module}": name for name, entry in ESTIMATORS.items()}
    return f"{owners[kind.__module__]}:" + re.sub("(?=[A-Z])", " ", kind.__qualname__).lower()


@cache
def class_of(record: str) -> type:
    if record in _HOMES:
        module, _, name = _HOMES[record].rpartition(".")
    else:
        owner, words = record.split(":")
        module, name = f"jaxsemi._models.{ESTIMATORS[owner].module}", words.title().replace(" ", "")
    return getattr(import_module(module), name)
