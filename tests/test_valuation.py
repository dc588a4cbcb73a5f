import pickle
from itertools import product

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import assert_near_truth, survey
from scipy import stats

import jaxsemi as js

MODEL, DESIGN = "yes ~ x1 + x2", stats.uniform(2, 20)
AT = pd.DataFrame({"x1": [0.0, 1.0], "x2": [0.0, 0.0]}, index=["zero", "one"])
TRUTH = pd.Series({"Intercept": 10, "x1": 1, "x2": -0.5})
LEVELS = [5.0, 8, 10.5, 13, 18]


def assert_covers(table, truth, widest):
    assert list(table.columns) == ["estimate", "std_error", "lower", "upper"]
    assert (table["std_error"] < widest).all()
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all(), table


@pytest.mark.parametrize(
    ("method", "design"),
    [
        *product(["design_weighting", "kernel_weighting"], [DESIGN, None]),
        *product(["curve", "density_weighting", "spacings", "kernel_curve"], [None]),
    ],
)
def test_every_method_finds_moments_and_quantiles(method, design):
    data, formula, widest = survey(2000), MODEL, 0.3
    if "kernel" in method:  # these converge slowly in many dimensions, so use one covariate
        data = survey(2000, x2_matters=False)
        formula, widest = "yes ~ x1", 0.8
    fit = js.valuation(formula, data, design=design, method=method)
    assert_covers(fit.mean(), 10, widest)
    assert_covers(fit.mean(AT), [10, 11], widest)
    assert_covers(fit.moment(2), 100 + 2 + 4 / 3 + ("x2" in formula) / 3, 25 * widest)
    assert_covers(fit.quantile(0.6, AT), stats.gamma(2, 8).ppf(0.6) + np.array([0, 1]), widest)
    assert list(fit.median(AT).index) == ["zero", "one"]


@pytest.mark.parametrize("coefficients", ["klein_spady", "least_squares", "one_step"])
def test_coefficients_linear_and_not(coefficients):
    data = survey()
    design = None if coefficients == "klein_spady" else DESIGN
    fit = js.valuation(MODEL, data, design=design, coefficients=coefficients)
    assert_near_truth(fit, TRUTH)
    np.testing.assert_allclose(fit.bootstrap(192).bse, fit.bse, rtol=0.25)


def test_a_nonlinear_g():
    data = survey().assign(x1=lambda d: np.exp(d["x1"]))
    fit = js.valuation(
        MODEL,
        data,
        g=lambda p, x: p[0] * jnp.log(x[:, 0]) + p[1] * x[:, 1],
        start={"x1": 0.5, "x2": 0},
    )
    assert_near_truth(fit, TRUTH)
    assert_covers(fit.mean({"x1": [np.e], "x2": [0]}), 11, 0.3)


def test_estimators_equal_their_formulas():
    data = survey()
    x, yes, bid = (
        np.column_stack([np.ones(1000), data[["x1", "x2"]]]),
        data["yes"].to_numpy(),
        data["bid"].to_numpy(),
    )
    transformed = 9 + 20 * (yes - 1.0 * (bid < 9))
    fit = js.valuation(
        MODEL, data, design=DESIGN, coefficients="least_squares", method="spacings", center=9
    )
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(x, transformed, rcond=None)[0])
    weighted = js.valuation(MODEL, data, design=DESIGN, method="kernel_weighting", center=9).mean()
    np.testing.assert_allclose(
        weighted.iloc[0, :2], [transformed.mean(), transformed.std() / np.sqrt(1000)]
    )
    g = x @ fit.params
    u, sorted_yes = np.sort(g - bid), yes[np.argsort(g - bid)]
    spaced = g.mean() + (sorted_yes - 1.0 * (u > 0))[1:-1] @ (u[2:] - u[:-2]) / 2
    assert fit.mean()["estimate"].item() == pytest.approx(
        spaced, abs=np.diff(u[np.abs(u) < 1]).max()
    )


