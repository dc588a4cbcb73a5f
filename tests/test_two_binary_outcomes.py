"""A chosen treatment, a binary outcome under selection, and surplus instruments."""

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from samples import BETA, FORMULA
from scipy import integrate, optimize, stats
from scipy.special import log_ndtr, ndtr, owens_t

import jaxsemi as js

TREATED, SELECTED = samples.chosen_treatment(1000), "seen ~ z2 + x1 + x2"


def treatment(data=TREATED, formula=FORMULA, first_stage="x3 ~ z1", **options):
    return js.endogenous_treatment(formula, data, first_stage=first_stage, **options)


def both_below(a, b, rho):
    """The bivariate normal distribution function, by Owen's (1956) T."""
    root = np.sqrt(1 - rho**2)
    wedges = owens_t(a, (b / a - rho) / root) + owens_t(b, (a / b - rho) / root)
    return (ndtr(a) + ndtr(b)) / 2 - wedges - (a * b < 0) / 2


@pytest.mark.parametrize("rho", [-0.99, -0.5, 0.0, 0.3, 0.99])
def test_the_bivariate_loss_keeps_its_digits_in_far_tails(rho):
    for a, b in [(0.3, -0.2), (-4.0, 4.1), (-5.0, -3.0), (-7.0, -7.0), (-0.1, 6.0)]:
        x = a - np.linspace(0, 10, 200_001)
        logs = stats.norm.logpdf(x) + log_ndtr((b - rho * x) / np.sqrt(1 - rho**2))
        expected = logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), dx=5e-5))
        found = js.objectives.bivariate_probit([a], [1], [b], [1], rho)
        assert -found == pytest.approx(expected, rel=1e-7, abs=1e-7)


def test_the_bivariate_loss_has_finite_derivatives_where_an_unseen_outcome_is_nan():
    def loss(at):
        rows = at[0] * np.array([1, 2]), np.array([1, np.nan]), at[1] * np.ones(2), np.array([1, 0])
        return js.objectives.bivariate_probit(*rows, at[2], selects=True)

    def expected(at):
        return -np.log(both_below(*at) * ndtr(-at[1])) / 2

    at = np.array([0.4, -0.3, 0.5])
    with jax.enable_x64(True):
        found = jax.jit(jax.grad(loss))(at)
    np.testing.assert_allclose(found, optimize.approx_fprime(at, expected), rtol=1e-5)


def test_the_bivariate_probit_and_its_effects_are_those_of_a_scipy_likelihood():
    x, z = (np.column_stack([np.ones(1000), TREATED[c]]) for c in (BETA.index, ["z1", "x1", "x2"]))
    y, d = TREATED["y"].to_numpy(), TREATED["x3"].to_numpy()

    def loss(p):
        own, other = 2 * y - 1, 2 * d - 1
        return -np.log(
            both_below(own * (x @ p[:4]), other * (z @ p[4:8]), own * other * p[8])
        ).sum()

    start, limits = [0.1, 1, -1, 0.5, 0.1, 1, 0.5, 0.1, 0.3], [(None, None)] * 8 + [(-0.8, 0.8)]
    options = {"ftol": 1e-15, "gtol": 1e-7}
    best = optimize.minimize(loss, start, jac="3-point", bounds=limits, options=options).x
    steps = 1e-4 * np.eye(9)
    bends = [
        [sum(i * j * loss(best + i * s + j * t) for i in (-1, 1) for j in (-1, 1)) for s in steps]
        for t in steps
    ]
    fit = treatment(method="probit")
    table = pd.concat([fit.tidy(), fit.first_stage(), fit.correlation()])
    np.testing.assert_allclose(table["estimate"], best, atol=1e-5)
    errors = np.sqrt(np.linalg.inv(np.array(bends) / 4e-8).diagonal())
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-4)
    assert fit.objective * 1000 == pytest.approx(loss(best), abs=1e-6)

    without, chosen = x[:, :3] @ best[:3], z @ best[4:8]
    gain = both_below(without + best[3], chosen, best[8]) - both_below(without, chosen, best[8])
    linear = np.linalg.solve(z.T @ x, z.T @ y)
    influence = np.linalg.solve(z.T @ x, z.T * (y - x @ linear))[3]
    average = np.mean(ndtr(without + best[3]) - ndtr(without))
    effects = fit.treatment_effects()
    expected = [average, np.mean((gain / ndtr(chosen))[d == 1]), linear[3]]
    np.testing.assert_allclose(effects["estimate"], expected, atol=1e-5)
    assert effects.loc["2SLS", "std_error"] == pytest.approx(np.linalg.norm(influence))


