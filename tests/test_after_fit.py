import dataclasses
import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import BETA, FORMULA, MROZ, single_index
from scipy import stats

import jaxsemi as js

ODD_NAME = "<b>a_b & 5% $x$|"


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_baselines_match_statsmodels(mroz, link):
    formula = MROZ.replace("kidslt6", "city")
    ours, theirs = (
        getattr(js, link)(formula, mroz),
        getattr(smf, link)(formula, mroz).fit(disp=0, tol=1e-12),
    )
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7)
    for at, their_at in ((None, "overall"), ("mean", "mean")):
        effects, expected = ours.marginal_effects(at), theirs.get_margeff(their_at, dummy=True)
        np.testing.assert_allclose(
            effects[["estimate", "std_error"]].T, [expected.margeff, expected.margeff_se], atol=1e-7
        )
    np.testing.assert_allclose(
        ours.predict(mroz[:9], interval=True),
        theirs.get_prediction(mroz[:9]).summary_frame(),
        atol=1e-7,
    )
    wald = theirs.wald_test("educ = 2 * exper, age = -0.05", scalar=True)
    assert ours.wald_test("educ = 2*exper, age = -0.05").pvalue == pytest.approx(
        wald.pvalue, abs=1e-7
    )
    clustered = getattr(smf, link)(formula, mroz).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": mroz["age"]}
    )
    np.testing.assert_allclose(
        getattr(js, link)(formula, mroz, cluster="age").bse,
        clustered.bse * np.sqrt(747 / 752),
        rtol=1e-5,
    )


def test_effects_pass_through_the_formula(data):
    data["w"] = np.exp(data["x2"])
    fit = js.probit("y ~ x1 + I(x1**2) + np.log(w) + g", data)
    b, effects = fit.params, fit.marginal_effects()
    density = stats.norm.pdf(stats.norm.ppf(fit.predict()))
    assert list(effects.index) == ["x1", "w", "g[T.b]", "g[T.c]"]
    change = fit.predict(data.assign(g="c")) - fit.predict(data.assign(g="a"))
    expected = [
        density * (b["x1"] + 2 * b.iloc[2] * data["x1"]),
        density * b["np.log(w)"] / data["w"],
        change,
    ]
    np.testing.assert_allclose(
        effects["estimate"].iloc[[0, 1, 3]], np.mean(expected, axis=1), atol=1e-7
    )
    at = fit.marginal_effects({"x1": [0, 1]}, variables="x1")["estimate"]
    assert at[0, "x1"] == pytest.approx(
        b["x1"] * stats.norm.pdf(stats.norm.ppf(fit.predict(data.assign(x1=0)))).mean()
    )


def test_splines_fit_and_have_effects(data):
    formula = "y ~ x1 + bs(x2, df=4)"
    fit = js.probit(formula, data)
    np.testing.assert_allclose(
        fit.predict(), smf.probit(formula, data).fit(disp=0).predict(), atol=1e-6
    )
    for flexible in (fit, js.klein_spady(formula, data)):
        effect = flexible.marginal_effects().loc["x2"]
        assert abs(effect["estimate"] + 0.207) < 3 * effect["std_error"] < 0.1


def test_semiparametric_effects_and_their_errors():
    effects = [
        js.klein_spady(FORMULA, single_index(seed=seed)).marginal_effects() for seed in range(60)
    ]
    truth = BETA * stats.norm(0, 1.5).expect(stats.logistic(0, 0.7).pdf)
    estimates, errors = (
        np.array([e[column] for e in effects]) for column in ("estimate", "std_error")
    )
    np.testing.assert_allclose(estimates.mean(axis=0), truth, atol=0.006)
    np.testing.assert_allclose(errors.mean(axis=0) / estimates.std(axis=0), 1, atol=0.3)


def test_delta_method_and_wald_forms(data):
    fit = js.probit("y ~ x1 + x2 + g", data)
    b, cov = fit.params, fit.cov_params().loc[["x1", "x2"], ["x1", "x2"]]
    gradient = np.array([-b["x2"] / b["x1"] ** 2, 1 / b["x1"]])
    ratio = fit.delta_method(lambda p: {"ratio": p["x2"] / p["x1"]}).loc["ratio"]
    assert (ratio["estimate"], ratio["std_error"]) == pytest.approx(
        (b["x2"] / b["x1"], np.sqrt(gradient @ cov @ gradient))
    )
    forms = [
        ["g[T.b]", "g[T.c]"],
        "g[T.b] = 0, g[T.c]",
        {"g[T.b]": 0, "g[T.c]": 0},
        lambda p: [p["g[T.b]"], p["g[T.c]"]],
    ]
    np.testing.assert_allclose(
        [fit.wald_test(form).statistic for form in forms[1:]], fit.wald_test(forms[0]).statistic
    )
    for hypothesis in ("x1 * x2 = 0", "x9 = 0", "x1 = 0, 2 * x1 = 0"):
        with pytest.raises(js.DataError, match="cannot be"):
            fit.wald_test(hypothesis)


