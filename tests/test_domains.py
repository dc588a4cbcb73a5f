"""Subgroups of a survey, strata of one cluster, heavy weights, and joint tests under clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import samples
from samples import FORMULA, single_index
from scipy import stats

import jaxsemi as js

SURVEY = samples.domain_survey()
DESIGNS = {
    "both": {"cluster": "psu", "strata": "stratum"},
    "strata": {"strata": "stratum"},
    "clusters": {"cluster": "psu"},
}
# R's survey 4.5: svyglm(y ~ x1 + x2 + x3, subset(design, inside), family = quasibinomial(link)).
SUBGROUP_ERRORS = {
    ("probit", "both"): [0.191186255, 0.101317824, 0.147236954, 0.097741487],
    ("probit", "strata"): [0.104573405, 0.106533716, 0.128035063, 0.111309481],
    ("logit", "both"): [0.321762212, 0.180274121, 0.248370594, 0.167161146],
    ("logit", "strata"): [0.177980426, 0.186481324, 0.215710359, 0.190096384],
    ("logit", "clusters"): [0.341090871, 0.183258159, 0.248845191, 0.165323122],
}
# The same for a logit on all of LONELY, under options(survey.lonely.psu = ...).
LONELY = SURVEY[(SURVEY["stratum"] > 1) | (SURVEY["psu"] % 8 == 0)]
LONELY_ERRORS = {
    "certainty": [0.159756126, 0.112538931, 0.097913941, 0.096281945],
    "remove": [0.159756126, 0.112538931, 0.097913941, 0.096281945],
    "adjust": [0.161669531, 0.114579754, 0.099784810, 0.096840547],
    "average": [0.178612779, 0.125822349, 0.109471114, 0.107646487],
}
SUBGROUPS = {
    "zero weights": SURVEY.assign(w=SURVEY["w"] * SURVEY["inside"]),
    "missing outcomes": SURVEY.assign(y=SURVEY["y"].where(SURVEY["inside"])),
    "missing regressors": SURVEY.assign(x2=SURVEY["x2"].where(SURVEY["inside"])),
}


@pytest.mark.parametrize("how", SUBGROUPS)
@pytest.mark.parametrize(("link", "design"), SUBGROUP_ERRORS)
def test_subgroup_errors_match_r_survey(link, design, how, quiet):
    fit = getattr(js, link)(FORMULA, SUBGROUPS[how], weights="w", **DESIGNS[design])
    np.testing.assert_allclose(fit.bse, SUBGROUP_ERRORS[link, design], rtol=1e-6)


def test_a_subgroup_has_the_whole_designs_degrees_of_freedom_and_resamples(quiet):
    data = SUBGROUPS["zero weights"]
    fit = js.logit(FORMULA, data, weights="w", **DESIGNS["both"])
    assert "t(70)" in fit.summary()
    assert any("only 17 clusters among the fitted rows" in note for note in fit.notes)
    # The subgroup's clusters are drawn from among all eight of a stratum, so none may be.
    rng, psu = np.random.default_rng(0), data["psu"].to_numpy()
    drawn = (rng.multinomial(7, [1 / 8] * 8, 10).ravel()[psu] for _ in range(300))
    refits = pd.DataFrame(js.logit(FORMULA, data, weights=data["w"] * k).params for k in drawn)
    np.testing.assert_allclose(fit.bootstrap(600).bse, refits.std(), rtol=0.15)


@pytest.mark.parametrize("passed", [lambda c: c, lambda c: c[::-1], list, np.asarray])
def test_groups_named_at_the_bootstrap_count_the_rows_left_out(passed, quiet):
    data = SUBGROUPS["missing outcomes"]
    early = js.logit(FORMULA, data, weights="w", **DESIGNS["both"]).bootstrap(16)
    fit = pickle.loads(pickle.dumps(js.logit(FORMULA, data, weights="w")))
    late = fit.bootstrap(16, cluster=passed(data["psu"]), strata=passed(data["stratum"]))
    pd.testing.assert_frame_equal(late.tidy(), early.tidy())


def test_strata_that_leave_out_the_other_rows_are_announced(quiet):
    fit = js.logit(FORMULA, SUBGROUPS["missing outcomes"])
    resampled = fit.bootstrap(16, strata=SURVEY["stratum"][SURVEY["inside"]])
    assert any("not counted in the strata" in note for note in resampled.notes)


def test_a_panel_counts_each_person_left_out_once(quiet):
    data = samples.panel(80, 4)
    data = data.assign(s=data["id"] % 4, y=data["y"].where((data["id"] > 9) & (data.index % 9 > 0)))
    assert "t(76)" in js.panel_sieve(FORMULA, data, strata="s", sizes=3, n_starts=1).summary()


@pytest.mark.parametrize("rule", LONELY_ERRORS)
def test_strata_of_one_cluster_match_r_survey(rule):
    options = {"weights": "w", **DESIGNS["both"]}
    with pytest.raises(js.DataError, match=r"'0', '1' has only one cluster.*lonely_psu='adjust'"):
        js.logit(FORMULA, LONELY, **options)
    fit = js.logit(FORMULA, LONELY, lonely_psu=rule, **options)
    np.testing.assert_allclose(fit.bse, LONELY_ERRORS[rule], rtol=1e-6)
    np.testing.assert_allclose(fit.bootstrap(400).bse, fit.bse, rtol=0.17)


def test_clusters_that_cross_strata_are_refused_unless_they_nest(data):
    data = data.assign(c=data.index % 40, s=data.index // 250)
    with pytest.raises(js.DataError, match=r"'c' have rows in several strata.*nest=True"):
        js.probit(FORMULA, data, cluster="c", strata="s")
    expected = js.probit(FORMULA, data, cluster=data["c"] + 100 * data["s"], strata="s")
    nested = js.probit(FORMULA, data, cluster="c", strata="s", nest=True)
    pd.testing.assert_frame_equal(nested.tidy(), expected.tidy())
    late = js.probit(FORMULA, data).bootstrap(16, cluster=data["c"], strata=data["s"], nest=True)
    pd.testing.assert_frame_equal(late.tidy(), expected.bootstrap(16).tidy())


def test_two_clusters_numbered_afresh_in_many_strata_still_fit(data):
    with pytest.warns(js.DataWarning, match="nest=True"):
        fit = js.probit(FORMULA, data, cluster=data.index % 2, strata=data.index // 50)
    assert "t(20)" in fit.summary()


@pytest.mark.parametrize("options", [{"nest": "yes"}, {"lonely_psu": "ignore"}])
def test_unknown_survey_options_are_refused(options, data):
    with pytest.raises(js.DataError, match=next(iter(options))):
        js.probit(FORMULA, data, **options)


def test_heavy_weights_bring_a_warning_and_intervals_that_cover(quiet):
    hits, warned = [], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x, z, noise = rng.normal(size=(3, 1000))
        fit = js.probit("y ~ x", {"y": 0.3 + 0.7 * x > noise, "x": x}, weights=np.exp(3 * z))
        hits.append(fit.conf_int().sub([0.3, 0.7], axis=0).prod(axis=1) < 0)
        warned.append(any(f"row {z.argmax()} has" in note for note in fit.notes))
    assert np.mean(hits) > 0.9
    assert np.mean(warned) > 0.95


def test_klein_spady_blames_heavy_weights_and_not_the_regressors(data, quiet):
    notes = js.klein_spady(FORMULA, data, weights=1 + 1e4 * (data.index == 17)).notes
    assert "row 17 has 10001" in notes[0]
    assert not any("Add regressors" in note for note in notes)


def test_ordinary_weights_bring_neither(data):
    weights = np.exp(0.5 * np.random.default_rng(0).normal(size=1000))
    assert js.probit(FORMULA, data, weights=weights).cov_type == "Hessian sandwich"


def clustered(seed, clusters, largest, slope):
    """Half of each regressor's variance, and a quarter of the error's, is the cluster's."""
    rng = np.random.default_rng(seed)
    group = rng.integers(clusters, size=1000) * (np.arange(1000) >= 1000 * largest)
    x = (rng.normal(size=(clusters, 10))[group] + rng.normal(size=(1000, 10))) / 2**0.5
    noise = 0.5 * rng.normal(size=clusters)[group] + 0.87 * rng.normal(size=1000)
    data = pd.DataFrame(x).add_prefix("x").assign(y=slope * x.sum(axis=1) > noise)
    return js.probit("y ~ .", data, cluster=group)


