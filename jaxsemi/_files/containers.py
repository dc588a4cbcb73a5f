"""Telling a file's kind from its content, and taking it out of any compression."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from jaxsemi._errors import DataError, quoted
from jaxsemi._limits import check_memory

TEXT_EXPANSION = 25  # bytes of memory per byte of text, measured
_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
_SIGNATURES = {
    "gzip": (b"\x1f\x8b",),
    "bzip2": tuple(b"BZh%d1AY" % level for level in range(1, 10)),
    "xz": (b"\xfd7zXZ\x00",),
    "zip": (b"PK\x03\x04",),
    "xls": (b"\xd0\xcf\x11\xe0",),
    "parquet": (b"PAR1",),
    "stata": (b"<stata_dta>",),
    "sav": (b"$FL2", b"$FL3"),
    "xport": (b"HEADER RECORD*******LIB",),
    "sas7bdat": (_SAS7BDAT,),
    "r": (b"X\n\0\0\0", b"B\n\2\0", b"B\n\3\0", b"A\n2\n", b"A\n3\n", b"RDX", b"RDA2\n", b"RDA3\n"),
    "zstd": (b"\x28\xb5\x2f\xfd",),
    "7z": (b"7z\xbc\xaf\x27\x1c",),
    "rar": (b"Rar!\x1a",),
    "feather": (b"ARROW1\0", b"FEA1\0"),
    "cport": (b"**COMPRESSED**",),
}
_OPENERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_UNPACK = "Unpack it, and read the table inside."
_NOT_READ = {
    "r": "an R data file (.rds or .RData). In R, export the table with "
    'write.csv(readRDS("data.rds"), "data.csv"), or with haven::write_dta to keep its factors.',
    "ods": "an OpenDocument spreadsheet. Save it as .xlsx or CSV.",
    "feather": "a Feather file. Load it with pandas.read_feather, or save it as Parquet.",
    "cport": "a SAS CPORT file. In SAS, export it with the XPORT engine or as CSV.",
    **{kind: f"a {kind} archive. {_UNPACK}" for kind in ("zstd", "7z", "rar", "tar")},
}
_TABLES = {".csv", ".tsv", ".tab", ".dat", ".xlsx", ".xls", ".dta", ".sav", ".zsav", ".por"}
_TABLES |= {".xpt", ".sas7bdat", ".parquet", ".rds", ".gz"}
_MOST_LAYERS = 3


def _kind(path: Path) -> str:
    with path.open("rb") as stream:
        start = stream.read(512)
    kind = next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), "text")
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        return "xlsx" if "[Content_Types].xml" in names else "ods" if "mimetype" in names else kind
    if kind == "r" and start.startswith(b"RDX") and start[3:5] not in (b"2\n", b"3\n"):
        return "text"
    if kind != "text":
        return kind
    if start[257:262] == b"ustar" and b"\0" in start:
        return "tar"
    if b"ASCII SPSS PORT FILE" in start[:200]:
        return "por"
    # Stata's files before version 13 have no signature.
    return "stata" if path.suffix.lower() == ".dta" and b"\0" in start[:16] else "text"


def _only_table(archive: zipfile.ZipFile) -> str:
    names = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in _TABLES] or names
    if len(tables) != 1:
        raise DataError(
            f"The archive must hold one table, but holds {quoted(tables) or 'none'}. {_UNPACK}"
        )
    return tables[0]


def _write_within_limit(source: IO[bytes], target: Path, name: str) -> None:
    """A small archive may hold more than any memory, so its size is checked as it grows."""
    with target.open("wb") as stream:
        first = source.read(2**22)
        expansion = 4 if b"\0\0\0" in first[:512] else TEXT_EXPANSION
        stream.write(first)
        while block := source.read(2**22):
            stream.write(block)
            check_memory(expansion * stream.tell(), f"what {name} unpacks to")


def catalogue_beside(path: Path, stem: str) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    names = (f"{name}.sas7bcat" for name in (stem, "formats"))
    return next((file for file in map(path.with_name, names) if file.is_file()), None)


def _bring_catalogue(packed: Path, archive: zipfile.ZipFile | None, inner: str, to: Path) -> None:
    """From the same archive, or from beside it."""
    stem, target = PurePosixPath(inner).stem, to / "formats.sas7bcat"
    members = {PurePosixPath(name).name: name for name in archive.namelist()} if archive else {}
    for name in (f"{stem}.sas7bcat", target.name):
        if archive and name in members:
            with archive.open(members[name]) as source:
                return _write_within_limit(source, target, packed.name)
    if catalogue := catalogue_beside(packed, stem):
        shutil.copyfile(catalogue, target)
    return None


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, str]]:
    """The table's own file, which is temporary if it was compressed, and its kind."""
    name = path.name
    with ExitStack() as stack:
        for _ in range(_MOST_LAYERS + 1):
            kind, archive = _kind(path), None
            if kind in _NOT_READ:
                raise DataError(f"{name!r} is {_NOT_READ[kind]}")
            if kind == "zip":
                archive = stack.enter_context(zipfile.ZipFile(path))
                inner = _only_table(archive)
                source = stack.enter_context(archive.open(inner))
            elif kind in _OPENERS:
                inner, source = path.stem, stack.enter_context(_OPENERS[kind](path))
            else:
                yield path, kind
                return
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            _bring_catalogue(path, archive, inner, Path(folder))
            path = Path(folder, "table" + "".join(PurePosixPath(inner).suffixes[-2:]))
            _write_within_limit(source, path, name)
    raise DataError(f"{name!r} is an archive within archives. {_UNPACK}")
