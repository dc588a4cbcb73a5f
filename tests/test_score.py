import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from samples import (
    BETA,
    FORMULA,
    assert_near_truth,
    fanning,
    two_stage,
)

import jaxsemi as js
from jaxsemi._inference.sampling import Sampling

TRUTH = pd.Series({"Intercept": 0.5, **BETA})
FIRST_STAGE = "y ~ x + dummy"


def brute_force(x, y, weights):
    """The best weighted count for two regressors: try all lines through two rows."""
    x, best = np.column_stack([np.ones(len(x)), x]), 0
    for pair in map(list, combinations(range(len(x)), 2)):
        right = (x @ np.cross(*x[pair]) > 0) == y
        others = ~np.isin(np.arange(len(x)), pair)
        best = max(
            best,
            weights[pair].sum()
            + max(weights[others] @ right[others], weights[others] @ ~right[others]),
        )
    return best


@pytest.mark.parametrize("kernel", ["gaussian4", "gaussian"])
def test_smoothed_score_is_right_where_probit_is_not(kernel):
    data = fanning(2000)
    fit, probit = js.smoothed_score(FORMULA, data, kernel=kernel), js.probit(FORMULA, data).params
    assert_near_truth(fit, TRUTH)
    assert abs(probit["Intercept"] / probit["x1"] - 0.5) > 3 * fit.bse["Intercept"]
    index = fit.params["Intercept"] + data[BETA.index] @ fit.params[1:]
    assert float(
        js.objectives.smoothed_score(index, data["y"], fit.bandwidth, kernel=kernel)
    ) == pytest.approx(fit.objective)
    assert fit.predict(data).tolist() == (index > 0).astype(int).tolist()


def test_smoothed_score_resampling_path_and_invariance():
    data = fanning()
    fit = js.smoothed_score(FORMULA, data)
    np.testing.assert_allclose(fit.bootstrap(256).bse.dropna(), fit.bse.dropna(), rtol=0.3)
    assert_near_truth(js.smoothed_score(FORMULA, data, bandwidth="cv"), TRUTH)
    wide = js.smoothed_score(FORMULA, data, bandwidth=2 * fit.bandwidth)
    path = fit.bandwidth_path([fit.bandwidth, wide.bandwidth])
    np.testing.assert_allclose(path, [[*f.params, f.objective] for f in (fit, wide)], atol=1e-3)
    other = js.smoothed_score("y ~ x2 + x3 + x1", data.assign(x3=100 * data["x3"])).params
    np.testing.assert_allclose(
        (other / other["x1"])[TRUTH.index] * [1, 1, 1, 100], fit.params, atol=1e-4
    )
    with pytest.raises(js.DataError, match="no probability"):
        fit.marginal_effects()


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("seed", range(5))
def test_search_and_certificate_equal_brute_force(seed):
    data = fanning(50, seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, 50) if seed % 2 else np.ones(50)
    best = brute_force(data[["x1", "x2"]].to_numpy(), data["y"].to_numpy() == 1, weights)
    searched = js.max_score("y ~ x1 + x2", data, weights=weights, vcov="none")
    proved = js.max_score(
        "y ~ x1 + x2", data, weights=weights, vcov="none", method="exact", effort=1e-9
    )
    for fit in (searched, proved):
        assert weights @ (fit.predict(data) == data["y"]) == pytest.approx(best)
        assert fit.score == pytest.approx(best / weights.sum())
    assert (searched.certified, proved.certified, proved.gap) == (False, True, 0)


def test_sorting_is_exact_with_ties_and_a_negative_sign():
    data = fanning().round(1)
    fit = js.max_score("y ~ x2", data, vcov="none")
    best = max(((cut - data["x2"] > 0) == data["y"]).mean() for cut in np.arange(-4, 4, 0.1) + 0.05)
    assert (fit.params["x2"], fit.certified) == (-1, True)
    assert (fit.predict() == data["y"]).mean() == pytest.approx(best)
    assert np.abs(fit.params["Intercept"] - data["x2"]).min() == pytest.approx(0.05)


def test_a_draw_whose_variance_rounds_below_zero_counts_as_failed(monkeypatch):
    fit = js.smoothed_score(FORMULA, fanning(2000))
    covariance, signs = Sampling.covariance, iter([1, -1])  # the fit's own, then the first draw's
    monkeypatch.setattr(Sampling, "covariance", lambda *given: next(signs, 1) * covariance(*given))
    with pytest.warns(js.ConvergenceWarning, match="1 of 32 resampled fits failed") as caught:
        resampled = fit.bootstrap(32)
    assert len(caught) == 1
    assert np.isfinite(resampled.bse.drop("x1")).all()


def test_intervals_and_the_refused_bootstrap():
    data = fanning()
    fit = js.max_score(FORMULA, data)
    assert_near_truth(fit, TRUTH)
    assert_near_truth(fit.bootstrap(96, method="reshaped"), TRUTH)
    pd.testing.assert_frame_equal(js.max_score(FORMULA, data).tidy(), fit.tidy())
    for refused in (fit.bootstrap, lambda: js.max_score(FORMULA, data, vcov="bootstrap")):
        with pytest.raises(js.DataError, match=r"ordinary bootstrap is invalid.*cube root"):
            refused()


