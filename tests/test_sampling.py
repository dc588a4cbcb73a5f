"""Clusters, strata, weights and counts, against other software and against what must be equal."""

import pickle

import numpy as np
import pandas as pd
import pytest
import samples
import statsmodels.api as sm
from samples import BETA, FORMULA, single_index
from scipy import stats

import jaxsemi as js

ORIGINAL = single_index(400)
COPIES = pd.concat([ORIGINAL.assign(c=ORIGINAL.index)] * 9, ignore_index=True)
DOSES = pd.DataFrame({"dose": [1, 2, 4, 8, 16, 32], "deaths": [4, 15, 36, 62, 85, 97]})


def reported(fit):
    rows = ORIGINAL[:5]
    errors = [
        fit.bse[1:],
        fit.predict(rows, interval=True)["std_error"],
        fit.marginal_effects()["std_error"],
    ]
    return np.concatenate(errors)


@pytest.mark.long_running
def test_copies_in_clusters_tell_no_more_than_their_originals():
    original, clustered = (
        js.klein_spady(FORMULA, ORIGINAL),
        js.klein_spady(FORMULA, COPIES, cluster="c"),
    )
    np.testing.assert_allclose(clustered.params, original.params, rtol=1e-4)
    assert clustered.bandwidth == pytest.approx(original.bandwidth, rel=0.01)
    np.testing.assert_allclose(reported(clustered), reported(original), rtol=0.01)


@pytest.mark.long_running
def test_clusters_at_the_bootstrap_reach_predictions_and_tests(quiet):
    clustered = js.klein_spady(FORMULA, COPIES, cluster="c")
    late = js.klein_spady(FORMULA, COPIES).bootstrap(199, cluster=COPIES["c"])
    np.testing.assert_allclose(reported(late), reported(clustered), rtol=0.2)
    assert late.specification_test() == clustered.specification_test()
    unclustered = js.klein_spady(FORMULA, ORIGINAL).specification_test().pvalue
    assert late.specification_test().pvalue == pytest.approx(unclustered, abs=0.005)


def test_the_smoothed_score_on_copies(quiet):
    original, clustered = (
        js.smoothed_score(FORMULA, ORIGINAL),
        js.smoothed_score(FORMULA, COPIES, cluster="c"),
    )
    np.testing.assert_allclose(clustered.bse, original.bse, rtol=0.02)
    late = js.smoothed_score(FORMULA, COPIES).bootstrap(199, cluster=COPIES["c"])
    np.testing.assert_allclose(late.bse, original.bootstrap(199).bse, rtol=0.05)


@pytest.mark.parametrize("size", [3, 11])
def test_the_objective_leaves_each_cluster_out_of_its_own_fit(size):
    data, clusters = single_index(200), np.random.default_rng(0).integers(200 // size, size=200)
    with pytest.warns(js.DataWarning, match="only 18 clusters") if size > 3 else np.errstate():
        fit = js.sls(
            "level ~ x1 + x2 + x3", data, cluster=clusters, trim=None, smoother="constant", ridge=0
        )
    index = (data[BETA.index] @ fit.params).to_numpy() / fit.bandwidth
    kernel = np.exp(-((index - index[:, None]) ** 2) / 2) * (clusters != clusters[:, None])
    solid = kernel.sum(axis=1) > 1e-3
    assert solid.all()
    residuals = data["level"] - kernel @ data["level"] / kernel.sum(axis=1)
    assert fit.objective == pytest.approx(np.mean(residuals**2), rel=1e-5)


def test_a_dose_response_table(quiet):
    counts = np.column_stack([DOSES["deaths"], 100 - DOSES["deaths"]])
    family = sm.families.Binomial(sm.families.links.Probit())
    glm = sm.GLM(counts, sm.add_constant(np.log(DOSES["dose"])), family=family).fit(method="newton")
    fit = js.probit("deaths ~ np.log(dose)", DOSES, trials=100)
    np.testing.assert_allclose([fit.params, fit.bse], [glm.params, glm.bse], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(), glm.predict(), rtol=1e-6)
    assert fit.nobs == 600
    lives = js.valuation(
        "I(100 - deaths) ~ 1", DOSES, bid="dose", trials=100, method="probit", log=True
    )
    assert lives.median()["std_error"].item() == pytest.approx(0.359, abs=0.001)


def test_counts_in_the_millions_are_not_written_out():
    small = js.logit("deaths ~ np.log(dose)", DOSES, trials=100)
    huge = js.logit("deaths ~ np.log(dose)", DOSES, trials=100, frequencies=np.full(6, 10**6))
    np.testing.assert_allclose(huge.bse * 1000, small.bse)
    np.testing.assert_allclose(huge.bootstrap(400).bse, huge.bse, rtol=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": np.full(6, 1.5)}, "must hold counts.*1.5.*weights="),
        ({"trials": -1}, "must hold counts"),
        ({"trials": 50}, "'deaths' must hold counts.*62.*successes out of"),
        ({"trials": 0}, "add up to 0"),
        (
            {"trials": 100, "cluster": "dose", "strata": [1, 1, 1, 2, 2, 3]},
            "'3' has only one cluster",
        ),
    ],
)
def test_bad_counts_and_strata_are_refused(options, message):
    with pytest.raises(js.DataError, match=message):
        js.probit("deaths ~ dose", DOSES, **options)


