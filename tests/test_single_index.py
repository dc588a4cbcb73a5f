import numpy as np
import optax
import pandas as pd
import polars
import pytest
from samples import BETA, FORMULA, MROZ, assert_near_truth, single_index
from scipy.special import expit

import jaxsemi as js

LEVEL = "level ~ x1 + x2 + x3"


@pytest.mark.parametrize(
    ("estimator", "outcome"),
    [(js.klein_spady, "y"), (js.sls, "y"), (js.sls, "level"), (js.sls, "bowl")],
)
def test_recovers_the_index(data, estimator, outcome):
    fit = estimator(f"{outcome} ~ x1 + x2 + x3", data)
    assert fit.params["x1"] == 1
    assert np.isnan(fit.bse["x1"])
    assert ("far from monotone" in fit.summary()) == (outcome == "bowl")
    assert_near_truth(fit)


def test_units_order_and_normalisation_do_not_matter(data):
    fit = js.klein_spady(FORMULA, data)
    moved = data.assign(x1=data["x1"] * 1e6 + 3e8, x3=data["x3"] / -1e5).sample(
        frac=1, random_state=0
    )
    other = js.klein_spady("y ~ x3 + x1 + x2", moved, normalize="x2")
    assert list(other.params.index) == ["x3", "x1", "x2"]
    assert other.params["x2"] == -1
    rescaled = other.params[BETA.index] * [1e6, 1, -1e-5]
    np.testing.assert_allclose(rescaled / rescaled["x1"], fit.params, rtol=1e-5)
    np.testing.assert_allclose(other.predict(moved).sort_index(), fit.predict(data), atol=1e-5)


@pytest.mark.parametrize("tails", ["mroz", "wage1", "cauchy", "outlier"])
def test_engines_agree(data, tails):
    formula, table, options = FORMULA, data[:500].copy(), {"trim": None}
    if tails in ("mroz", "wage1"):
        formula = MROZ if tails == "mroz" else "lwage ~ educ + exper + tenure"
        table, options = js.datasets.load(tails), {}
    elif tails == "cauchy":
        table["x3"] = np.random.default_rng(0).standard_cauchy(500)
        table["y"] = table[BETA.index] @ BETA > np.random.default_rng(1).logistic(size=500)
    else:
        table.loc[0, "x3"] = 1e6
    exact, grid = (
        js.sls(formula, table, engine=engine, n_starts=1, **options) for engine in ("exact", "grid")
    )
    assert (exact.engine, grid.engine) == ("exact", "grid")
    assert grid.objective == pytest.approx(exact.objective, abs=1e-6)
    assert ((grid.params - exact.params).abs() / exact.bse).max() < 1e-3


def test_one_wild_value_hardly_moves_the_default(data):
    clean = js.klein_spady(FORMULA, data)
    data.loc[0, "x2"] = 1e6
    assert ((js.klein_spady(FORMULA, data).params - clean.params).abs() / clean.bse).max() < 0.2


@pytest.mark.parametrize(("smoother", "outcome"), [("guided", "y"), ("linear", "level")])
def test_objective_is_the_public_loss_with_weights_inside_and_outside(data, smoother, outcome):
    weights = np.random.default_rng(0).uniform(0.2, 3, len(data))
    kept = data["x2"].abs().to_numpy() < 1.5
    fit = js.sls(f"{outcome} ~ x1 + x2 + x3", data, weights=weights, trim=kept, smoother=smoother)
    index, guided = (data[BETA.index] @ fit.params).to_numpy(), smoother == "guided"
    options = {"weights": weights * kept if guided else weights, "trim": kept, "binary": guided}
    loss = js.objectives.sls(index, data[outcome], fit.bandwidth, smoother=smoother, **options)
    assert float(loss) == pytest.approx(fit.objective, rel=1e-7)
    assert_near_truth(fit)


def test_trimming_a_share_cuts_each_tail_of_each_regressor(data):
    inside = data[BETA.index].apply(lambda x: x.between(*x.quantile([0.05, 0.95]))).all(axis=1)
    np.testing.assert_allclose(
        js.sls(LEVEL, data, trim=0.05).params, js.sls(LEVEL, data, trim=inside).params
    )


def test_efficient_weights_shrink_the_errors(data):
    noise = np.exp(0.8 * data["x3"]) * np.random.default_rng(1).normal(size=len(data)) / 3
    data["level"] = np.tanh(data[BETA.index] @ BETA) + noise
    efficient = js.sls(LEVEL, data, weights="efficient")
    assert (efficient.bse < 0.75 * js.sls(LEVEL, data).bse)[1:].all()
    assert_near_truth(efficient)


