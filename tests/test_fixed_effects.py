"""Fixed effects, and what a random-effects panel says of its own assumption."""

from itertools import combinations

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from samples import BETA, FORMULA
from scipy import optimize
from scipy.special import expit, logsumexp

import jaxsemi as js
from jaxsemi.pure._fixed_effects.answers import Answers
from jaxsemi.pure._fixed_effects.pairs import changes

PANEL = samples.fixed_effects(160, 4)


def by_recursion(index, y):
    """Minus one person's conditional log-likelihood, by the elementary symmetric polynomials."""
    sums = np.append(0, np.full(int(y.sum()), -np.inf))
    for value in index:
        sums[1:] = np.logaddexp(sums[1:], sums[:-1] + value)
    return sums[-1] - index @ y


@pytest.mark.parametrize("length", [2, 7, 400])
def test_the_conditional_likelihood_is_that_of_the_recursion(length):
    rng = np.random.default_rng(length)
    index = rng.normal(size=(12, length)) * rng.choice([0.01, 1, 40], (12, 1))
    y = 1.0 * (rng.random(index.shape) < rng.choice([0.03, 0.5], (12, 1)))
    y[rng.random(y.shape) < 0.1], weights = np.nan, rng.random(12)
    each = [by_recursion(i[~np.isnan(a)], a[~np.isnan(a)]) for i, a in zip(index, y, strict=True)]
    found = js.objectives.conditional_logit(index, y, weights=weights)
    assert found == pytest.approx(np.average(each, weights=weights), rel=1e-10)


def test_the_conditional_loss_has_the_hessian_of_the_sum_over_orders():
    index, y = np.array([0.3, -1.0, 2.0, 0.1]), np.array([1.0, 0, 0, 1])
    orders = np.array([np.isin(range(4), ones) for ones in combinations(range(4), 2)], float)
    chances = np.exp(orders @ index - logsumexp(orders @ index))
    with jax.enable_x64(True):
        hessian = jax.jit(jax.hessian(lambda t: js.objectives.conditional_logit(t[None], y[None])))
        np.testing.assert_allclose(hessian(index), np.cov(orders.T, aweights=chances, ddof=0))


def test_the_conditional_logit_of_a_ragged_unsorted_panel_is_scipys():
    data = PANEL.sample(frac=0.8, random_state=0).assign(id=lambda d: "p" + d["id"].astype(str))
    people = [(d[BETA.index].to_numpy(), d["y"].to_numpy()) for _, d in data.groupby("id")]

    def losses(b):
        return np.array([by_recursion(x @ b, y) for x, y in people])

    best = optimize.minimize(lambda b: losses(b).sum(), BETA, method="BFGS", jac="3-point")
    steps = 1e-4 * np.eye(3)

    def scores(b):
        return np.array([losses(b + step) - losses(b - step) for step in steps]) / 2e-4

    bread = np.linalg.inv([(scores(best.x + s) - scores(best.x - s)).sum(1) / 2e-4 for s in steps])
    fit = js.fixed_effects(FORMULA, data, method="logit")
    robust = js.fixed_effects(FORMULA, data, method="logit", vcov="robust")
    np.testing.assert_allclose(fit.params, best.x, atol=1e-5)
    np.testing.assert_allclose(fit.cov_params(), bread, rtol=1e-4)
    influence = bread @ scores(best.x)
    np.testing.assert_allclose(robust.cov_params(), influence @ influence.T, rtol=1e-4)
    assert f"{-best.fun:.3f}" in fit.summary()
    never = sum(len(set(y)) == 1 for _, y in people)
    assert fit.changers == len(people) - never
    assert f"Never change:   {never} people" in fit.summary()


def test_both_fits_find_the_slopes_and_effects_that_a_pooled_logit_misses():
    data = samples.fixed_effects(2500)
    data["index"] += np.where(data["id"] % 2, 2, -2)  # so that people differ by much
    data["y"] = data["index"] > np.random.default_rng(2).logistic(size=len(data))
    fit = js.fixed_effects(FORMULA, data)
    truth = BETA * np.mean(expit(data["index"]) * expit(-data["index"]))
    for own in (fit, fit.baseline):
        samples.assert_near_truth(own)
        effects = own.marginal_effects()
        assert (abs(effects["estimate"] - truth) < 3 * effects["std_error"]).all()
        assert effects["std_error"].max() < 0.015
        assert "Mundlak" in str(effects)
        assert "Mundlak" in own.summary()
    assert js.logit(FORMULA, data).params["x2"] > -0.5
    # With every person's effect at zero, the effects would be far too large.
    at_zero = expit(data[BETA.index] @ BETA)
    assert np.mean(at_zero * (1 - at_zero)) > truth["x1"] + 0.01


def test_errors_of_effects_are_those_of_the_bootstrap():
    fit = js.fixed_effects(FORMULA, PANEL, method="logit", vcov="robust")
    ratios = fit.bootstrap(200).marginal_effects() / fit.marginal_effects(regressors="sampled")
    np.testing.assert_allclose(ratios["std_error"], 1, atol=0.2)


