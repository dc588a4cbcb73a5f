"""Encodings, dates and several tables in the files of Stata, SPSS and SAS."""

import datetime
import gzip
import io
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxsemi as js

SAS7BDAT = Path(__file__).parent / "files" / "survey.sas7bdat"
TEXTS = {
    "cp1251": ["Москва", "Не знаю"],  # noqa: RUF001
    "cp1252": ["Café crème", "Don\u2019t know"],
    "utf-8": ["Łódź", "Don\u2019t know"],
    "cp1250": ["Łódź", "Nevím"],
}


def old_stata(path, encoding, version):
    """pandas writes Latin-1, so text in that guise has the bytes of another encoding."""
    place, unknown = (text.encode(encoding).decode("latin-1") for text in TEXTS[encoding])
    table = pd.DataFrame({"answer": [1, 1, 9], "town": [place, "x", "y"]})
    labels = {"answer": {1: place, 9: unknown}}
    table.to_stata(path, value_labels=labels, write_index=False, version=version)
    return path


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(
    ("encoding", "given"), [*((e, True) for e in TEXTS), *((e, False) for e in list(TEXTS)[:3])]
)
def test_an_old_stata_file_has_its_own_text(encoding, given, version, tmp_path, recwarn):
    (place, unknown), path = TEXTS[encoding], old_stata(tmp_path / "a.dta", encoding, version)
    table = js.read_table(path, missing_values=[unknown], encoding=encoding if given else None)
    assert table["answer"].dropna().tolist() == [place, place]
    assert table["town"][0] == place
    guessed = [f"Windows-{encoding[2:]}" in str(warning.message) for warning in recwarn]
    assert guessed == [True] * (not given and encoding != "utf-8")


@pytest.mark.parametrize("name", ["a.dta", "a.csv"])
def test_a_missing_label_that_matches_nothing_is_reported(name, tmp_path):
    table, path = (
        pd.DataFrame({"a": pd.Categorical(["Yes", "Refused"]), "b": [1, 2]}),
        tmp_path / name,
    )
    table.to_stata(path) if name == "a.dta" else table.to_csv(path, index=False)
    with pytest.warns(js.DataWarning, match=r"has 'Refusd', which matches no label"):
        found = js.read_table(path, missing_values=["refused", "Refusd", 99])
    assert found["a"].isna().tolist() == [False, True]


@pytest.mark.parametrize("kind", ["tc", "td", "tw", "tm", "tq", "th"])
def test_stata_dates_are_those_of_pandas_and_a_year_is_a_number(kind, tmp_path):
    days = pd.to_datetime(["1955-03-09", "2021-12-31", None])
    table, path = pd.DataFrame({"when": days, "year": days}), tmp_path / "a.dta"
    table.to_stata(path, convert_dates={"when": kind, "year": "ty"}, write_index=False)
    found = js.read_table(path)
    assert found["when"].tolist() == pd.read_stata(path)["when"].tolist()
    np.testing.assert_array_equal(found["year"], [1955, 2021, np.nan])


@pytest.mark.parametrize(
    ("write", "name", "shown", "code"),
    [
        (pyreadstat.write_xport, "a.xpt", "DATE9.", 9999999),
        (pyreadstat.write_sav, "a.sav", "DATE11", 9e15),
        (pyreadstat.write_dta, "a.dta", "%td", 9999999),
    ],
)
def test_a_code_in_a_date_column_does_not_stop_the_file(write, name, shown, code, tmp_path):
    table = pd.DataFrame({"bad": [100.0, code], "good": [86400.0, 86400.0], "x": [1.5, 2.5]})
    write(table, str(tmp_path / name), variable_format={"bad": shown, "good": shown})
    with pytest.warns(js.DataWarning, match="'bad' is formatted as a date"):
        found = js.read_table(tmp_path / name)
    assert found[["bad", "x"]].to_numpy().tolist() == [[100, 1.5], [code, 2.5]]
    assert isinstance(found["good"][0], datetime.date)


@pytest.mark.parametrize("shown", ["TIME8", "DTIME11"])
def test_an_spss_duration_keeps_its_days(shown, tmp_path):
    table = pd.DataFrame({"spell": [3600.0, 30 * 3600.0, np.nan]})
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_format={"spell": shown})
    found = js.read_table(tmp_path / "a.sav")["spell"]
    np.testing.assert_array_equal(found.dt.total_seconds(), table["spell"])


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "cp1252", "utf_8", "ISO-8859-1"])
def test_spss_takes_pythons_names_for_encodings(encoding, tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"town": ["abc"]}), str(tmp_path / "a.sav"))
    assert js.read_table(tmp_path / "a.sav", encoding=encoding)["town"][0] == "abc"
    with pytest.raises(js.DataError, match="Give another encoding"):
        js.read_table(tmp_path / "a.sav", encoding="no such")


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_tables_gives_the_one_named(version, tmp_path):
    tables = {"PEOPLE": pd.DataFrame({"A": [1, 2, 3]}), "TRIPS": pd.DataFrame({"B": [4], "C": [5]})}
    path, parts = tmp_path / "a.xpt", []
    for name, table in tables.items():
        pyreadstat.write_xport(table, str(path), table_name=name, file_format_version=version)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])  # the library's header comes once
    with pytest.raises(js.DataError, match="holds the tables 'PEOPLE', 'TRIPS'"):
        js.read_table(path)
    with pytest.raises(js.DataError, match="Did you mean 'TRIPS'"):
        js.read_table(path, sheet="trip")
    for name, table in tables.items():
        assert js.read_table(path, sheet=name.lower()).to_dict() == table.to_dict()


@pytest.mark.parametrize("name", ["survey.sas7bdat.gz", "beside.zip", "within.zip"])
def test_a_compressed_sas_file_keeps_its_catalogue(name, tmp_path, monkeypatch):
    """No library writes a catalogue, so its reader is stood in for."""
    read_data = pyreadstat.read_sas7bdat

    def with_format(*args, **options):
        table, about = read_data(*args, **options)
        about.variable_to_label = {"works": "YN"}
        return table, about

    def read_catalogue(path):
        no, yes = Path(path).read_text().split()
        return None, SimpleNamespace(value_labels={"YN": {0: no, 1: yes}})

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", with_format)
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", read_catalogue)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.write(SAS7BDAT, SAS7BDAT.name)
        if name == "within.zip":
            archive.writestr("survey.sas7bcat", "idle busy")
        else:
            (tmp_path / "survey.sas7bcat").write_text("idle busy")
    content = gzip.compress(SAS7BDAT.read_bytes()) if name.endswith("gz") else packed.getvalue()
    (tmp_path / name).write_bytes(content)
    assert list(js.read_table(tmp_path / name)["works"].cat.categories) == ["idle", "busy"]