def survey_sample():
    data = single_index(600)
    stratum = np.digitize(data["level"], [-0.5, 0.5])
    return data.assign(stratum=stratum, psu=data.index % 12, w=1.0 + stratum + data.index % 2)


# R's survey 4.1: svyglm(y ~ x1 + x2 + x3, svydesign(ids, strata=~stratum, weights=~w, nest=TRUE)).
SURVEY_ERRORS = {
    ("probit", None): [0.06378716, 0.08405626, 0.07960771, 0.06400234],
    ("probit", "psu"): [0.06627315, 0.07856840, 0.07484590, 0.06095032],
    ("logit", None): [0.10915569, 0.14883370, 0.14188805, 0.11370829],
    ("logit", "psu"): [0.11308822, 0.13842779, 0.13357262, 0.11059803],
}


@pytest.mark.parametrize(("link", "cluster"), SURVEY_ERRORS)
def test_strata_match_r_survey(link, cluster):
    fit = getattr(js, link)(
        FORMULA, survey_sample(), weights="w", strata="stratum", cluster=cluster, nest=True
    )
    np.testing.assert_allclose(fit.bse, SURVEY_ERRORS[link, cluster], rtol=1e-5)
    np.testing.assert_allclose(fit.bootstrap(600).bse, fit.bse, rtol=0.15)


def test_strata_remove_the_variance_between_them(quiet):
    data = samples.survey(levels=[5, 9, 12, 18])
    data["stratum"] = pd.qcut(data["x1"] - data["x2"] / 2, 4)
    fit = js.turnbull("yes ~ bid", data, strata="stratum")
    at = data["bid"] == 9
    influence = at * (data["yes"] - data["yes"][at].mean()) / at.sum()
    by_stratum = influence.groupby(data["stratum"])
    assert fit.bse["9"] == pytest.approx(np.sqrt((by_stratum.var() * by_stratum.size()).sum()))
    assert fit.bse["9"] < js.turnbull("yes ~ bid", data).bse["9"]
    assert fit.bootstrap(999).bse["9"] == pytest.approx(fit.bse["9"], rel=0.07)


def test_few_clusters_bring_a_warning_and_the_t_distribution(data):
    with pytest.warns(js.DataWarning, match="only 8 clusters.*t distribution"):
        fit = js.probit(FORMULA, data, cluster=data.index % 8)
    for table in (
        fit.tidy(),
        fit.marginal_effects(),
        fit.delta_method(lambda b: b["x1"] / b["x2"]),
    ):
        np.testing.assert_allclose(
            (table["upper"] - table["estimate"]) / table["std_error"], stats.t(7).ppf(0.975)
        )
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t(7).sf(abs(fit.params / fit.bse)))
    assert fit.wald_test(["Intercept"]).pvalue == pytest.approx(fit.pvalues["Intercept"])
    assert "t(7)" in fit.summary()