def test_free_laws_find_the_slopes_and_the_effect_under_a_skewed_error():
    data = samples.chosen_treatment(4000)
    fit, without = treatment(data), data["x1"] - data["x2"]
    law = stats.lognorm(0.5, -2, 2)
    samples.assert_near_truth(fit)
    effect, truth = (
        fit.treatment_effects().loc["average"],
        law.cdf(without + 0.5) - law.cdf(without),
    )
    assert abs(effect["estimate"] - truth.mean()) < 3 * effect["std_error"] < 0.06
    np.testing.assert_allclose(effect, fit.marginal_effects().loc["x3"])
    assert abs(fit.correlation()["estimate"].item() - 0.5) < 0.15
    assert fit.exogeneity_test().pvalue < 1e-6
    assert "Gaussian copula" in fit.summary()
    chances = law.cdf(data[BETA.index] @ BETA)
    free, usual = (np.mean((own.predict() - chances) ** 2) for own in (fit, fit.baseline))
    assert free < usual / 2


def test_a_treatment_may_be_text_and_interact_and_one_assigned_at_random_is_exogenous():
    words = TREATED.assign(x3=TREATED["x3"].map({0: "no", 1: "yes"}))
    pd.testing.assert_frame_equal(*(treatment(d).treatment_effects() for d in (words, TREATED)))
    assigned = TREATED.assign(x3=1 * (TREATED["z1"] > TREATED["z2"]))
    assigned["y"] = (
        assigned[BETA.index] @ BETA + assigned["x3"] * assigned["x2"] > assigned["error"]
    )
    fit = treatment(assigned, "y ~ x1 + x2 * x3")
    assert fit.exogeneity_test().pvalue > 0.01
    assert list(fit.first_stage().index) == ["z1", "x1", "x2"]
    assert fit.params["x2:x3"] == pytest.approx(1, abs=0.3)


def test_the_score_test_of_exogeneity_is_near_the_likelihood_ratio():
    data = TREATED.assign(x3=1 * (TREATED["d"] + TREATED["x1"] > 0.5 + TREATED["z2"]))
    data["y"] = data[BETA.index] @ BETA > 0.4 * data["z2"] + 0.92 * data["z1"]
    fit = treatment(data, first_stage="x3 ~ d", method="probit")
    apart = sum(js.probit(formula, data).objective for formula in (FORMULA, "x3 ~ d + x1 + x2"))
    assert fit.exogeneity_test().statistic == pytest.approx(
        2000 * (apart - fit.objective), rel=0.25
    )


def test_only_the_eligible_may_be_treated():
    data = TREATED.assign(x3=TREATED["x3"] * TREATED["d"])
    data["y"] = data[BETA.index] @ BETA > data["error"]
    with pytest.warns(js.IdentificationWarning, match="'d' decides 'x3' in some rows"):
        fit = treatment(data, first_stage="x3 ~ d")
    samples.assert_near_truth(fit)
    assert fit.first_stage().loc["d", "upper"] == np.inf
    gaps = np.diff(fit._model.law(fit._response.params, 1).knots)
    assert gaps.min() > gaps.max() / 10


def test_a_weak_instrument_and_a_correlation_of_one_warn():
    with pytest.warns(js.IdentificationWarning) as caught:
        treatment(first_stage="x3 ~ d", method="probit")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "'d' are weak" in messages
    assert "rests less on the instruments" in messages
    data = TREATED.assign(x3=1 * (TREATED["z1"] > TREATED["z2"]))
    data["y"] = data[BETA.index] @ BETA > data["z2"]
    with pytest.warns(js.IdentificationWarning, match="held at 0.99"):
        fit = treatment(data, method="probit")
    assert fit.correlation()["std_error"].isna().all()


@pytest.mark.parametrize(
    ("formula", "first_stage", "message"),
    [
        (FORMULA, "x3 ~ x1", "no instrument"),
        (FORMULA, "x3 ~ copy", "no instrument varies apart"),
        (FORMULA, "x2 ~ z1", "'x2' has 1000 values.*control_function"),
        ("y ~ x1 + g", "g ~ z1", "'g' has 3 values"),
        ("level ~ x1 + x3", "x3 ~ z1", "'level' is not binary"),
        ("y ~ d + x3", "x3 ~ z1", "No regressor is continuous.*method='probit'"),
    ],
)
def test_treatment_refusals(formula, first_stage, message):
    with pytest.raises(js.DataError, match=message):
        treatment(TREATED.assign(copy=2 * TREATED["x1"]), formula, first_stage)