def test_a_joint_test_under_one_large_cluster_keeps_its_power_and_names_its_law():
    fit = clustered(0, 50, 0.3, 0.4)
    test = fit.wald_test(fit.params.index[1:])
    slopes, covariance = fit.params[1:], fit.cov_params().iloc[1:, 1:]
    assert test.statistic == pytest.approx(slopes @ np.linalg.solve(covariance, slopes))
    assert test.pvalue < 0.005
    printed = str(test).split("F(10, ")[1].replace(") = ", " ").split(",")[0].split()
    assert stats.f(10, float(printed[0])).sf(float(printed[1])) == pytest.approx(test.pvalue, 0.1)
    assert str(pickle.loads(pickle.dumps(test))) == str(test)


def test_a_score_test_can_reject_with_few_clusters(quiet):
    data = samples.fanning(4000)
    test = js.probit(FORMULA, data, cluster=data.index % 8).heteroskedasticity_test()
    assert test.pvalue < 0.01
    assert "F(3, 5)" in str(test)


def test_a_joint_test_follows_the_jackknife(quiet):
    data = single_index(600).assign(c=lambda d: d.index % 12)
    fit, terms = js.logit(FORMULA, data, cluster="c"), ["x2", "x3"]
    left_out = np.array([js.logit(FORMULA, data[data["c"] != c]).params[terms] for c in range(12)])
    moves, slopes = left_out - fit.params[terms].to_numpy(), fit.params[terms]
    f = slopes @ np.linalg.solve(moves.T @ moves * 11 / 12, slopes) * 10 / 22
    assert stats.f(2, 10).isf(fit.wald_test(terms).pvalue) == pytest.approx(f, rel=0.06)
