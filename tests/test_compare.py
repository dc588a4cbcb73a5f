"""The table of several fits, from Python and from the command line."""

import pickle
import re

import pytest
import samples
from samples import FORMULA

import jaxsemi as js
from jaxsemi._cli import run
from jaxsemi._report.term_labels import term_label

TIMES = "\N{MULTIPLICATION SIGN}"


@pytest.fixture(scope="module")
def rows():
    return samples.single_index().assign(c=lambda d: d.index // 5)


@pytest.fixture(scope="module")
def fits(rows):
    return {
        "Probit": js.probit(FORMULA + " + g", rows),
        "Logit": js.logit(FORMULA, rows, cluster="c"),
    }


def lines(table):
    """The cells of each line that has a label."""
    cells = (re.split(r"(?<!\\)\|", line)[1:-1] for line in table.to_markdown().splitlines())
    found = ([cell.strip().replace("\\", "") for cell in row] for row in cells if row)
    return {name: rest for name, *rest in found if name.strip(":-")}


def prose(table):
    return " ".join(table.split())


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("I(inc ** 2)", "Income squared"),
        ("np.log(inc)", "log(Income)"),
        ("C(region, Treatment('a:b'))[T.north]", "region: north"),
        ("inc:region[T.a:b]", f"Income {TIMES} region: a:b"),
        ("I(inc > 10)[T.True]", "Income > 10"),
        ("scale(`net pay`)", "net pay, standardised"),
        ("bs(inc, df=4)[2]", "Income, spline term 2"),
        ("a ** 2", "a ** 2"),  # a column's own name
    ],
)
def test_terms_read_as_in_a_paper(term, label):
    assert term_label(term, {"inc": "Income"}, ["inc", "region", "net pay", "a ** 2"]) == label


@pytest.mark.parametrize(
    ("show", "method", "options", "last"),
    [
        ("effects", "marginal_effects", {"variables": "x2", "by": "d"}, "x2, d = 1"),
        ("margins", "margins", {"at": {"x1": [0, 1]}}, "x1 = 1"),
        ("contrasts", "contrasts", {"variables": {"x1": (0, 1)}}, "x1: 0 to 1"),
    ],
)
def test_columns_hold_each_fits_own_numbers(fits, show, method, options, last):
    tables = {name: getattr(fit, method)(**options) for name, fit in fits.items()}
    text = js.compare(fits, show=show, digits=3, **options)
    assert lines(text)[last] == [f"{table['estimate'].iloc[-1]:.3f}" for table in tables.values()]
    assert f"({tables['Logit']['std_error'].iloc[-1]:.3f})" in text
    assert js.compare(tables, digits=3) == text
    assert pickle.loads(pickle.dumps(text)).to_latex() == text.to_latex()


def test_users_choose_rows_labels_stars_and_statistics(fits):
    table = js.compare(
        fits,
        show="effects",
        rows=["g", "x1"],
        labels={"x1": "First", "Observations": "N"},
        stars=[0.001],
        digits=[2, 5],
        statistics=["observations", "Clusters", "Log-likelihood", {"Controls": ["yes", "no"]}],
    )
    found, effects = lines(table), [fit.marginal_effects()["estimate"] for fit in fits.values()]
    assert list(found) == ["g: b", "g: c", "First", "N", "Clusters", "Log-likelihood", "Controls"]
    assert found["First"] == [f"{effects[0]['x1']:.2f}*", f"{effects[1]['x1']:.5f}*"]
    assert found["g: b"] == [f"{effects[0].iloc[-2]:z.2f}", ""]
    assert (found["N"], found["Clusters"]) == (["1,000", "1,000"], ["", "200"])
    assert "* p < 0.001" in table
    assert re.search(r"Errors: .*\(Probit\); .*clustered by c.*\(Logit\)", prose(table))


def test_statistics_of_fit_match_statsmodels(rows):
    import statsmodels.formula.api as smf

    theirs = smf.probit(FORMULA, rows).fit(disp=0)
    expected = {"Log-likelihood": theirs.llf, "Pseudo R-squared": theirs.prsquared}
    expected |= {"AIC": theirs.aic, "BIC": theirs.bic, "Mean of outcome": rows["y"].mean()}
    found = lines(js.compare([js.probit(FORMULA, rows)], statistics=list(expected)))
    assert {name: float(found[name][0]) for name in expected} == pytest.approx(expected, abs=1e-3)