def test_the_probit_with_selection_is_that_of_sampleselection():
    """R's sampleSelection 1.2-12, by Newton's method to a gradient of 1e-7."""
    formula, works = "I(hours > 1500) ~ exper + educ + age", samples.MROZ
    fit = js.selection(formula, js.datasets.load("mroz"), selected=works, method="probit")
    table = pd.concat([fit.tidy(), fit.selection_equation(), fit.correlation()])
    expected = [
        (0.8621556, 0.4823836), (0.0267082, 0.0149601), (-0.0787607, 0.0269643),
        (-0.0004551, 0.0113281), (0.7212140, 0.4373212), (0.0693885, 0.0074018),
        (0.1328893, 0.0248989), (-0.0579185, 0.0077632), (-0.8968885, 0.1157095),
        (-0.0100095, 0.0046455), (-0.6091850, 0.2124210),
    ]  # fmt: skip
    np.testing.assert_allclose(table[["estimate", "std_error"]], expected, atol=1e-5)
    assert fit.objective * 753 == pytest.approx(677.54112, abs=1e-5)


def selected(count, strength):
    """The errors have correlation 0.7, so the selected are far likelier to say yes."""
    data, rng = samples.single_index(count), np.random.default_rng(1)
    z2, v, noise = rng.normal(size=(3, count))
    index, choice = data[BETA.index] @ BETA, strength * (z2 + 0.5 * data["x1"])
    y = (index > 0.7 * v + np.sqrt(0.51) * noise).where(choice > v)
    chance = both_below(index, choice, 0.7) / ndtr(choice)
    return data.assign(z2=z2, seen=choice > v, y=y, chance=chance, everyone=ndtr(index))


def test_a_binary_outcome_gives_the_chances_of_the_selected_and_of_everyone():
    data = selected(4000, 1.5)
    fit, seen = js.selection(FORMULA, data, selected=SELECTED), data[data["seen"]]
    samples.assert_near_truth(fit)
    assert fit.selection_test().pvalue < 1e-4
    assert np.mean(seen["chance"] - seen["everyone"]) > 0.04
    for own in (fit, fit.baseline):
        assert np.mean(abs(own.predict(seen, everyone=False) - seen["chance"])) < 0.025
        assert np.mean(abs(own.predict(seen[BETA.index], everyone=True) - seen["everyone"])) < 0.03
    assert np.diff(fit.correction([-1, 1.5])["estimate"]) < -0.1


def test_everyones_chance_is_only_bounded_if_no_one_is_sure_to_be_selected():
    data = selected(1000, 0.3)
    fit, rows = js.selection(FORMULA, data, selected=SELECTED), data[:20]
    assert "only bounded" in fit.summary()
    with pytest.raises(js.DataError, match="only bound everyone's chance"):
        fit.predict(rows, everyone=True)
    with pytest.warns(js.IdentificationWarning, match="NaN for an estimate"):
        table = fit.predict(rows, everyone=True, interval=True)
    assert table["estimate"].isna().all()
    assert rows["everyone"].between(table["lower"], table["upper"]).all()


def test_the_linear_fit_of_a_binary_outcome_is_still_reached():
    data = selected(1000, 1.5)
    fit = js.selection(FORMULA, data, selected=SELECTED, method="linear")
    doubled = js.selection(FORMULA, data.assign(y=2.0 * data["y"]), selected=SELECTED)
    np.testing.assert_allclose(2 * fit.params, doubled.params)
    with pytest.warns(js.DataWarning, match="taken to be linear.*No regressor is continuous"):
        assert (
            js.selection("y ~ d", data, selected=SELECTED).baseline.model == "Heckman's two steps"
        )


def test_an_instrument_that_moves_the_outcome_is_caught_by_the_others():
    data = samples.second_index(1000)
    data["x3"] += data["z2"]

    def fit(direct, first_stage="x3 ~ z1 + z2 + d"):
        level = data["level"] + (0.5 + direct) * data["z2"]
        return js.control_function(
            "level ~ x1 + x2 + x3", data.assign(level=level), first_stage=first_stage
        )

    valid, invalid = (fit(direct).overidentification_test() for direct in (0, 0.3))
    assert (valid.df, valid.pvalue > 0.01, invalid.pvalue < 1e-4) == (2, True, True)
    assert f"{valid.statistic:.2f}" in fit(0).summary()
    with pytest.raises(js.DataError, match="no over-identifying restrictions"):
        fit(0, "x3 ~ z1").overidentification_test()
