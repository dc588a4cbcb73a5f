"""control_function, double_index and selection: published numbers, known truths, and refusals."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import samples
import statsmodels.api as sm
from samples import BETA, FORMULA
from scipy.special import ndtr
from statsmodels.sandbox.regression.gmm import IV2SLS

import jaxsemi as js
from jaxsemi._cli import run
from jaxsemi.pure._second_index import search

DATA = samples.second_index()
PARTICIPATION = "inlf ~ exper + educ + I(exper**2) + age + kidslt6 + kidsge6 + nwifeinc"


def control(formula=FORMULA, first_stage="x3 ~ z1", data=DATA, **options):
    return js.control_function(formula, data, first_stage=first_stage, **options)


def double(formula="uneven ~ x1 + x2 + x3", second="z1 + z2", data=DATA, **options):
    return js.double_index(formula, data, second=second, **options)


def select(formula="wage ~ x1 + x2", selected="seen ~ z2 + x1 + x2", data=DATA, **options):
    return js.selection(formula, data, selected=selected, **options)


def assert_near(table, truth, errors=3):
    truth = pd.Series(truth)
    gaps = (table["estimate"] - truth)[truth.index].abs() / table["std_error"][truth.index]
    assert (gaps < errors).all(), gaps


def test_the_control_function_probit_has_the_published_numbers(mroz):
    fit = control(PARTICIPATION, "nwifeinc ~ huseduc", mroz)
    usual = fit.baseline
    found = [*usual.params[["nwifeinc", "first-stage residual"]], usual.bse["nwifeinc"]]
    assert found == pytest.approx([-0.0368641, 0.0267093, 0.0186314], abs=1e-7)
    assert -usual.objective * usual.nobs == pytest.approx(-400.30301, abs=1e-5)
    assert usual.cov_type == "classical with the first stage"
    assert fit.first_stage_f == pytest.approx(53.59, abs=0.005)
    assert fit.first_stage()["statistic"]["huseduc"] ** 2 == pytest.approx(fit.first_stage_f)


def test_heckmans_two_steps_have_the_published_numbers(mroz):
    fit = select("lwage ~ educ + exper + I(exper**2)", PARTICIPATION, mroz)
    table = fit.baseline.tidy()[["estimate", "std_error"]].to_numpy()
    slopes = [[0.109066, 0.015523], [0.043887, 0.016261], [-0.000859, 0.000439]]
    np.testing.assert_allclose(table[1:4], slopes, atol=5e-7)
    np.testing.assert_allclose(table[4], [0.0323, 0.1336], atol=5e-5)
    first = js.klein_spady(PARTICIPATION, mroz).tidy()
    pd.testing.assert_frame_equal(fit.selection_equation(), first)


@pytest.mark.usefixtures("quiet")
def test_the_heteroskedastic_probit_has_the_published_numbers(mroz):
    mroz = mroz.assign(
        income=mroz["faminc"] / 1e4, kids=1 * (mroz["kidslt6"] + mroz["kidsge6"] > 0)
    )
    usual = double("inlf ~ age + I(age**2) + income + educ + kids", "income + kids", mroz).baseline
    table = usual.tidy().loc[["log sd: income", "log sd: kids"], ["estimate", "std_error"]]
    np.testing.assert_allclose(table, [[0.313, 0.123], [-0.141, 0.324]], atol=5e-4)
    assert -usual.objective * usual.nobs == pytest.approx(-487.636, abs=5e-4)
    assert usual._sample.log_loss(usual.predict()) == pytest.approx(usual.objective)


def test_numeric_baselines_are_least_squares_in_two_stages_and_in_one():
    x, z = (sm.add_constant(DATA[["x1", "x2", last]]) for last in ("x3", "z1"))
    theirs = IV2SLS(DATA["level"], x, z).fit()
    usual = control("level ~ x1 + x2 + x3", weights=np.ones(1000)).baseline
    scores = np.linalg.solve(z.T @ x, (z.T * theirs.resid).to_numpy())
    np.testing.assert_allclose(usual.params[:4], theirs.params)
    np.testing.assert_allclose(usual.bse[:4], np.linalg.norm(scores, axis=1))
    plain = sm.OLS(DATA["level"], x.assign(z1=DATA["z1"])).fit()
    usual = double("level ~ x1 + x2", "x3 + z1 + x2").baseline
    np.testing.assert_allclose([usual.params, usual.bse], [plain.params, plain.bse])
    np.testing.assert_allclose(usual.predict(), plain.predict())


def test_a_control_function_undoes_the_bias_of_a_single_index():
    fit, index = control(), DATA[BETA.index] @ BETA
    assert_near(fit.tidy(), BETA[1:])
    assert js.klein_spady(FORMULA, DATA).conf_int()["upper"]["x3"] < BETA["x3"]
    # The whole error is standard normal, so that is the structural function.
    slope = np.mean(np.exp(-(index**2) / 2)) / np.sqrt(2 * np.pi)
    for model in (fit, fit.baseline):
        assert_near(model.marginal_effects(), slope * BETA)
        assert np.abs(model.predict(DATA[BETA.index]) - ndtr(index)).mean() < 0.03
    assert_near(fit.link([-1, 0, 1]), {t: ndtr(t) for t in (-1, 0, 1)})
    given_residual = ndtr((index - 0.6 * (DATA["x3"] - DATA["z1"] - 0.3 * DATA["x2"])) / 0.8)
    assert np.abs(fit.predict(structural=False) - given_residual).mean() < 0.04
    assert fit.exogeneity_test().pvalue < 1e-6


def test_the_structural_function_stays_level_where_no_row_has_gone():
    """Some choose 1 whatever the index. A polynomial guide would turn up again beyond the rows."""
    data = samples.second_index(4000)
    index, v = data[BETA.index] @ BETA, data["x3"] - data["z1"] - 0.3 * data["x2"]
    chance = 0.25 + 0.75 * ndtr(2 * (index - 1 - v))
    fit = control(data=data.assign(y=np.random.default_rng(3).random(4000) < chance))
    slope = 0.75 * np.mean(np.exp(-0.4 * (index - 1) ** 2)) * np.sqrt(0.4 / np.pi)
    assert_near(fit.marginal_effects(), slope * BETA)
    assert fit.link([-3.5])["estimate"].item() == pytest.approx(0.25, abs=0.08)


def test_the_structural_function_is_the_mean_over_the_residuals():
    fit = control()
    averaged, residuals = fit._response, fit._response.fitted[:, 1]
    smoother, rows = averaged._model(1.0, np.array([1.0, 0.0]))
    with jax.enable_x64(True):
        weights = averaged.near * averaged._size / averaged.near.sum()
        surface = smoother.fit(averaged.fitted.T, averaged.y, weights, rows.bandwidths[:1])
        by_row = smoother.at(surface, np.stack([np.full(1000, 0.7), residuals])).mean()
    assert fit.link([0.7])["estimate"].item() == pytest.approx(float(by_row), abs=1e-4)


def test_effects_run_through_both_indices():
    fit = double(second="z1 + z2 + x2")

    def chance(t):
        second = t["z1"] - t["z2"]
        return ndtr((t[BETA.index] @ BETA + 0.5 * second) / np.exp(0.4 * second))

    effects = {
        name: (chance(DATA.assign(**{name: DATA[name] + 1e-5})) - chance(DATA)).mean() / 1e-5
        for name in ("x1", "x2", "x3", "z1", "z2")
    }
    assert_near(fit.marginal_effects(), effects)
    assert_near(fit.tidy(), BETA[1:])
    assert_near(fit.second_index(), {"z2": -1, "x2": 0})
    band = fit.predict(interval=True)
    assert chance(DATA).between(band["lower"], band["upper"]).mean() > 0.9
    few = fit.predict(DATA[:20], interval=True)["std_error"]  # exact, and not interpolated
    np.testing.assert_allclose(band["std_error"][:20], few, rtol=0.2, atol=1e-3)
    assert fit.second_index_test().pvalue < 1e-6


def test_starts_find_a_product_of_indices_that_no_line_shows():
    first, second = DATA["x1"] - DATA["x2"], DATA["z1"] + 0.5 * DATA["z2"]
    product = first * second + np.random.default_rng(0).normal(size=1000)
    fit = double("p ~ x1 + x2", data=DATA.assign(p=product))
    assert_near(fit.tidy(), {"x2": -fit.params["x1"]})
    assert_near(fit.second_index(), {"z2": 0.5})


def test_selection_undoes_the_bias_of_least_squares():
    fit, seen = select(), DATA[DATA["seen"]]
    assert_near(fit.tidy(), BETA[:2])
    assert sm.OLS(seen["wage"], sm.add_constant(seen[["x1", "x2"]])).fit().conf_int()[0]["x1"] > 1
    assert fit.selection_test().pvalue < 1e-6
    low, high = fit.correction([-1, 2]).itertuples()
    assert low.upper < 0 < high.lower
    assert (seen["wage"] - fit.predict(seen)).mean() == pytest.approx(0, abs=0.01)
    np.testing.assert_allclose(fit.marginal_effects()["std_error"], fit.bse)


def test_the_outcome_equation_need_not_be_defined_where_it_is_not_seen():
    unseen = ~DATA["seen"]
    data = DATA.assign(pay=np.exp(DATA["wage"]).fillna(0), job=DATA["g"].mask(unseen, "none"))
    fit = select("np.log(pay) ~ x1 + x2 + job", data=data)
    np.testing.assert_allclose(fit.tidy(), select("wage ~ x1 + x2 + g").tidy())
    with pytest.warns(js.DataWarning, match="not selected have NaN.*'none'"):
        assert fit.predict().isna().equals(unseen)


def test_a_selected_row_with_a_gap_leaves_both_equations():
    lost = DATA["seen"] & (DATA.index < 20)
    data = DATA.assign(wage=DATA["wage"].mask(lost))
    with pytest.warns(js.DataWarning, match=f"{lost.sum()} of the .* dropped from both"):
        fit = select(data=data)
    pd.testing.assert_frame_equal(fit.tidy(), select(data=DATA[~lost]).tidy())
    with pytest.raises(js.DataError, match="missing='drop'"):
        select(data=data, missing="raise")


@pytest.mark.parametrize(
    "make",
    [
        lambda: control("sharp ~ x1 + x2 + x3", data=DATA.assign(sharp=sharp_outcome())),
        lambda: select("sharp ~ x1 + x2", data=DATA.assign(sharp=sharp_outcome())),
        double,
    ],
)
def test_errors_include_earlier_stages_as_the_bootstrap_does(make):
    fit = make()
    for model in (fit, fit.baseline):
        ratios = (model.bootstrap(128).bse / model.bse).dropna()
        assert ratios.between(0.75, 1.3).all(), ratios


def sharp_outcome():
    """With so little noise of its own that the first stage's error dominates."""
    residual = DATA["x3"] - DATA["z1"] - 0.3 * DATA["x2"]
    return DATA[BETA.index] @ BETA + 2 * residual + 0.2 * np.random.default_rng(7).normal(size=1000)


