"""What a message tells the user to do works when it is done."""

import ast
import inspect
import re
from pathlib import Path

import contract
import numpy as np
import pandas as pd
import pytest
import samples
from contract import CASES, with_warnings
from samples import FORMULA

import jaxsemi as js
from jaxsemi._cli import commands, run
from jaxsemi._report.tables import TableText

SOURCE = Path(js.__file__).parent


def messages():
    """The text of every error and warning in the source, with the constants that they use."""
    for path in SOURCE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        docs = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree) if path.name != "commands.py" else ():  # that is the help
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if is_text and id(node) not in docs and node.value.count(" ") > 2:
                yield path.name, node.value


def test_every_option_method_and_flag_that_a_message_names_exists():
    public = [getattr(module, name) for module in (js, js.pure) for name in module.__all__]
    public, classes = [*public, js.estimator(np.subtract)], samples.family_of(js.Result)
    members = {name for kind in classes for name in dir(kind)}
    methods = [getattr(kind, name) for kind in [*classes, TableText] for name in dir(kind)]
    functions = [f for f in [*public, *methods] if inspect.isfunction(f)]
    options = {name for f in functions for name in inspect.signature(f).parameters}
    parameters = [*commands.fit.params, *commands.compare.params]
    flags = {flag for option in parameters for flag in option.opts} | {"--help"}
    elsewhere = {"df", "levels", "axis", "to_numpy", "scale", "poly", "lbfgs"}  # of other libraries
    known = options | members | set(js.__all__) | flags | elsewhere
    pattern = r"\b([a-z_]{2,})=|\b([a-z_]{2,})\(\)|(--[a-z-]{3,})|[Uu]se ([a-z]+_[a-z_]+)\b"
    unknown = {
        (file, name)
        for file, text in messages()
        for match in re.findall(pattern, text)
        if (name := "".join(match)) not in known
    }
    assert sorted(unknown) == []


@pytest.mark.parametrize("name", CASES)
def test_a_fit_that_is_told_to_raise_max_steps_takes_them(name):
    case = CASES[name]
    parameters = inspect.signature(contract.estimator(case.estimator)).parameters
    assert "max_steps" in parameters or "optimizer" not in parameters
    if "max_steps" in parameters:
        fit, raised = with_warnings(lambda: case.fit(max_steps=2))
        idle = any("max_steps= has no effect" in message for message in raised)
        assert idle or not fit.converged
        assert idle or any("max_steps" in message for message in raised)


def term_in(error):
    return re.search(r"(?:write|sls on) (I\(.*\))", str(error.value))[1]


@pytest.mark.parametrize("estimator", [js.sls, js.probit])
@pytest.mark.parametrize("ordered", [True, False])
def test_a_rating_gets_a_term_that_sls_takes(estimator, ordered, data):
    ranks = pd.qcut(data["level"], 3, labels=False)
    labels = pd.Categorical.from_codes(ranks, ["bad", "fair", "good"], ordered=True)
    data["rating"] = labels if ordered else np.asarray(labels)
    with pytest.raises(js.DataError, match="'rating'") as error:
        estimator("rating ~ x1 + x2 + x3", data)
    fit = js.sls(f"{term_in(error)} ~ x1 + x2 + x3", data)
    np.testing.assert_allclose(fit.params, js.sls(FORMULA, data.assign(y=ranks)).params)


def test_answers_coded_one_and_two_are_told_how_to_name_the_yes():
    data, options = samples.double_bounded(300), {"bid": ["bid", "second"], "method": "probit"}
    coded = data.assign(yes=2 - data["yes"], again=2 - data["again"])
    with pytest.raises(js.DataError, match="2 was read as yes") as error:
        js.valuation("yes + again ~ x1", coded, **options)
    fit = js.valuation(f"{term_in(error)} ~ x1", coded, **options)
    np.testing.assert_allclose(fit.params, js.valuation("yes + again ~ x1", data, **options).params)


def test_a_dose_of_zero_under_a_log_law_is_told_of_zero(quiet):
    data = samples.double_bounded(1000, zeros=True)
    data["bid"] *= data.index % 10 > 0
    data["yes"] = data["value"] > data["bid"]
    with pytest.raises(js.DataError, match=r"not positive.*zero="):
        js.valuation("yes ~ x1", data, method="log_normal")
    fit = js.valuation("yes ~ x1", data, method="log_normal", zero="none")
    assert fit.mean()["estimate"].item() == pytest.approx(data["value"].mean(), rel=0.05)