@pytest.mark.usefixtures("quiet")
def test_the_default_suits_the_design():
    few = survey(levels=LEVELS)
    fit = js.valuation(MODEL, few)
    assert fit.method == "curve"
    assert "only 5 levels" in " ".join(fit.summary().split())
    assert_covers(fit.mean(), 10, 0.3)
    assert_covers(js.valuation("yes ~ 1", survey()).mean(), 10, 0.3)
    assert_covers(js.valuation("yes ~ 1", survey(), bandwidth="cv").mean(), 10, 0.3)
    bounds = js.valuation("yes ~ 1", few)
    assert bounds.method == "turnbull"
    assert (
        bounds.mean()["estimate"].item() == js.turnbull("yes ~ bid", few).mean()["estimate"].item()
    )
    assert bounds.mean().eval("lower < 10 < upper").item()
    cells = js.valuation("yes ~ high", few.assign(high=few["x1"] > 0)).mean({"high": [True]})
    assert (
        cells["estimate"].item()
        == js.turnbull("yes ~ bid", few[few["x1"] > 0]).mean()["estimate"].item()
    )


def test_a_log_model_reports_money():
    data = survey().assign(bid=lambda d: np.exp(d["bid"] / 4))
    fit = js.valuation(MODEL, data, log=True)
    assert_covers(fit.median(AT[:1]), np.exp(stats.gamma(2, 8).median() / 4), 1)
    assert_covers(fit.mean(AT[:1]), np.exp(2) / 0.75**2, 1)
    assert_covers(fit.moment(lambda w, x: 4 * jnp.log(w) - x["x1"], AT), 10, 0.3)
    with pytest.raises(js.DataError, match="continuous"):
        fit.moment(lambda w: 1.0 * (w > 12))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).mean(), fit.mean())


@pytest.mark.parametrize(
    ("method", "term"), [("logit", "bid"), ("probit", "bid"), ("log_logistic", "np.log(bid)")]
)
def test_parametric_answers_equal_their_closed_forms(method, term):
    data = survey().astype(float)
    b = (
        getattr(smf, "probit" if method == "probit" else "logit")(f"yes ~ {term} + x1 + x2", data)
        .fit(disp=0)
        .params
    )
    center, scale, fit = (
        -b["Intercept"] / b[term],
        -1 / b[term],
        js.valuation(MODEL, data, method=method),
    )
    expected = (
        (center, center)
        if term == "bid"
        else np.exp(center) * np.array([np.pi * scale / np.sin(np.pi * scale), 1])
    )
    np.testing.assert_allclose(
        [f(AT[:1])["estimate"].item() for f in (fit.mean, fit.median)], expected, rtol=1e-6
    )


def test_warnings_about_the_bids():
    data = survey(2000)
    with pytest.warns(js.IdentificationWarning, match=r"truncated above at 10\.9"):
        short = js.valuation("yes ~ 1", data[data["bid"] < 11])
    with pytest.warns(js.IdentificationWarning, match="truncated"):
        assert short.mean()["estimate"].item() < 9.9
    with pytest.warns(js.ExtrapolationWarning, match="0.9 quantile lies outside the bids"):
        assert short.quantile(0.9)["upper"].item() == np.inf
    with pytest.warns(js.IdentificationWarning) as caught:
        js.valuation("yes ~ 1", data.assign(yes=~data["yes"]))
    assert "Acceptance rises" in str(caught[0].message)
    with pytest.warns(js.IdentificationWarning, match="Acceptance rises"):
        turned = js.valuation("yes ~ 1", data.assign(yes=~data["yes"]), method="logit")
    assert turned.mean()["estimate"].item() == pytest.approx(turned.params["Intercept"])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"bid": 5.0}, {}, "same bid"),
        ({"bid": lambda d: d["bid"] - 3}, {"log": True}, "not positive"),
        ({"bid": lambda d: d["bid"] // 5}, {"method": "kernel_weighting"}, "needs continuous bids"),
        ({}, {"design": stats.uniform(0, 5)}, "no positive density"),
        ({}, {"bid": "bids"}, "Did you mean 'bid'"),
        ({}, {"bid": "x1"}, "also among the covariates"),
    ],
)
@pytest.mark.usefixtures("quiet")
def test_bad_surveys_are_refused(changes, options, message):
    with pytest.raises(js.DataError, match=message):
        js.valuation(MODEL, survey().assign(**changes), **options)


def test_the_plot_shows_the_curve_and_the_raw_shares():
    data = survey(levels=LEVELS)
    ax = js.valuation(MODEL, data).plot()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), data.groupby("bid")["yes"].mean())
    np.testing.assert_allclose(
        np.interp(LEVELS, *ax.lines[0].get_data()), ax.lines[1].get_ydata(), atol=0.06
    )