@pytest.mark.parametrize("formula", ["y ~ 0 + x1 + x2", FORMULA])
def test_an_optimum_on_a_bound_is_flagged(formula):
    with pytest.warns(js.IdentificationWarning, match="on the bound of 'x2'"):
        fit = js.max_score(formula, fanning(), bounds={"x2": (-0.05, 0)}, vcov="none")
    assert -0.05 <= fit.params["x2"] <= 0


def test_the_time_limit_leaves_a_gap():
    with pytest.warns(js.ConvergenceWarning, match="time limit"):
        fit = js.max_score(FORMULA, fanning(), method="exact", time_limit=0.3, vcov="none")
    assert not fit.certified
    assert 0 < fit.gap <= 1 - fit.score + 1e-9


def test_an_outcome_that_is_never_likely_is_refused():
    data = fanning()
    data["y"] = np.random.default_rng(0).random(1000) < 0.03 + 0.03 * (data["x1"] > 0)
    with pytest.raises(js.DataError, match="klein_spady"):
        js.smoothed_score(FORMULA, data)


@pytest.mark.parametrize("second_stage", ["max_score", "smoothed_score"])
def test_two_stage_recovers_gains_and_coefficients(second_stage):
    data = two_stage()
    fit = js.two_stage_score(
        "d ~ z", data, outcomes=FIRST_STAGE, second_stage=second_stage, draws=64
    )
    assert_near_truth(fit, pd.Series({"Intercept": 0, "y": 1}))
    assert np.sqrt(np.mean((fit.expectations()["y"] - data["gain"]) ** 2)) < 0.3
    new = data[["z", "x", "dummy"]]
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).predict(new), fit.predict())


@pytest.mark.usefixtures("quiet")
def test_first_stages_equal_their_formulas():
    data = two_stage().assign(other=lambda d: d["d"] * d["x"] ** 2)
    x, chose, y = data[["x", "z"]].to_numpy(), data["d"].to_numpy(), data[["y", "other"]].to_numpy()
    model, basis = (
        {"outcomes": "y + other ~ x + z", "vcov": "none"},
        np.column_stack([np.ones(1000), x]),
    )
    lines = [
        basis @ np.linalg.lstsq(basis[group], y[group], rcond=None)[0] for group in (chose, ~chose)
    ]
    ols = js.two_stage_score("d ~ 0 + dummy", data, first_stage="ols", normalize="y", **model)
    np.testing.assert_allclose(ols.expectations(), lines[0] - lines[1], atol=1e-9)

    widths = np.arange(1, 7) ** -0.5
    shares, fits = np.linalg.solve([widths ** (2 * power) for power in range(6)], np.eye(6)[0]), []
    solid = np.ones(1000, bool)  # where neither denominator is near zero
    for group in (chose, ~chose):
        square = (((x[:, None] - x[group]) / (4 * x[group].std(axis=0, ddof=1))) ** 2).sum(axis=2)
        kernel = sum(
            a / b**2 * np.exp(-square / (2 * b**2)) for a, b in zip(shares, widths, strict=True)
        )
        solid &= kernel.sum(axis=1) > 10 * (shares @ widths**-2)
        fits.append(kernel @ y[group] / kernel.sum(axis=1, keepdims=True))
    paper = js.two_stage_score(
        "d ~ 0 + dummy", data, kernel="order12", bandwidth=4, normalize="y", **model
    )
    assert solid.mean() > 0.5
    np.testing.assert_allclose(
        paper.expectations()[solid], (fits[0] - fits[1])[solid], rtol=1e-4, atol=1e-4
    )


def test_resampling_redoes_the_first_stage():
    data = two_stage()
    data["y"] += 2.5 * np.random.default_rng(1).normal(size=1000)
    fit = js.two_stage_score(
        "d ~ z", data, outcomes=FIRST_STAGE, first_stage="ols", vcov="reshaped", draws=96
    )
    as_if_known = js.max_score(
        "d ~ z + y", data.assign(y=fit.expectations()["y"]), vcov="reshaped", draws=96
    )
    pd.testing.assert_series_equal(fit.params, as_if_known.params)
    assert fit.bse["Intercept"] > 1.1 * as_if_known.bse["Intercept"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(y=d["y"] - d["d"] * d["gain"]), "hardly varies"),
        (lambda d: d[d["d"] | (d.index < 90)], "rows have d = 0"),
    ],
)
def test_two_stage_warnings(spoil, message):
    with pytest.warns(js.IdentificationWarning) as caught:
        js.two_stage_score(
            "d ~ z", spoil(two_stage()), outcomes=FIRST_STAGE, first_stage="ols", vcov="none"
        )
    assert any(message in str(w.message) for w in caught)