def pairs_of(length):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(20), length)
    answers = Answers(1.0 * (rng.random(len(person)) < 0.5), person, np.ones(len(person)))
    return answers, changes(rng.normal(size=(len(person), 2)), answers, np.arange(20), 0)


@pytest.mark.parametrize("length", [2, 6, 17])
def test_a_short_history_gives_every_pair_whose_answer_changes_once(length):
    (y, person, _), pairs = pairs_of(length)
    rows = combinations(range(len(y)), 2)
    expected = [(s, t) for s, t in rows if person[s] == person[t] and y[s] != y[t]]
    assert sorted(map(tuple, np.sort([pairs.first, pairs.second], axis=0).T)) == expected
    np.testing.assert_array_equal(pairs.y, y[pairs.first])


def test_a_long_history_gives_pairs_in_proportion_to_its_length_that_weigh_as_all_would():
    (y, person, _), pairs = pairs_of(500)
    ones = np.bincount(person, y)
    assert len(pairs.y) < 4.2 * len(y)
    assert pairs.weights.sum() == pytest.approx(np.sum(2 * ones * (500 - ones) / 500), rel=0.02)


def test_a_dummy_whose_rise_always_wins_is_only_bounded():
    data = samples.fixed_effects(160, 4)
    data["y"] = np.where(data["d"] * (data["id"] < 60) == 1, 1, data["y"] * (data["id"] >= 60))
    with pytest.warns(js.IdentificationWarning) as caught:
        fit = js.fixed_effects(FORMULA + " + I(d * (id < 60))", data)
    assert any("only bound" in str(w.message) for w in caught)
    assert fit.conf_int().iloc[-1]["upper"] == np.inf
    with pytest.raises(js.DataError, match="only bound some"):
        fit.marginal_effects()
    with pytest.raises(js.DataError, match=r"separation: within people, 'I\(d"):
        fit.baseline  # noqa: B018


@pytest.mark.parametrize(
    ("formula", "rows", "options", "message"),
    [
        (FORMULA + " + sex", 640, {}, "'sex' never varies within a person in 'id'"),
        (FORMULA + " + idle", 640, {}, "'idle' never varies within a person whose answer changes"),
        (
            FORMULA + " + age + C(t)",
            640,
            {"method": "logit"},
            "Within the people.*'age'.*collinear",
        ),
        (FORMULA, 100, {}, "Too few people change.*method='logit'"),
        ("y ~ d + t", 640, {}, "No regressor is continuous.*method='logit'"),
        ("y ~ x1", 640, {}, "no free coefficient.*method='logit'"),
        (FORMULA, 640, {"group": np.arange(640)}, "None of the 640 people"),
        (FORMULA, 640, {"weights": "positive"}, "differs between the rows of person"),
    ],
)
def test_refusals(formula, rows, options, message):
    constant = PANEL.groupby("id")["y"].transform("nunique") == 1
    data = PANEL.assign(sex=PANEL["id"] % 2, age=PANEL["t"] + PANEL["id"] % 30)
    data = data.assign(idle=constant * PANEL["t"], positive=1 + PANEL["t"])
    with pytest.raises(js.DataError, match=message):
        js.fixed_effects(formula, data[:rows], **options)


def test_a_known_person_keeps_their_means_and_a_new_one_has_their_own():
    fit, rows = js.fixed_effects(FORMULA, PANEL, method="logit"), PANEL[:4]
    np.testing.assert_allclose(fit.predict(rows[:1]), fit.predict()[:1])
    np.testing.assert_allclose(fit.predict(rows.assign(id=-1)), fit.predict()[:4])
    with pytest.raises(js.DataError, match="need the column 'id'"):
        fit.predict(rows.drop(columns="id"))


@pytest.mark.usefixtures("quiet")
def test_a_random_effect_that_follows_the_regressors_is_rejected():
    options, data = {"sizes": 3, "n_starts": 1}, samples.fixed_effects(240, 3)
    fit = js.panel_sieve(FORMULA + " + I(id % 2) + t", data, **options)
    test = fit.independence_test()
    assert test.df == 3  # the other two means are a regressor and a constant
    assert max(test.pvalue, fit.baseline.independence_test().pvalue) < 1e-4
    assert f"{test.statistic:.2f}" in fit.summary()
    shuffled = data.assign(x2=np.random.default_rng(0).permutation(data["x2"]))
    assert js.panel_sieve(FORMULA, shuffled, **options).independence_test().pvalue > 0.01


def test_a_handful_of_changers_is_refused_before_anything_is_fitted(monkeypatch):
    data = samples.panel(400, 4)
    data["y"] = (data["u"] > 0) ^ pd.Series(data.index.isin(range(0, 28, 4)))
    monkeypatch.delattr("jaxsemi._models.panel.estimator.fit_sieves")
    with pytest.raises(js.DataError, match="Only 7 people in 'id' ever change"):
        js.panel_sieve(FORMULA, data)
