import numpy as np
import pandas as pd
import pytest

import jaxsemi as js

CLEAN = "works,âge,net pay,region\nyes,31,1200.5,north\n"
CLEAN += "no,,0.25,south\nyes,47,-3,north\nno,52,980,west\n"
EXPECTED = pd.DataFrame(
    {
        "works": [True, False, True, False],
        "âge": [31, np.nan, 47, 52],
        "net pay": [1200.5, 0.25, -3, 980],
        "region": ["north", "south", "north", "west"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "decomposed accents": CLEAN.replace("â", "a\u0302"),
    "Windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "spaced thousands": EUROPEAN.replace("1200,5", "1\u00a0200,5"),
    "currency": CLEAN.replace("1200.5", '"$1,200.50"').replace("-3", "(3)"),
    "typographic minus": CLEAN.replace("-3", "\u22123"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Survey, wave 2\n\n" + CLEAN,
    "padded title": "Survey,,,\nExported,2024,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\nno", "\n\n,,,\nno") + "\n\n",
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , ").replace("net pay", '"net\npay"'),
    "answers in any case": CLEAN.replace("yes,31", "YES,31").replace("no,52", "No,52"),
    "truth values": CLEAN.replace("yes", "TRUE").replace("\nno,", "\nfalse,"),
    **{
        f"missing as {mark}": CLEAN.replace("no,,", f"no,{mark},")
        for mark in (".", ".a", "NA", "n/a", "#N/A", "NULL", "-", "?")
    },
}
SAME_WITH_WARNING = {
    "Windows-1252": CLEAN.encode("cp1252"),
    "note or a total": CLEAN + "Total,130,2177.75,\nSource: our survey\n",
    "header is repeated": CLEAN.replace("yes,47", "works,âge,net pay,region\nyes,47"),
}
REFUSED = {
    "'b' holds '1,234'.*decimal mark": "a;b\n1;1,234\n2;5,678\n",
    "Line 3 has 5 cells": CLEAN.replace("0.25", "0,25"),
    "Line 5 has 2 cells": CLEAN[:-10],
    "Line 2 .*quotation mark": CLEAN.replace("31,", '"31,'),
    "holds numbers, not column names": "1,2\n3,4\n5,6\n",
    "no rows of data": "a,b\n",
    "not a table": bytes(range(256)),
    "Line 3 is not UTF-8": CLEAN.encode().replace(b"south", b"s\xffuth"),
    "damaged": b"PK\x03\x04 truncated",
}


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        (path := tmp_path / "survey.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return js.read_table(path, **options)

    return read_content


def assert_expected(table):
    pd.testing.assert_frame_equal(
        table.reset_index(drop=True), EXPECTED, check_dtype=False, check_column_type=False
    )


@pytest.mark.parametrize("kind", SAME)
def test_variants_read_as_the_clean_file(read, kind):
    assert_expected(read(SAME[kind]))


@pytest.mark.parametrize("message", SAME_WITH_WARNING)
def test_guesses_are_announced(read, message):
    with pytest.warns(js.DataWarning, match=message):
        assert_expected(read(SAME_WITH_WARNING[message]))


@pytest.mark.parametrize("message", REFUSED)
def test_doubtful_files_are_refused(read, message):
    with pytest.raises(js.DataError, match=message):
        read(REFUSED[message])


def test_options_and_other_numbers_settle_an_ambiguity(read):
    assert read("a;b\n1;1,234\n2;5,678\n", decimal=",")["b"].tolist() == [1.234, 5.678]
    assert read('a,b\n0.5,"1,234"\n2,"5,678"\n')["b"].tolist() == [1234, 5678]
    assert read("a,b\nž,1\nč,2\n".encode("cp1250"), encoding="cp1250")["a"].tolist() == ["ž", "č"]


def test_labels_and_long_ids_stay_what_they_are(read):
    table = read("id,degree\n12345678901234567890,None\n12345678901234567891,BA\n")
    assert table["id"].nunique() == 2
    assert table["degree"].tolist() == ["None", "BA"]
    assert read('"a","b","c"\n"r1",1,2,3\n"r2",4,5,6\n')["c"].tolist() == [3, 6]


def test_a_stray_word_is_traced_to_its_line(read, data):
    data["x2"] = data["x2"].astype(object).mask(data.index == 7, "refused")
    with pytest.raises(js.DataError, match=r"'x2' looks like numbers.*'refused'.*row 9"):
        js.probit("y ~ x1 + x2", read(data.to_csv(index=False)))


def test_excel_stata_and_parquet(tmp_path):
    EXPECTED.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    EXPECTED.to_parquet(tmp_path / "a.data")
    for name in ("a.xlsx", "a.data"):
        assert_expected(js.read_table(tmp_path / name))
    labels = {"works": {0: "no", 1: "yes"}, "age": {99: "top coded"}}
    pd.DataFrame({"works": [1, 0, 1], "age": [30, 99, np.nan]}).to_stata(
        tmp_path / "a.dta", value_labels=labels, write_index=False
    )
    table = js.read_table(tmp_path / "a.dta")
    assert table["works"].tolist() == ["yes", "no", "yes"]
    np.testing.assert_array_equal(table["age"], [30, 99, np.nan])
    with pytest.raises(js.DataError, match="Cannot read"):
        js.read_table(tmp_path / "absent.csv")
