"""The files of SPSS and SAS, through pyreadstat."""

import codecs
import datetime
import mmap
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsemi._errors import DataError, quoted, suggestion
from jaxsemi._extras import import_extra
from jaxsemi._files.containers import catalogue_beside
from jaxsemi._files.labels import Labels
from jaxsemi._files.stata import warn_of_dates
from jaxsemi._limits import check_memory

_RECORD = 80  # bytes, in a transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_TIME_FORMAT = re.compile(r"DATE|TIME|YY|YR|MM|DD|TOD|HOUR|8601", re.IGNORECASE)
_DAY = 86_400  # seconds


def _iconv_name(encoding: str) -> str:
    """pyreadstat takes iconv's names, which has no "latin-1" or "utf_8"."""
    with suppress(LookupError):
        encoding = codecs.lookup(encoding).name
    return encoding.replace("iso8859", "iso-8859").replace("euc_", "euc-").removesuffix("-sig")


@contextmanager
def _one_member(path: Path, sheet: str | None) -> Iterator[Path]:
    """A transport file of one table. pyreadstat would take a second for rows of the first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        found = [(m.start(), m[1]) for m in _MEMBER.finditer(data) if m.start() % _RECORD == 0]
        starts = [start for start, _ in found] + [len(data)]
        names = [
            data[at : at + (8 if kind == b"ER" else 32)].decode("latin-1").strip()
            for start, kind in found
            for at in [start + 2 * _RECORD + 8]
        ]
        if sheet is None and len(names) > 1:
            raise DataError(
                f"The file holds the tables {quoted(names, 40)}. Name one as the sheet."
            )
        places = [j for j, name in enumerate(names) if name.lower() == str(sheet).lower()]
        if sheet is not None and not places:
            raise DataError(f"The file has no table {sheet!r}. {suggestion(str(sheet), names)}")
        if len(names) < 2:
            yield path
            return
        with tempfile.TemporaryDirectory() as folder:
            member = Path(folder, "table.xpt")
            member.write_bytes(data[: starts[0]] + data[starts[places[0]] : starts[places[0] + 1]])
            yield member


def _with_dates(read: Callable[..., Any], formats: dict[str, str]) -> pd.DataFrame:
    """One value that is no date stops pyreadstat, and it reads a duration as a time of day."""
    timed = [name for name, shown in formats.items() if _TIME_FORMAT.search(shown or "")]
    table = read(disable_datetime_conversion=True)[0]

    def converted(names: list[str]) -> dict[str, pd.Series]:
        try:
            return dict(read(usecols=names)[0].items()) if names else {}
        except (OverflowError, ValueError):
            if len(names) > 1:
                return {k: column for name in names for k, column in converted([name]).items()}
            warn_of_dates(names[0])
            return {}

    for name, column in converted(timed).items():
        is_time = any(isinstance(value, datetime.time) for value in column.dropna()[:1])
        if formats[name].startswith("DTIME") or (is_time and (table[name] // _DAY).any()):
            column = pd.to_timedelta(table[name], unit="s")
        table[name] = column
    return table


def read_spss_or_sas(
    path: Path, kind: str, encoding: str | None, sheet: str | None
) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """Values that the file itself declares missing come back as NaN."""
    readstat = import_extra("pyreadstat", "files", "Reading SPSS and SAS files")
    options = {"encoding": _iconv_name(encoding)} if encoding and kind != "por" else {}
    with _one_member(path, sheet) if kind == "xport" else nullcontext(path) as file:
        read = partial(getattr(readstat, f"read_{kind}"), str(file), **options)
        try:
            about = read(metadataonly=True)[1]
            check_memory(32 * (about.number_rows or 0) * about.number_columns, path.name)
            table = _with_dates(read, about.original_variable_types)
        except (readstat.ReadstatError, UnicodeError) as error:
            if not re.search("encod|character set|decode", str(error), re.IGNORECASE):
                raise
            given = f"as {encoding!r}" if encoding else "in the encoding that it states"
            raise DataError(
                f"The file's text cannot be read {given} ({error}). Give another encoding, such "
                "as 'cp1252' or 'latin-1'."
            ) from error
    sets = about.value_labels if kind in ("sav", "por") else {}
    if kind in ("sas7bdat", "xport") and (catalogue := catalogue_beside(path, path.stem)):
        sets = readstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
    return table, {name: sets[s] for name, s in about.variable_to_label.items() if s in sets}