def test_a_column_has_one_number_format(rows):
    fit = js.probit(FORMULA, rows.assign(x2=1e4 * rows["x2"]))
    decimals = re.findall(r"\d\.(\d+)", js.compare([fit], normalize=False))
    assert {len(digits) for digits in decimals} == {7}


@pytest.mark.usefixtures("quiet")
def test_both_equations_and_both_counts():
    data = samples.second_index()
    fit = js.selection("wage ~ x1 + x2", data, selected="seen ~ z2 + x1 + x2")
    found = lines(js.compare([fit, fit.baseline], equations=True, digits=3))
    assert found["Selected"] == [f"{data['seen'].sum()}"] * 2
    assert found["Observations"] == ["1,000"] * 2
    assert list(found).index("Selection equation") < list(found).index("z2")
    assert found["x2"][0] == f"{fit.selection_equation()['estimate']['x2']:z.3f}"


def test_latex_keeps_users_text_as_text(fits):
    table = js.compare(fits, show="effects", labels={"x1": r"\input{a} & 5%"}, stars=True)
    latex = table.to_latex(caption="100% of #1", label="tab:main")
    assert r"\textbackslash{}input\{a\} \& 5\%" in latex
    assert r"\caption{100\% of \#1}" in latex
    assert r"\rlap{$^{***}$}" in latex
    with pytest.raises(js.DataError, match="label="):
        table.to_latex(label=r"a}\input{b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "x11"}, "'x11' is not a row.*x1"),
        ({"rows": "x1", "omit": "x1"}, "leave no row"),
        ({"statistics": "Pseudo R2"}, "Pseudo R-squared"),
        ({"statistics": {"Controls": ["yes"]}}, "list of 2 values"),
        ({"digits": [1, 2, 3]}, "one for each of 2"),
        ({"stars": [5]}, "levels such as"),
        ({"show": "effects", "variables": "g"}, "In the column 'Logit'"),
        ({"show": "effects", "normalize": "x1"}, "only to coefficients"),
    ],
)
def test_bad_input_is_named(fits, options, message):
    with pytest.raises(js.DataError, match=message):
        js.compare(fits, **options)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--show effects --variables x1,x2 --over g --hypothesis pairwise|variable --stars",
            {"show": "effects", "variables": ["x1", "x2"], "by": "g", "stars": True}
            | {"hypothesis": "pairwise|variable"},
        ),
        (
            "--show margins --at x1=-1:1:3 --at x2=0 --digits 2 --below none",
            {"show": "margins", "at": {"x1": [-1, 0, 1], "x2": 0}, "digits": 2, "below": []},
        ),
        (
            "--contrast x1=0,1 --label x1=First --statistics AIC",
            {"show": "contrasts", "variables": {"x1": (0, 1)}, "labels": {"x1": "First"}}
            | {"statistics": "AIC"},
        ),
    ],
)
def test_the_command_prints_the_librarys_table(rows, tmp_path, capsys, flags, options):
    rows.to_csv(file := tmp_path / "in.csv", index=False)
    command = ["compare", "probit,logit", FORMULA, str(file), "--cluster", "c", *flags.split()]
    fits = [estimator(FORMULA, rows, cluster="c") for estimator in (js.probit, js.logit)]
    expected = js.compare(fits, **options)
    assert run(command) == 0
    assert capsys.readouterr().out.strip() == expected.strip()
    assert run([*command, "-o", str(tmp_path / "table.tex"), "--caption", "Mine"]) == 0
    assert (tmp_path / "table.tex").read_text().strip() == expected.to_latex(caption="Mine")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("probit,tobit", 2, "'tobit' is not an estimator"),
        ("probit --over g", 2, "--over needs --show"),
        ("probit,logit --bandwidth 1", 2, "--bandwidth does not apply"),
        ("probit,baseline", 2, "has no baseline"),
        ("probit --show margins --at x9=1", 1, "'x9'"),
    ],
)
def test_the_command_names_a_bad_flag(rows, tmp_path, capsys, arguments, code, message):
    rows.to_csv(file := tmp_path / "in.csv", index=False)
    estimators, *flags = arguments.split()
    assert run(["compare", estimators, FORMULA, str(file), *flags]) == code
    assert message in capsys.readouterr().err
