import pickle

import numpy as np
import pandas as pd
import pytest
from samples import (
    BETA,
    FORMULA,
    assert_near_truth,
    varying,
    varying_beta,
)
from scipy.optimize import isotonic_regression
from scipy.special import expit
from scipy.stats import norm

import jaxsemi as js

INTERIOR = np.linspace(0.1, 0.9, 9)


@pytest.fixture(scope="module")
def fit():
    return js.varying_coefficients(FORMULA, varying(), draws=64)


def numpy_errors(index, y, kappa):
    order = np.argsort(index)
    t, cdf = index[order], isotonic_regression(y[order].astype(float)).x
    jumps = np.diff(cdf, prepend=0)
    mean = jumps @ t + (1 - cdf[-1]) * t[-1]
    errors = -(y[order] - cdf) * np.cumsum((mean - t) * jumps) / (kappa + cdf * (1 - cdf))
    return errors[np.argsort(order)]


def test_one_step_of_the_paper_equals_numpy():
    data, start = varying(200), np.array([1, 0.8, 0.3])
    x, z = data[BETA.index].to_numpy(), data["z"].to_numpy()
    errors = numpy_errors(x @ start, data["y"].to_numpy(), 0.01)
    settings = {"start": start, "max_steps": 1, "kappa": 0.01, "vcov": "none"}
    with pytest.warns(js.ConvergenceWarning, match="limit of 1 steps"):
        local = js.varying_coefficients(FORMULA, data, method="paper", bandwidth=0.1, **settings)
    weighted = np.exp(-(((z[:, None] - z) / 0.1) ** 2) / 2)[:, None] * x[:, 1:].T
    expected = (
        start[1:] - np.linalg.solve(weighted @ x[:, 1:], (weighted @ errors)[..., None])[..., 0]
    )
    np.testing.assert_allclose(local.curve(z)[["x2", "x3"]], expected, atol=1e-8)
    assert not local.converged
    with pytest.warns(js.ConvergenceWarning):
        constant = js.wang_zhou(FORMULA, data, engine="exact", **settings)
    centered = x[:, 1:] - x[:, 1:].mean(axis=0)
    np.testing.assert_allclose(
        constant.params[1:], start[1:] - np.linalg.lstsq(centered, errors, rcond=None)[0], atol=1e-8
    )


def test_the_papers_local_probit_and_stopping_rule_equal_numpy(quiet):
    data = varying(200)
    x, y, z = data[BETA.index].to_numpy(), data["y"].to_numpy(), data["z"].to_numpy()
    options = {"method": "paper_probit", "bandwidth": 0.4, "vcov": "none", "max_steps": 500}
    fit = js.varying_coefficients(FORMULA, data, varying=["Intercept", "x2", "x3"], **options)

    x = np.column_stack([np.ones(200), x])
    weighted = np.exp(-(((z[:, None] - z) / 0.4) ** 2) / 2)[:, None] * x.T

    def local(values):
        return np.linalg.solve(weighted @ x, (weighted @ values)[..., None])[..., 0]

    gamma, steps, change = local(3 * (y - 0.5)), 0, np.inf
    while change >= 1 / (2 * 200) and steps < 500:
        index, before = (x * gamma).sum(axis=1), gamma / gamma[:, 1:2]
        sign = 2 * y - 1
        gamma = gamma + local(sign * norm.pdf(index) / norm.cdf(sign * index))
        steps, change = steps + 1, np.abs(gamma / gamma[:, 1:2] - before).mean(axis=0).max()
    assert f"fixed point, after {steps} steps" in fit.stopped
    np.testing.assert_allclose(fit.curve(z)[["x2", "x3"]], gamma[:, 2:] / gamma[:, 1:2], atol=1e-6)


def test_wang_zhou(data):
    fit = js.wang_zhou(FORMULA, data, draws=64)
    assert_near_truth(fit)
    assert "fixed point" in fit.stopped
    grid = np.linspace(-3, 3, 13)
    assert np.abs(fit.error.cdf(grid) - expit(grid / 0.7)).mean() < 0.04
    np.testing.assert_allclose(fit.predict(data), fit.error.cdf(data[BETA.index] @ fit.params))
    assert fit.predict(data).between(1e-3, 1 - 1e-3).all()
    flipped = js.wang_zhou(FORMULA, data.assign(x1=5 - 100 * data["x1"]), vcov="none")
    np.testing.assert_allclose(flipped.params, [-1, *(100 * fit.params[1:])], rtol=1e-6)
    with pytest.raises(js.DataError, match="no standard errors"):
        flipped.marginal_effects()


