"""Estimators that users make from a loss. The contract has a Poisson case too."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from samples import single_index
from stored_results import poisson_loss

import jaxsemi as js

DATA = single_index(250).assign(c=lambda d: d.index // 5, w=lambda d: 1.0 + d.index % 3)
DATA["visits"] = np.random.default_rng(2).poisson(np.exp(0.4 * DATA["x1"] + 0.5 * DATA["d"]))
FORMULA = "visits ~ d + x1 + x2"
poisson = js.estimator(poisson_loss, mean=jnp.exp, name="Poisson")


def normal_loss(index, y, log_scale):
    return log_scale + ((y - index) / jnp.exp(log_scale)) ** 2 / 2


@jax.jit
def lognormal_mean(index, log_scale):
    return jnp.exp(index + jnp.exp(2 * log_scale) / 2)


def test_poisson_has_statsmodels_coefficients_clustered_errors_and_effects():
    fit = poisson(FORMULA, DATA, cluster="c")
    groups = {"groups": DATA["c"], "use_correction": False}
    theirs = smf.poisson(FORMULA, DATA).fit(disp=0, cov_type="cluster", cov_kwds=groups)
    correction = np.sqrt(50 / 49)  # for the number of clusters, as in Stata's poisson
    np.testing.assert_allclose(fit.params, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(fit.bse, correction * theirs.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(), theirs.predict(), rtol=1e-7)
    expected = theirs.get_margeff(dummy=True).margeff
    np.testing.assert_allclose(fit.marginal_effects()["estimate"], expected, rtol=1e-6)


@pytest.mark.parametrize(("vcov", "cov_type"), [("auto", "HC0"), ("classical", "nonrobust")])
def test_independent_rows_have_statsmodels_errors_and_those_of_its_effects(vcov, cov_type):
    fit = poisson(FORMULA, DATA, vcov=vcov)
    theirs = smf.poisson(FORMULA, DATA).fit(disp=0, cov_type=cov_type)
    np.testing.assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
    expected = theirs.get_margeff(dummy=True).margeff_se
    np.testing.assert_allclose(fit.marginal_effects()["std_error"], expected, rtol=1e-5)


def test_a_further_parameter_is_estimated_and_reaches_the_mean():
    lognormal = js.estimator(normal_loss, mean=lognormal_mean, extra={"log_scale": 0.0})
    fit = lognormal("level ~ x1 + x2", DATA)
    line = smf.ols("level ~ x1 + x2", DATA).fit(cov_type="HC0")
    variance = np.mean(line.resid**2)
    assert list(fit.params.index) == ["Intercept", "x1", "x2", "log_scale"]
    np.testing.assert_allclose(fit.params, [*line.params, np.log(variance) / 2], rtol=1e-6)
    np.testing.assert_allclose(fit.bse[:3], line.bse, rtol=1e-6)
    expected = np.exp(line.predict() + variance / 2)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), expected, rtol=1e-6)


def test_a_logit_from_its_loss_is_the_librarys():
    own = js.estimator(lambda i, y: jnp.logaddexp(0, i) - y * i, mean=jax.nn.sigmoid)
    design = {"weights": "w", "cluster": "c"}
    fits = [f("y ~ x1 + g", DATA, **design).bootstrap(32) for f in (own, js.logit)]
    np.testing.assert_allclose(*(fit.tidy() for fit in fits), rtol=1e-5)
    np.testing.assert_allclose(*(fit.marginal_effects() for fit in fits), rtol=1e-5)


def test_it_has_its_name_in_tables():
    fit = poisson(FORMULA, DATA)
    assert str(fit.summary()).startswith("Poisson")
    assert "Poisson" in str(js.compare([fit, poisson("visits ~ x1", DATA)]))


def test_a_result_keeps_the_loss_that_was_fitted():
    scale = np.ones(())
    fit = js.estimator(poisson_loss, mean=lambda index: scale * jnp.exp(index))(FORMULA, DATA)
    before = fit.predict()
    scale += 1
    np.testing.assert_array_equal(fit.predict(), before)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda index, y: jnp.sum((y - index) ** 2), r"returned shape \(\)"),
        (lambda index, y: (y - index[:, None]) ** 2, r"returned shape \(16, 16\)"),
        (lambda index, y: (y - index + index.mean()) ** 2, "depends on the others"),
        (lambda index, y: np.exp(index) - y * index, "must use jax.numpy"),
        (lambda index, y: index - y * jnp.log(index), "not finite at the start"),
        (lambda index, y: jnp.abs(y - index), "no curvature"),
        (lambda index, y: -poisson_loss(index, y), "minimised"),
    ],
)
def test_a_bad_loss_gets_a_clear_error(loss, message):
    with pytest.raises(js.DataError, match=message):
        js.estimator(loss)(FORMULA, DATA)


def test_a_start_makes_a_loss_finite():
    additive = js.estimator(lambda index, y: index - y * jnp.log(index))
    fit = additive("visits ~ d", DATA, start={"Intercept": 1.0})
    means = DATA.groupby("d")["visits"].mean()
    np.testing.assert_allclose(fit.params.cumsum(), means, rtol=1e-6)
    with pytest.raises(js.DataError, match="mean="):
        fit.predict()


def test_a_category_of_zero_counts_is_named():
    data = DATA.assign(visits=DATA["visits"] * (1 - DATA["d"]))
    with pytest.raises(js.DataError, match="no minimum of the loss in 'd'"):
        poisson(FORMULA, data)