def test_nonlinear_index(data):
    data["level"] = np.tanh(data["x1"] - np.exp(0.5 * data["x2"])) + data["x3"] / 5
    fit = js.sls(
        "level ~ x1 + x2",
        data,
        index=lambda p, x: p[0] * x[:, 0] + p[1] * 2.718281828 ** (p[2] * x[:, 1]),
        start={"a": 1, "b": -0.6, "c": 0.8},
        n_starts=1,
    )
    assert fit.params["a"] == 1  # the scale was free, so the first parameter is held
    assert_near_truth(fit, pd.Series({"b": -1, "c": 0.5}))
    assert np.corrcoef(fit.predict(data), data["level"])[0, 1] > 0.9


def test_a_reported_bandwidth_reproduces_the_fit_and_the_path(data):
    fit = js.klein_spady(FORMULA, data)
    widths = [fit.bandwidth, 0.7 * fit.bandwidth]
    path = fit.bandwidth_path(widths)
    assert list(path.columns) == ["x1", "x2", "x3", "objective"]
    np.testing.assert_allclose(path.iloc[0], [*fit.params, fit.objective], atol=1e-4)
    narrow = js.klein_spady(FORMULA, data, bandwidth=widths[1])
    np.testing.assert_allclose(path.iloc[1], [*narrow.params, narrow.objective], atol=1e-4)
    assert narrow.objective != fit.objective


@pytest.mark.long_running
def test_cross_validation_is_as_good_as_r_np_and_warns_of_its_errors():
    wages, formula = js.datasets.load("wage1"), "lwage ~ educ + exper + tenure"
    with pytest.warns(js.IdentificationWarning, match="under half the automatic"):
        fit = js.sls(formula, wages, bandwidth="cv", smoother="constant", trim=None)
    theirs = wages[fit.params.index].to_numpy() @ [1, 0.0274847806136, 0.167878739903]
    assert fit.objective <= float(js.objectives.sls(theirs, wages["lwage"], 0.154085109016))


def test_covariances(data):
    fit = js.klein_spady(FORMULA, data)
    np.testing.assert_allclose(
        js.klein_spady(FORMULA, data, vcov="hessian").bse[1:], fit.bse[1:], rtol=0.3
    )
    singletons = js.klein_spady(FORMULA, data, cluster=np.arange(len(data)))
    np.testing.assert_allclose(singletons.bse[1:], fit.bse[1:] * np.sqrt(1000 / 999))


def test_any_optax_optimiser_reaches_the_same_point(data):
    adam = js.sls(LEVEL, data, optimizer=optax.adam(0.01), n_starts=1)
    np.testing.assert_allclose(adam.params, js.sls(LEVEL, data).params, atol=1e-3)


def test_stopping_early_is_reported(data):
    with pytest.warns(js.ConvergenceWarning, match="max_steps"):
        fit = js.klein_spady(FORMULA, data, max_steps=1)
    assert not fit.converged
    assert "NO" in fit.summary()


def test_link_and_predictions_follow_the_truth(data):
    fit = js.klein_spady(FORMULA, data)
    link = fit.link([-2, -1, 0, 1, 2])
    assert (np.abs(link["estimate"] - expit(link.index / 0.7)) < 3 * link["std_error"]).all()
    assert link["std_error"].max() < 0.05
    assert np.abs(fit.predict() - expit(data[BETA.index] @ BETA / 0.7)).mean() < 0.04
    with pytest.warns(js.ExtrapolationWarning, match="outside the fitted range"):
        assert fit.predict({"x1": 50, "x2": 0, "x3": 0}).item() > 0.9


def test_a_large_sample_takes_a_pilot_and_still_lands():
    assert_near_truth(js.sls("bowl ~ x1 + x2 + x3", single_index(6000)))


def test_one_regressor_gives_just_the_link(data):
    fit = js.klein_spady("y ~ x2", data)
    assert fit.params.to_dict() == {"x2": -1}
    assert fit.predict({"x2": [-1, 1]}).diff().iloc[1] < -0.3


def test_polars_and_dicts_give_the_same_fit(data):
    expected, columns = (
        js.klein_spady(FORMULA, data).params,
        data[["y", *BETA.index]].to_dict("list"),
    )
    for table in (columns, polars.DataFrame(columns)):
        pd.testing.assert_series_equal(js.klein_spady("y ~ .", table).params, expected)