@pytest.mark.parametrize("make", [control, double])
def test_the_short_cuts_for_many_rows_lead_to_the_same_fit(make, monkeypatch):
    usual = make()
    monkeypatch.setattr(search, "PILOT_ROWS", 600)
    monkeypatch.setattr(search, "_FEWEST_FOR_SCORING", 0)
    quick = make()
    assert 0 < ((quick.params - usual.params).abs() / usual.bse).max() < 0.5
    np.testing.assert_allclose(quick.bse, usual.bse, rtol=0.1)


MORE = DATA.assign(twice=2 * DATA["x2"], junk=np.random.default_rng(5).normal(size=1000))


@pytest.mark.parametrize(
    ("make", "arguments", "reason"),
    [
        (control, (FORMULA, "x3 ~ x1"), "no instrument"),
        (control, (FORMULA, "x3 ~ I(x1**2)"), "no instrument"),
        (control, (FORMULA, "x3 ~ twice"), "collinear"),
        (control, (FORMULA, "x3 ~ z1 + y"), "'y' cannot be an instrument"),
        (control, (FORMULA, "z2 ~ z1"), "is not in"),
        (control, (FORMULA, "x2 + x3 ~ z1 + z2"), "takes one"),
        (control, (FORMULA, "z1"), "must be a formula"),
        (control, ("y ~ x1 + d", "d ~ z1"), "not one continuous"),
        (double, (FORMULA, "x3 + x2 + x1"), "share all their variables"),
        (double, (FORMULA, "x1"), "normalize=, one of 'x2', 'x3'"),
        (double, (FORMULA, "twice + x3"), "under different names"),
        (double, (FORMULA, "g"), "no continuous term"),
        (double, (FORMULA, "y ~ z1"), "second= must list"),
        (select, ("wage ~ x1 + x2", "seen ~ x1 + x2"), "no excluded regressor"),
        (select, ("wage ~ x1 + x2", "seen ~ x1 + twice"), "Add an excluded regressor"),
        (select, ("wage ~ x1 + x2", "I(~seen) ~ z2"), "1 or true where the outcome is seen"),
        (select, ("level ~ x1", "seen ~ z2 + level"), "is in selected="),
    ],
)
def test_a_model_that_is_not_identified_is_refused(make, arguments, reason, quiet):
    with pytest.raises(js.DataError, match=reason):
        make(*arguments, data=MORE)