def test_curves_bands_and_the_constancy_test(fit):
    curve, bands = fit.curve(INTERIOR), fit.bands(INTERIOR, draws=96)
    assert list(curve.columns) == ["x1", "x2", "x3"]
    assert (curve["x1"] == 1).all()
    for name, truth in (("x2", varying_beta(INTERIOR)), ("x3", 0.5)):
        assert (np.abs(curve[name] - truth) < 3 * bands.loc[name, "std_error"]).all()
    assert bands["std_error"].max() < 0.3
    assert bands.eval("uniform_lower <= lower < estimate < upper <= uniform_upper").all()
    assert fit.constancy_test("x2", draws=99).pvalue == 0.01
    assert fit.constancy_test("x3", draws=99).pvalue > 0.01


def test_predictions_plot_and_pickle(fit):
    data = varying()
    truth = expit(data["x1"] + varying_beta(data["z"]) * data["x2"] + 0.5 * data["x3"])
    assert np.abs(pickle.loads(pickle.dumps(fit)).predict(data) - truth).mean() < 0.05
    assert [ax.get_ylabel() for ax in fit.plot()] == ["x2", "x3"]
    with pytest.warns(js.ExtrapolationWarning, match="'z' outside the fitted range"):
        np.testing.assert_allclose(fit.curve([2.0]), fit.curve([data["z"].max()]))


@pytest.mark.parametrize("method", ["scoring", "probit"])
def test_a_varying_intercept_beside_a_constant_coefficient(method):
    data = varying(2000)
    index = (
        data["x1"] + varying_beta(data["z"]) * data["x2"] + 0.5 * data["x3"] + 4 * (data["z"] - 0.5)
    )
    data["y"] = index > np.random.default_rng(1).normal(size=2000)
    fit = js.varying_coefficients(
        FORMULA, data, method=method, varying=["Intercept", "x2"], bandwidth=0.1, vcov="none"
    )
    expected = pd.DataFrame(
        {"Intercept": 4 * (INTERIOR - 0.5), "x1": 1, "x2": varying_beta(INTERIOR), "x3": 0.5}
    )
    np.testing.assert_allclose(fit.curve(INTERIOR), expected, atol=0.4)
    assert fit.curve(INTERIOR)["x3"].nunique() == 1
    assert np.abs(fit.predict() - expit(1.7 * index)).mean() < 0.04


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": lambda d: d["z"] + 2 * (d["z"] > 0.5)}, "gap.*from 0.49.* to 2.5"),
        ({"x3": lambda d: d["x3"].where(d["z"] < 0.5, d["x2"])}, "'x2', 'x3' is locally collinear"),
    ],
)
def test_thin_data_is_flagged(changes, message):
    with pytest.warns(js.IdentificationWarning, match=message):
        js.varying_coefficients(FORMULA, varying().assign(**changes), bandwidth=0.08, vcov="none")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"z": lambda d: d["z"] > 0.5}, {}, "only 2 values.*wang_zhou"),
        ({"z": "north"}, {}, "'z' must hold finite numbers"),
        ({}, {"varying": ["x1"]}, "fixes the scale"),
        ({}, {"varying": ["x22"]}, "Did you mean 'x2'"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(js.DataError, match=message):
        js.varying_coefficients(FORMULA, varying().assign(**changes), **options)


def test_a_categorys_effect_is_the_average_change_in_the_predictions(data, quiet):
    fit = js.wang_zhou(FORMULA + " + d", data, draws=32)
    change = (fit.predict(data.assign(d=1)) - fit.predict(data.assign(d=0))).mean()
    usual, drawn = (f.marginal_effects(variables="d").iloc[0] for f in (fit, fit.bootstrap(64)))
    assert usual["estimate"] == drawn["estimate"] == pytest.approx(change)
    assert usual["std_error"] == pytest.approx(drawn["std_error"], rel=0.25)