def test_more_restrictions_than_clusters_are_refused(data, quiet):
    with pytest.raises(js.DataError, match="3 restrictions need more clusters"):
        js.probit(FORMULA, data, cluster=data.index % 3).wald_test(["x1", "x2", "x3"])


def test_new_clusters_replace_the_notes_on_the_old_ones_and_keep_those_on_the_data(data, quiet):
    data.loc[0, "x1"] = np.nan
    fit = js.probit(FORMULA, data, cluster=data.index % 5)
    assert ["missing values" in note for note in fit.notes] == [True, False]
    assert fit.bootstrap(16, cluster=data.index % 50).notes == fit.notes[:1]


@pytest.mark.parametrize("log", [False, True])
def test_a_design_that_cannot_be_pickled_is_kept_as_its_values(log, quiet):
    data = samples.survey(200)
    options = {"design": lambda bid, _: bid / 240, "coefficients": "least_squares", "log": log}
    fit = pickle.loads(pickle.dumps(js.valuation("yes ~ x1", data, **options)))
    early = js.valuation("yes ~ x1", data, cluster=data.index // 2, **options).bootstrap(16)
    np.testing.assert_allclose(fit.bootstrap(16, cluster=data.index // 2).tidy(), early.tidy())


TWO_STAGE = {"outcomes": "y ~ x + dummy", "vcov": "none"}
IDLE = [
    ("two_stage_score", {**TWO_STAGE, "second_bandwidth": 0.5}, "second_bandwidth="),
    ("two_stage_score", {**TWO_STAGE, "first_stage": "ols", "kernel": "order12"}, "kernel="),
    ("two_stage_score", {**TWO_STAGE, "first_stage": "ols", "bandwidth": 2}, "bandwidth="),
    ("varying_coefficients", {"engine": "exact", "bandwidth": 0.3, "vcov": "none"}, "engine="),
    ("varying_coefficients", {"vcov": "cluster", "bandwidth": 0.3, "draws": 32}, "not clustered"),
    ("wang_zhou", {"vcov": "cluster", "draws": 32}, "not clustered"),
    ("max_score", {"vcov": "cluster", "draws": 32}, "not clustered"),
    ("max_score", {"bounds": {"x2": (0.9, 1.1)}, "draws": 32}, "not held within bounds="),
    ("valuation", {"design": stats.uniform(2, 20)}, "design= has no effect with method='curve'"),
    ("valuation", {"method": "logit", "bandwidth": 1.0, "center": 9}, "center= and bandwidth="),
]


@pytest.mark.parametrize(("estimator", "options", "message"), IDLE)
def test_an_option_without_effect_is_announced(estimator, options, message):
    model = {
        "two_stage_score": ("d ~ z", samples.two_stage(200)),
        "valuation": ("yes ~ x1", samples.survey(200)),
    }.get(estimator, (FORMULA, samples.varying(200)))
    with pytest.warns(js.JaxsemiWarning) as caught:
        getattr(js, estimator)(*model, **options)
    assert any(message in str(warning.message) for warning in caught)


def test_options_of_results_and_files_without_effect_are_announced(data, tmp_path):
    with pytest.warns(js.DataWarning, match="alpha= has no effect"):
        js.probit(FORMULA, data).predict(alpha=0.1)
    data.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(js.DataWarning, match="sheet= has no effect"):
        js.read_table(tmp_path / "a.csv", sheet="first")


@pytest.mark.parametrize("largest", [2, 5, 70])
def test_leaving_out_clusters_takes_room_in_proportion_to_the_rows(largest):
    from jaxsemi._smoothing.repeats import _in_blocks

    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(200), rng.integers(1, largest + 1, 200))
    x = rng.normal(size=(len(clusters), 2))
    slots, owners = _in_blocks(clusters, x, x[:, 0])
    assert len(set(slots)) == len(x) <= owners.size <= 2 * len(x) + 2 * owners.shape[1]