@pytest.mark.parametrize(
    ("make", "arguments", "doubt"),
    [
        (control, (FORMULA, "x3 ~ junk + g"), "instruments 'junk', .* are weak"),
        (control, ("level ~ x3 + d", "x3 ~ I(z1 + 2 * junk)"), "support is thin"),
        (double, (FORMULA, "junk + z2"), "little more than chance"),
        (double, (FORMULA, "I(x2**2)"), "rest on that form"),
        (select, ("wage ~ x1 + x2", "seen ~ x1 + junk"), "'junk' hardly move selection"),
        (select, ("y ~ d + g",), "is binary"),
    ],
)
def test_a_doubtful_model_warns(make, arguments, doubt, quiet):
    assert pd.Series(make(*arguments, data=MORE).notes).str.contains(doubt).any()


def test_nested_indices_report_only_what_is_identified(quiet):
    fits = [double("uneven ~ x1 + x2 + z1 + z2", second) for second in ("z1 + z2", "z2 + z1")]
    for fit in fits:
        assert list(fit.params.index) == ["x1", "x2"]
        assert "'z1', 'z2' are not identified" in fit.notes[0]
    one, other = (fit.marginal_effects() for fit in fits)
    assert_near(one, other["estimate"], errors=0.5)


def test_the_json_has_the_other_equation_and_the_test(tmp_path, capsys):
    DATA.to_csv(tmp_path / "in.csv", index=False)
    command = ["fit", "control-function", FORMULA, str(tmp_path / "in.csv"), "--json"]
    assert run([*command, "--first-stage", "x3 ~ z1"]) == 0
    found, fit = json.loads(capsys.readouterr().out), control()
    assert found["first_stage_f"] == pytest.approx(fit.first_stage_f)
    assert found["first_stage"]["z1"] == pytest.approx(fit.first_stage().loc["z1"].to_dict())
    assert found["tests"][0]["statistic"] == pytest.approx(fit.exogeneity_test().statistic, 1e-4)