@pytest.mark.parametrize("estimator", ["probit", "klein_spady", "valuation", "double bounds"])
@pytest.mark.parametrize(("level", "named"), [("a", r"'g\[a\]'"), ("c", r"'g\[T.c\]'")])
def test_separation_names_the_level_that_separates(estimator, level, named, data):
    data = data.join(samples.double_bounded()[["yes", "again", "bid", "second"]])
    data.loc[data["g"] == level, ["y", "yes", "again"]] = 1, True, True
    data["second"] = np.where(data["yes"], data["bid"] + 2.5, data["second"])
    fit = {
        "valuation": lambda: js.valuation("yes ~ x1 + g", data, method="probit"),
        "double bounds": lambda: js.valuation("yes + again ~ g", data, bid=["bid", "second"]),
    }.get(estimator, lambda: getattr(js, estimator)("y ~ x1 + g", data))
    with pytest.raises(js.DataError, match=f"Perfect separation: {named} can"):
        fit()


def test_a_discrete_second_index_is_told_of_the_heteroskedastic_probit():
    data = samples.second_index()
    with pytest.raises(js.DataError, match="method='probit'"):
        js.double_index("uneven ~ x1 + x2 + x3", data, second="C(g)")
    fit = js.double_index("uneven ~ x1 + x2 + x3", data, second="C(g)", method="probit")
    assert fit.params.index[-1] == "log sd: C(g)[T.c]"
    options = {"formula": "uneven ~ x1 + x2 + x3", "data": data, "second": "z1 + z2"}
    alone, baseline = (
        js.double_index(**options, method="probit"),
        js.double_index(**options).baseline,
    )
    pd.testing.assert_frame_equal(alone.tidy(), baseline.tidy())


def test_a_column_named_efficient_is_not_ignored(data):
    data["efficient"] = 1.0 + data["d"]
    with pytest.raises(js.DataError, match=r"column of that name.*inverse.*data\['efficient'\]"):
        js.sls(FORMULA, data, weights="efficient")
    assert js.sls(FORMULA, data, weights=data["efficient"]).converged


def test_labels_that_differ_in_case_are_announced_once(data, tmp_path, capsys):
    data["g"] = data["g"].replace({"a": "East", "b": "east"})
    with pytest.warns(
        js.DataWarning, match="'g' has labels that differ only in case.*'East', 'east'"
    ):
        js.probit("y ~ x1 + g", data)
    assert not js.probit("y ~ x1 + g.str.lower()", data).notes
    data.to_csv(tmp_path / "a.csv", index=False)
    assert run(["fit", "probit", "y ~ x1 + g", str(tmp_path / "a.csv")]) == 0
    assert "".join(capsys.readouterr()).count("differ only in case") == 1


def test_the_command_line_reads_a_column_in_any_case_if_only_one_matches(data, tmp_path, capsys):
    data.assign(w=1).rename(columns=str.upper).assign(Ab=1, aB=2).to_csv(
        tmp_path / "a.csv", index=False
    )
    arguments = ["fit", "probit", "y ~ x1 + np.exp(x2)", str(tmp_path / "a.csv"), "--weights", "w"]
    assert run([*arguments, "--missing-values", "x1=99"]) == 0
    assert f"{js.probit('y ~ x1 + np.exp(x2)', data).params['x1']:.4f}" in capsys.readouterr().out
    assert run([*arguments, "--cluster", "ab"]) != 0
    assert "no column 'ab'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("written", "names"),
    [
        ("I(x2**2) = 0", ["I(x2 ** 2)"]),
        ({"I(x2**2)": 0}, ["I(x2 ** 2)"]),
        (["I( x2**2 )", "x1"], ["I(x2 ** 2)", "x1"]),
        ("C(g)", ["C(g)[T.b]", "C(g)[T.c]"]),
        ("g", ["C(g)[T.b]", "C(g)[T.c]"]),
        ("x1 = 0, C(g) = 0", ["x1", "C(g)[T.b]", "C(g)[T.c]"]),
        ("x1:C(g)", ["x1:C(g)[T.b]", "x1:C(g)[T.c]"]),
        ("poly(x3, 2)", ["poly(x3, 2)[1]", "poly(x3, 2)[2]"]),
    ],
)
def test_a_wald_test_takes_the_formulas_spelling(written, names, data):
    fit = js.probit("y ~ x1 + I(x2**2) + C(g) + x1:C(g) + poly(x3, 2)", data)
    slopes, covariance = fit.params[names], fit.cov_params().loc[names, names]
    expected = slopes @ np.linalg.solve(covariance, slopes)
    assert fit.wald_test(written)[1:3] == (pytest.approx(expected), len(names))