def test_specification_test_tells_a_probit_from_a_bimodal_error():
    rng, data = np.random.default_rng(0), single_index(2000)
    index = data[BETA.index] @ BETA
    pvalues = [
        js.probit(FORMULA, data.assign(y=index > rng.normal(size=2000))).specification_test().pvalue
        for _ in range(100)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    data["y"] = index > rng.choice([-1.5, 1.5], 2000) + 0.5 * rng.normal(size=2000)
    assert js.probit(FORMULA, data).specification_test().pvalue < 0.001


def test_specification_test_ignores_a_row_that_is_certain(data):
    without = js.probit(FORMULA, data[1:]).specification_test().pvalue
    data.loc[0, ["y", "x1"]] = 1, 12
    assert js.probit(FORMULA, data).specification_test().pvalue == pytest.approx(without, abs=0.02)


def test_bootstrap_is_seeded_and_agrees_with_the_sandwich(data):
    fit = js.klein_spady(FORMULA, data)
    resampled = fit.bootstrap(128)
    np.testing.assert_allclose(resampled.bse[1:], fit.bse[1:], rtol=0.35)
    pd.testing.assert_frame_equal(fit.bootstrap(32).draws, resampled.draws[:32])
    assert not fit.bootstrap(32, seed=1).draws.equals(resampled.draws[:32])
    assert fit.draws is None


def test_a_resampled_row_is_left_out_with_all_its_copies():
    index, y = np.array([0.0, 0.1, 0.2]), np.array([1.0, 0.0, 0.0])
    heavy = js.objectives.sls(
        index, y, 1.0, weights=np.array([5.0, 1, 1]), trim=np.array([1.0, 0, 0]), ridge=0
    )
    assert float(heavy) == pytest.approx(5 / 7)


def test_cluster_bootstrap_and_failed_draws(data):
    copies = data[:250].loc[np.repeat(np.arange(250), 4)]
    resampled = js.logit(FORMULA, copies).bootstrap(512, cluster=copies.index)
    np.testing.assert_allclose(
        resampled.bse, smf.logit(FORMULA, data[:250]).fit(disp=0).bse, rtol=0.2
    )
    rare = data["y"].groupby(data["y"]).head(2).index
    with pytest.warns(js.ConvergenceWarning, match="of 64 resampled fits failed"):
        resampled = js.logit("y ~ x1 + x2 + d", data.assign(d=data.index.isin(rare))).bootstrap(64)
    assert resampled.failed_draws + len(resampled.draws) == 64
    assert resampled.draws["d"].abs().max() < 8


def test_compare_uses_one_normalisation(mroz, mroz_fit):
    probit = js.probit(MROZ, mroz)
    ratio = probit.delta_method(lambda b: b["age"] / b["educ"]).iloc[0]
    text = js.compare({"KS": mroz_fit, "Probit": probit}, normalize="educ")
    assert f"{ratio['estimate']:.4f}" in text
    assert f"({ratio['std_error']:.4f})" in text
    assert f"{mroz_fit.params['age'] / mroz_fit.params['educ']:.4f}" in text


def test_odd_names_stay_text_in_every_format(data):
    fit = js.probit(f"y ~ x1 + `{ODD_NAME}` + x3", data.rename(columns={"x2": ODD_NAME}))
    for table in (fit.summary(), js.compare([fit, fit])):
        parser, shown = HTMLParser(), []
        parser.handle_data = shown.append
        parser.feed(table.to_html())
        assert ODD_NAME in "".join(shown)
        assert r"\textless{}b\textgreater{}a\_b \& 5\% \$x\$\textbar{}" in table.to_latex()
        assert r"&lt;b&gt;a\_b &amp; 5% \$x\$\|" in table.to_markdown()
    assert "<b>a_b" not in fit._repr_html_()
    fit.plot_effects().figure.canvas.draw()


def test_results_are_immutable_and_pickle(mroz, mroz_fit):
    params = mroz_fit.params
    params["educ"] = 0
    assert mroz_fit.params["educ"] != 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        mroz_fit.converged = False
    copy = pickle.loads(pickle.dumps(mroz_fit))
    pd.testing.assert_frame_equal(copy.tidy(), mroz_fit.tidy())
    pd.testing.assert_series_equal(copy.predict(mroz), mroz_fit.predict())


def test_plots_draw_the_estimates_on_the_given_axes(data):
    import matplotlib.pyplot as plt

    fit, ax = js.klein_spady(FORMULA, data), plt.gca()
    assert fit.plot(ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.link()["estimate"])
    labels = ["estimated link", "normal curve on this index", "binned means"]
    assert [line.get_label() for line in ax.lines] == labels
    assert [panel.get_ylabel() for panel in fit.plot_bandwidths([0.5, 0.7])] == ["x2", "x3"]
    assert js.logit(FORMULA, data).plot().get_ylabel() == "P(y = 1)"