@pytest.mark.parametrize("name", ["probit", "logit"])
def test_the_heteroskedasticity_test_is_the_textbook_regression(name):
    data = samples.fanning()
    fit = getattr(js, name)(FORMULA, data)
    x = sm.add_constant(data[BETA.index])
    theirs = getattr(sm, name.capitalize())(data["y"], x).fit(disp=0)
    index, chance = theirs.fittedvalues.to_numpy(), theirs.predict()
    spread = np.sqrt(chance * (1 - chance))

    def statistic(z):
        slopes = np.column_stack([x, index[:, None] * z]).T * theirs.model.pdf(index) / spread
        return np.sum(sm.OLS((data["y"] - chance) / spread, slopes.T).fit().fittedvalues ** 2)

    for on, z in ((None, BETA.index), ("x2", ["x2"]), (data[["d", "x3"]][::-1], ["d", "x3"])):
        test = fit.heteroskedasticity_test(on)
        assert (test.statistic, test.df) == pytest.approx((statistic(data[z]), len(z)), rel=1e-5)
    assert fit.heteroskedasticity_test().pvalue < 1e-6
    with pytest.raises(js.DataError, match=r"on=data\[\['d'\]\]"):
        fit.heteroskedasticity_test("d")


STORED_TERMS = {
    "a product": DATA["x3"] * DATA["d"],
    "a rounded product": (DATA["x3"] * DATA["x2"]).round(3),
    "a centred product": (DATA["x3"] - DATA["x3"].mean()) * (DATA["x2"] - 1),
    "a product with a dummy outside the model": DATA["x3"] * (DATA["g"] == "a"),
    "a square": DATA["x3"] ** 2,
    "a log": np.log(DATA["x3"] + 8),
    "a step": 1 * (DATA["x3"] > 1),
    "a step in one group": (DATA["x3"] > 0) * DATA["d"],
    "an exponential": np.exp(DATA["x3"]),
    "a clipped copy": DATA["x3"].clip(-1, 1),
    "twenty bins": pd.qcut(DATA["x3"], 20, labels=False),
    "a ratio": DATA["x3"] / DATA["x2"],
    "a product of three": DATA["x3"] * DATA["x1"] * DATA["x2"],
}


