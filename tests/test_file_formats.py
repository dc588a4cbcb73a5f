"""Compressed files, other programs' formats, value labels, and codes for no answer."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import jaxsemi as js
from jaxsemi import _limits
from jaxsemi._cli import run

# pyreadstat cannot write this format. R's haven::write_sas wrote it from CODED.
SAS7BDAT = Path(__file__).parent / "files" / "survey.sas7bdat"
FORMULA = "works ~ income + I(age**2) + educ + C(region)"
REGIONS = {1: "east", 2: "north", 3: "west"}
rng = np.random.default_rng(0)
SURVEY = pd.DataFrame(
    {
        "income": rng.integers(1000, 9000, 120) / 8,
        "age": rng.integers(18, 90, 120),
        "educ": rng.integers(8, 18, 120).astype(float),
        "region": rng.choice(list(REGIONS.values()), 120),
    }
)
SURVEY.insert(0, "works", (SURVEY["income"] / 300 + rng.normal(size=120) > 2) * 1)
SURVEY.loc[[3, 50], "educ"] = np.nan
CODED = SURVEY.fillna({"educ": 99})
LABELLED = CODED.assign(
    works=2 - CODED["works"], region=CODED["region"].map({v: k for k, v in REGIONS.items()})
)
LABELS = {"works": {1: "1. Yes", 2: "2. No"}, "region": REGIONS, "educ": {99: "Refused"}}
CSV = CODED.to_csv(index=False).encode()


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def stata(table=LABELLED, labels=LABELS, version=118):
    content = io.BytesIO()
    table.to_stata(content, value_labels=labels, write_index=False, version=version)
    return content.getvalue()


def qualtrics(delimiter=","):
    questions = [f"Tell us{f'{delimiter} please' * 4}:\nyour {name}?" for name in CODED]
    ids = [json.dumps({"ImportId": f"QID{number}"}) for number in range(CODED.shape[1])]
    top = pd.DataFrame([questions, ids], columns=CODED.columns)
    return pd.concat([top, CODED]).to_csv(index=False, sep=delimiter)


def qualtrics_workbook(path):
    top = pd.DataFrame([{"StartDate": "Start Date", **{name: f"Your {name}?" for name in CODED}}])
    pd.concat([top, CODED.assign(StartDate="2024")]).to_excel(path, index=False)


# A file's name, and its content or how to write it.
FILES = {
    "a.csv": CSV,
    "a.csv.gz": gzip.compress(CSV),
    "a.csv.bz2": bz2.compress(CSV),
    "a.csv.xz": lzma.compress(CSV),
    "misnamed.txt": gzip.compress(CSV),
    "a.zip": zipped(**{"d/a.csv": CSV, "README.txt": "Read me", "__MACOSX/d/._a.csv": b"\0"}),
    "stata.zip": zipped(**{"a.dta": stata(version=114)}),
    "a.dta": stata(LABELLED.astype({"age": "int8", "income": "float32"})),
    "old.dta.gz": gzip.compress(stata(version=114)),
    "qualtrics.csv": qualtrics().encode(),
    "qualtrics.tsv": qualtrics("\t").encode("utf-16"),
    "qualtrics.xlsx": qualtrics_workbook,
    "write.csv": CODED.to_csv(quoting=2).encode(),
    "write.table": CODED.to_csv(sep=" ", quoting=2, index_label=False).encode(),
    "a.xlsx": lambda path: CODED.to_excel(path),
    "a.parquet": CODED.to_parquet,
    "a.sav": lambda path: pyreadstat.write_sav(LABELLED, path, variable_value_labels=LABELS),
    "a.zsav": lambda path: pyreadstat.write_sav(CODED, path, compress=True),
    "a.por": lambda path: pyreadstat.write_por(CODED.rename(columns=str.upper), path),
    "a.xpt": lambda path: pyreadstat.write_xport(CODED, path, file_format_version=5),
    "v8.xpt": lambda path: pyreadstat.write_xport(CODED, path),
    "a.sas7bdat": lambda path: Path(path).write_bytes(SAS7BDAT.read_bytes()),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="a.data", **options):
        path = tmp_path / name
        if callable(content):
            content(str(path))
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_table(path, **options)

    return write_and_read


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_fit(read, name):
    educ = "EDUC" if name == "a.por" else "educ"
    table = read(FILES[name], name, missing_values={educ: 99}).rename(columns=str.lower)
    assert table["age"].dtype == np.int64
    assert list(table.columns.drop("startdate", errors="ignore")) == list(SURVEY)
    with pytest.warns(js.DataWarning, match="2 of 120 rows"):
        fit = js.probit(FORMULA, table)
    pd.testing.assert_frame_equal(fit.tidy(), js.probit(FORMULA, SURVEY.dropna()).tidy())


def workbook(*rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbooks_numbers_are_never_parsed_again(read, decimal):
    content = workbook(
        ["x", "t", "both"], [1.125, "1,5", 1.125], [2.375, "2", "2,5"], [3, "3", "NA"]
    )
    table = read(content, decimal=decimal)
    np.testing.assert_array_equal(table.T, [[1.125, 2.375, 3], [1.5, 2, 3], [1.125, 2.5, np.nan]])


def test_a_list_of_answers_does_not_turn_decimals_into_thousands(read):
    with pytest.warns(js.DataWarning, match="'x' holds '1.125'"):
        assert read('x,picked\n1.125,"1,5"\n2.375,2\n')["x"].tolist() == [1.125, 2.375]


def test_any_number_of_labelled_values_is_a_category(read):
    states = {code: f"state {code}" for code in range(1, 52)}
    ages = {**{code: str(code) for code in states}, 51: "51 or older"}
    columns = pd.DataFrame({"state": list(states), "age": list(states)})
    table = read(stata(columns, {"state": states, "age": ages}))
    assert table["state"].cat.categories.tolist() == list(states.values())
    assert table["age"].tolist() == list(states)


def test_values_that_share_a_label_are_one_category(read):
    content = stata(pd.DataFrame({"job": [9, 1, 2]}), {"job": {1: "clerk", 2: "other", 9: "other"}})
    with pytest.warns(js.DataWarning, match="share the label 'other'"):
        job = read(content)["job"]
    assert (job.tolist(), job.dtype) == (["other", "clerk", "other"], "category")


@pytest.mark.parametrize("label", ["Refused", "Keine Angabe"])
def test_a_labelled_code_is_kept_with_advice(read, label):
    content = stata(labels={"educ": {99: label}})
    with pytest.warns(js.DataWarning, match=rf"99 \('{label}'\).*missing_values=\{{'educ': \[99\]"):
        assert read(content)["educ"].max() == 99
    for codes in (99, [-9, "99"], label.lower(), {"educ": [label], "*": -9}):
        np.testing.assert_array_equal(read(content, missing_values=codes)["educ"], SURVEY["educ"])


def test_a_category_with_an_unlabelled_value_is_announced(read):
    with pytest.warns(js.DataWarning, match=r"write C\(region\)"):
        read(stata(labels={"region": {1: "east", 2: "north"}}))


def test_spss_declares_its_own_missing_codes(read):
    options = {"variable_value_labels": LABELS, "missing_ranges": {"educ": [{"lo": 98, "hi": 99}]}}
    table = read(lambda path: pyreadstat.write_sav(LABELLED, path, **options))
    np.testing.assert_array_equal(table["educ"], SURVEY["educ"])
    assert table["region"].tolist() == SURVEY["region"].tolist()


def test_codes_in_text_for_all_columns_or_one(read):
    text = "age;pay;says\n99;-9,0;yes\n30;Refused;-9\n-9;99,5;no\n"
    table = read(text, missing_values={"*": [-9, "refused"], "pay": 99.5})
    expected = [[99, 30, np.nan], [np.nan] * 3, [1, np.nan, 0]]
    np.testing.assert_array_equal(table.T, expected)
    for codes, message in (({"aeg": 9}, "Did you mean 'age'"), ([[9]], "numbers or labels")):
        with pytest.raises(js.DataError, match=message):
            read(text, missing_values=codes)


@pytest.mark.parametrize("flags", [["-9,99"], ["educ=98,99"], ["age=-9", "educ=99"]])
def test_codes_as_a_flag_and_predictions_by_line(tmp_path, capsys, flags):
    (path := tmp_path / "a.csv").write_bytes(FILES["write.csv"])
    options = [text for codes in flags for text in ("--missing-values", codes)]
    options += ["--json", "--predictions", str(tmp_path / "p.csv")]
    assert run(["fit", "probit", "works ~ .", str(path), *options]) == 0
    expected = js.probit("works ~ .", SURVEY.dropna())
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected.params.to_dict())
    predicted = pd.read_csv(tmp_path / "p.csv", index_col="line")["prediction"]
    np.testing.assert_allclose(predicted[expected.predict().index + 2], expected.predict())


@pytest.mark.parametrize(
    "text",
    [
        '"","y","x"\n"Ann",1,2.5\n"Bob",0,3\n',
        '"y" "x"\n"Ann" 1 2.5\n"Bob" 0 3\n',
        "y\tx\nAnn\t1\t2.5\nBob\t0\t3\n",
    ],
)
def test_row_names_label_the_rows(read, text):
    assert read(text).to_dict("index") == {"Ann": {"y": 1, "x": 2.5}, "Bob": {"y": 0, "x": 3}}


def test_row_names_can_still_be_named_and_repeated_ones_stay_a_column(read):
    table = read(FILES["write.csv"])
    expected = js.probit("works ~ row", CODED.assign(row=CODED.index)).params
    np.testing.assert_allclose(js.probit("works ~ column1", table).params, expected)
    with pytest.warns(js.DataWarning, match="kept as 'column1'"):
        assert read(",y,x\n1,1,2\n1,0,3\n")["column1"].tolist() == [1, 1]
    assert read('"","x"\n"1",2.5\n"2",3\n').to_dict() == {"x": {1: 2.5, 2: 3}}
    assert list(read("Survey, wave 2\ny,x,z\n1,2,3\n4,5,6\n")) == ["y", "x", "z"]


RDS = b"X\n\0\0\0\3\0\4\2\2\0\3\5\0\0\0\0\5UTF-8"
REFUSED = [
    (gzip.compress(RDS), r"R data file.*write\.csv"),
    (lzma.compress(b"RDX3\n" + RDS), "R data file"),
    (zipped(**{"a.csv": CSV, "b.csv": CSV}), "one table.*'a.csv', 'b.csv'"),
    (zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet"), "OpenDocument"),
    (gzip.compress(CSV)[:-40], "damaged"),
    (b"$FL2 truncated", "damaged"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_not_read_is_named(read, content, message):
    with pytest.raises(js.DataError, match=message):
        read(content)


def test_an_archive_too_large_for_memory_is_refused_as_it_unpacks(read, monkeypatch):
    monkeypatch.setattr(_limits, "_memory_limit", lambda: 2**28)
    with pytest.raises(js.DataError, match=r"what a\.data unpacks to"):
        read(gzip.compress(b"1,2\n" * 2**23, 1))
