import inspect
import json
import os
import re
import sys
import typing

import numpy as np
import pandas as pd
import pytest
import samples
from contract import CASES
from samples import FORMULA

import jaxsemi as js
from jaxsemi._cli import run
from jaxsemi._cli.fit_help import BY_COMMAND
from jaxsemi._cli.flags import MODEL_OPTIONS, flag
from jaxsemi._report.mean_model import MeanModel

# Beyond its case in the contract, so that each kind of flag is read
OPTIONS = {
    "smoothed-score": {"bandwidth": 0.5},
    "max-score": {"seed": 3},
    "two-stage-score": {"first_stage": "ols"},
    "valuation": {"method": "spacings"},
    "panel-sieve": {"group": "id"},
    "varying-coefficients": {"by": "z"},
}


@pytest.fixture
def survey_file(tmp_path, monkeypatch, data):
    monkeypatch.chdir(tmp_path)
    data.assign(**{"=1+1": data["x2"]}).to_csv("in.csv", index=False)
    return ["fit", "probit", FORMULA, "in.csv"]


@pytest.mark.parametrize("estimator", BY_COMMAND)
def test_every_estimator_gives_the_librarys_numbers(estimator, tmp_path, capsys, quiet):
    case = CASES[estimator.replace("-", "_")]
    options = {k: v for k, v in case.options.items() if k in MODEL_OPTIONS}
    case, formula = case._replace(options=options), case.formula
    options |= OPTIONS.get(estimator, {})
    case.data.to_csv(tmp_path / "in.csv", index=False)
    flags = [
        text
        for name, value in options.items()
        for text in (f"--{name.replace('_', '-')}", str(value))
    ]
    files = ["--predictions", str(tmp_path / "p.csv"), "--plot", str(tmp_path / "p.png")]
    assert run(["fit", estimator, formula, str(tmp_path / "in.csv"), "--json", *flags, *files]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    fit = case.fit()
    assert found["params"] == pytest.approx(fit.params.to_dict())
    np.testing.assert_allclose(
        np.array(list(found["bse"].values()), float), fit.bse, rtol=1e-6, atol=1e-12
    )
    assert found["nobs"] == fit.nobs
    columns = [*map(str, fit.levels)] if estimator == "ordered" else "prediction"
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")[columns], fit.predict(), atol=1e-9)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("estimator", BY_COMMAND)
def test_help_shows_just_the_options_that_an_estimator_takes(estimator, capsys):
    function = getattr(js, estimator.replace("-", "_"))
    signature, of_models = inspect.signature(function), [*MODEL_OPTIONS, "log", "monotone"]
    keywords = [name for name, own in signature.parameters.items() if own.kind is own.KEYWORD_ONLY]
    taken = {flag(name) for name in of_models if name in keywords} | {"--seed"}
    result = (*typing.get_args(signature.return_annotation), signature.return_annotation)[0]
    taken |= {"--effects"} if issubclass(result, MeanModel) else set()
    taken |= {"--top"} if hasattr(result, "acceptance") else set()
    in_question = {*map(flag, of_models), "--effects", "--top"}

    assert run(["fit", "--json", estimator, "--help"]) == 0
    own = capsys.readouterr().out
    assert set(re.findall(r"^  (--[a-z-]+)", own, re.M)) & in_question == taken
    assert all(shared in own for shared in ("--json", "--plot", "--missing-values"))

    assert run(["fit", "--help"]) == 0
    listed, shared = capsys.readouterr().out.split("Options of every estimator")
    under_name = re.search(rf"^  {estimator}: .*\n((?:      .*\n)+)", listed, re.M)[1]
    assert set(re.findall(r"--[a-z-]+", under_name + shared)) & in_question == taken


@pytest.mark.usefixtures("quiet")
def test_follow_ups_zeros_and_truncation_reach_the_json(tmp_path, capsys):
    data, formula = samples.double_bounded(zeros=True), "yes + again ~ x1 + x2"
    data.to_csv(tmp_path / "in.csv", index=False)
    flags = ["--bid", "bid,second", "--zero", "none", "--top", "9", "--json"]
    assert run(["fit", "valuation", formula, str(tmp_path / "in.csv"), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    fit = js.valuation(formula, data, bid=["bid", "second"], zero="none")
    assert found["summaries"][found["mean_name"]] == found["mean"]
    truncated = fit.mean(top=9).iloc[0].to_dict()
    assert found["summaries"]["mean (truncated at 9)"] == pytest.approx(truncated)
    assert found["summaries"]["share at zero"]["estimate"] == pytest.approx(data["none"].mean())
    assert found["follow_up_test"]["pvalue"] == pytest.approx(fit.follow_up_test().pvalue)


def test_formats_follow_the_ending_and_names_stay_text(survey_file, tmp_path):
    survey_file[2] = "y ~ x1 + `=1+1` + x3"
    for name, expected in [
        ("t.csv", "\n'=1+1,"),
        ("t.tex", r"\begin{tabular}"),
        ("t.json", '"=1+1"'),
        ("t.txt", "Probit"),
    ]:
        assert run([*survey_file, "-o", name, "--effects", "e.csv"]) == 0
        assert expected in (tmp_path / name).read_text()
    assert "\n'=1+1," in (tmp_path / "e.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "in.csv"], "never overwritten"),
        (["--predictions", "link.csv"], "never overwritten"),
        (["-o", "a.csv", "--predictions", "a.csv"], "both named"),
        (["-o", "absent/a.csv"], "Cannot write"),
        (["-o", "a.csv", "--plot", "a.gif"], "must end in"),
        (["-o", "a.csv", "--weights", "levle"], "Did you mean 'level'"),
        (["--bandwidth", "1"], "--bandwidth does not apply to probit"),
        (["--nonsense"], "No such option"),
    ],
)
def test_errors_are_one_line_and_write_nothing(survey_file, tmp_path, capsys, arguments, message):
    os.link("in.csv", "link.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run([*survey_file, *arguments]) != 0
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failed_write_keeps_the_old_file(survey_file, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "t.txt").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    assert run([*survey_file, "-o", "t.txt"]) == 1
    assert (tmp_path / "t.txt").read_text() == "old"
    assert sorted(os.listdir()) == ["in.csv", "t.txt"]


def test_a_missing_extra_is_named(survey_file, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert run([*survey_file, "--plot", "a.png"]) == 1
    assert "'plot' extra" in capsys.readouterr().err


def test_counts_and_strata_as_flags(tmp_path, capsys):
    table = pd.DataFrame({"dose": [1, 2, 4, 8] * 2, "deaths": [4, 15, 36, 62, 9, 12, 40, 70]})
    table = table.assign(n=100, f=[1, 2] * 4, s=[0] * 4 + [1] * 4)
    table.to_csv(tmp_path / "in.csv", index=False)
    command = ["fit", "logit", "deaths ~ dose", str(tmp_path / "in.csv"), "--json"]
    expected = js.logit("deaths ~ dose", table, trials="n", frequencies="f", strata="s")
    for trials in ("n", "100"):
        flags = ["--trials", trials, "--frequencies", "f", "--strata", "s"]
        assert run([*command, *flags, "--predictions", str(tmp_path / "p.csv")]) == 0
        found = json.loads(capsys.readouterr().out)
        assert (found["nobs"], found["bse"]) == (1200, pytest.approx(expected.bse.to_dict()))
        np.testing.assert_allclose(
            pd.read_csv(tmp_path / "p.csv")["prediction"], expected.predict()
        )