@pytest.mark.parametrize("term", STORED_TERMS)
def test_a_stored_function_of_the_endogenous_regressor_is_refused(term):
    with pytest.raises(js.DataError, match=r"'stored' is a function of .*'x3'.*x3:group"):
        control(FORMULA + " + d + stored", data=DATA.assign(stored=STORED_TERMS[term]))


def test_a_stored_function_that_is_named_in_the_first_stage_brings_a_warning():
    data = DATA.assign(stored=DATA["x3"] * DATA["d"])
    with pytest.warns(js.IdentificationWarning, match="'stored' is a function of"):
        js.control_function(FORMULA + " + stored", data, first_stage="x3 ~ z1 + stored")


def test_a_dummy_that_moves_the_endogenous_regressor_far_is_no_function_of_it(quiet):
    fit = control(FORMULA + " + d", data=DATA.assign(x3=DATA["x3"] + 12 * DATA["d"]))
    assert not any("is a function of" in note for note in fit.notes)


def test_traits_of_a_market_are_no_functions_of_its_price(quiet):
    market = DATA.index % 25
    data = DATA.assign(**{c: DATA[c].to_numpy()[market] for c in ("x2", "x3", "z1")})
    fit = control(FORMULA + " + capital", data=data.assign(capital=market == 3), cluster=market)
    assert not any("is a function of" in note for note in fit.notes)


def test_the_summary_lists_the_first_stages_terms():
    summary = control(FORMULA + " + d + x3:d + I(x1 * x2)").summary()
    assert "First stage's terms: z1, x1, x2, d, I(x1 * x2) " in " ".join(summary.split())


def test_slopes_in_the_outcomes_units_are_compared_as_they_are():
    fit = select()
    table = js.compare([fit, fit.baseline])
    assert all(f"{result.params['x1']:.4f}" in table for result in (fit, fit.baseline))
    assert "relative to" not in table
    assert "relative to" in js.compare([fit, fit.baseline], normalize=True)


def test_a_date_in_the_second_index_gives_the_probit_of_its_months():
    months = 1 + (DATA["z1"].rank(pct=True) * 11.9).astype(int)
    fits = [
        double(second="t", data=DATA.assign(t=months + k), method="probit") for k in (0, 202_000)
    ]
    np.testing.assert_allclose(fits[1].tidy(), fits[0].tidy(), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(fits[1].predict(), fits[0].predict(), rtol=1e-6)
    assert "one at t = 202000" in fits[1].summary()


def test_a_fit_with_a_number_that_is_not_finite_has_not_converged(monkeypatch):
    monkeypatch.setattr("jaxsemi._models.second_index.scaled_probit._origin", lambda _: 0.0)
    data = DATA.assign(t=202_000 + DATA["z1"])
    with np.errstate(all="ignore"), pytest.warns(js.ConvergenceWarning, match="not finite"):
        assert not double(second="t", data=data, method="probit").converged


def test_a_correlation_beyond_one_is_announced_and_leaves_errors(quiet):
    index = 0.5 + DATA["z2"] + 0.5 * DATA["x1"]
    fit = select(data=DATA.assign(wage=(DATA["x1"] + 9 * np.exp(-index)).where(DATA["seen"])))
    assert any("correlation at 1." in note for note in fit.baseline.notes)
    assert (fit.baseline.bse > 0).all()


def test_excluded_regressors_without_any_effect_are_announced():
    twins = pd.concat([DATA[:500].assign(b=sign, c=sign * DATA["d"]) for sign in (1, -1)])
    with pytest.warns(js.IdentificationWarning, match="hardly move selection"):
        select("wage ~ x1 + z2", "seen ~ z2 + x1 + b + c", data=twins)


def test_effects_on_a_steep_surface_are_announced_as_doubtful():
    rng = np.random.default_rng(0)
    v = DATA["x3"] - DATA["z1"] - 0.3 * DATA["x2"]
    steep = 4 * np.tanh(3 * (DATA["x1"] - DATA["x2"] + DATA["x3"] - 1.5 * v))
    with pytest.warns(js.IdentificationWarning, match=r"bends more sharply.*may not cover"):
        control(data=DATA.assign(y=steep + rng.normal(size=len(v))))
