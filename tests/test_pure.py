"""Whole fits on arrays, under JAX's transformations.

Each program takes many seconds to compile, so few are made, and each is asked several things.
`experiments/pure_fits.py` puts every fit through every transformation.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import BETA, FORMULA, double_bounded, panel, single_index

import jaxsemi as js
from jaxsemi.pure import Status

pytestmark = pytest.mark.usefixtures("quiet", "in_float64")
DATA = single_index(250)
X, RNG = DATA[BETA.index].to_numpy(), np.random.default_rng(3)
WEIGHTS, DIRECTION = RNG.uniform(0.5, 2, len(X)), RNG.normal(size=len(X))
COUNTS = RNG.poisson(np.exp(0.3 * X @ BETA.to_numpy())) * 1.0
# name: (its outcome, its options)
FITS = {
    "probit": ("y", {}),
    "logit": ("y", {}),
    "klein_spady": ("y", {}),
    "sls": ("level", {"binary": False}),
    "smoothed_score": ("y", {}),
}


@pytest.fixture
def in_float64():
    with jax.enable_x64(True):
        yield


def outcome(name):
    return DATA[FITS[name][0]].to_numpy(float)


def whole(name, x, y, weights, **more):
    return getattr(js.pure, name)(x, y, weights=weights, **FITS[name][1], **more)


def by_formula(name, x, y, weights, **more):
    data = pd.DataFrame(x, columns=BETA.index).assign(y=y)
    return getattr(js, name)(FORMULA, data, weights=weights, **more)


def guarded(function, *arrays):
    arrays = jax.device_put(arrays)
    with jax.transfer_guard("disallow"):
        found = jax.jit(function)(*arrays)
    return jax.device_get(found)


def troubled_samples(name):
    """By name, the regressors, the outcome and the weights."""
    y, inside = outcome(name), np.arange(len(X)) % 7 > 0
    with_gap = np.where(np.arange(len(X))[:, None] == 7, np.nan, X)
    return {
        "plain": (X, y, WEIGHTS),
        "other units": (X * [1, 1e4, 1e-3] + [0, 0, 30], y, WEIGHTS[::-1]),
        "a gap that weighs nothing": (with_gap, y, WEIGHTS * inside),
        "a gap": (with_gap, y, WEIGHTS),
        "negative weights": (X, y, WEIGHTS - 1),
        "collinear": (np.column_stack([X[:, :2], X[:, 0] - X[:, 1]]), y, WEIGHTS),
        "one outcome": (X, np.ones(len(X)), WEIGHTS),
        "discrete": ((X > 0) * 1.0, y, WEIGHTS),
        "separated": (X, (X @ BETA.to_numpy() > 0) * 1.0, WEIGHTS),
        "noise": (X, y[::-1], WEIGHTS),
    }


@pytest.mark.parametrize("name", FITS)
def test_a_batch_gives_each_sample_the_formula_fit_or_its_own_failure(name):
    samples = troubled_samples(name)
    stacked = map(np.array, zip(*samples.values(), strict=True))
    batch = guarded(jax.vmap(lambda *rows: whole(name, *rows)), *stacked)
    fits = {label: jax.tree.map(lambda a, j=j: a[j], batch) for j, label in enumerate(samples)}

    for label in ("plain", "other units", "a gap that weighs nothing"):
        fit, usual = fits[label], by_formula(name, *samples[label])
        assert (fit.converged, fit.status) == (True, Status.CONVERGED)
        np.testing.assert_allclose(fit.params, usual.params, rtol=1e-6)
        errors = np.sqrt(fit.covariance.diagonal())
        np.testing.assert_allclose(errors, usual.bse.fillna(0), rtol=1e-6)
        assert fit.bandwidth == (usual.bandwidth and pytest.approx(usual.bandwidth, rel=1e-6))

    failures = dict.fromkeys(("a gap", "negative weights"), Status.BAD_INPUT)
    failures |= dict.fromkeys(("collinear", "one outcome"), Status.NOT_IDENTIFIED)
    if name in ("probit", "logit", "klein_spady"):
        failures["separated"] = Status.SEPARATED
    if name not in ("probit", "logit"):
        failures["discrete"] = Status.NOT_IDENTIFIED
        assert any(fits["noise"].doubts)
        assert not fits["plain"].doubts.weak_normalization
    for label, status in failures.items():
        assert (fits[label].converged, fits[label].status) == (False, status), label
        assert np.isnan(fits[label].params).all(), label


@pytest.mark.parametrize("name", ["probit", "klein_spady", "smoothed_score"])
def test_the_gradient_in_the_weights_and_the_bandwidth_is_that_of_formula_refits(name):
    y, step = outcome(name), 1e-3

    def settings(weights, bandwidth):
        return {"weights": weights} | ({} if name == "probit" else {"bandwidth": bandwidth})

    def refit(move, bandwidth):
        return by_formula(name, X, y, **settings(WEIGHTS + move, bandwidth)).params.iloc[-1]

    gradient = jax.grad(lambda *at: whole(name, X, y, **settings(*at)).params[-1], (0, 1))
    in_weights, in_bandwidth = guarded(gradient, WEIGHTS, 0.9)
    moved = refit(step * DIRECTION, 0.9) - refit(-step * DIRECTION, 0.9)
    assert in_weights @ DIRECTION == pytest.approx(moved / (2 * step), rel=1e-3)
    widened = refit(0, 0.9 + step) - refit(0, 0.9 - step)
    assert in_bandwidth == pytest.approx(widened / (2 * step), rel=1e-3)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_exports_for_cuda_with_no_call_to_the_host(name):
    jitted = jax.jit(lambda *rows: whole(name, *rows))
    exported = jax.export.export(jitted, platforms=["cuda"])(X, outcome(name), WEIGHTS)
    assert "callback" not in exported.mlir_module()


def test_plain_arrays_give_statsmodels_logit_and_leave_the_precision_alone():
    theirs = sm.Logit(DATA["y"], sm.add_constant(X)).fit(disp=0)
    with jax.enable_x64(False):
        fit = js.pure.logit(DATA[BETA.index], DATA["y"])
        assert not jax.config.jax_enable_x64
        rough = jax.jit(js.pure.logit)(X, outcome("logit"))
    np.testing.assert_allclose(fit.params, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, theirs.cov_params(), rtol=1e-6)
    assert (rough.params.dtype, rough.converged) == (np.float32, True)
    np.testing.assert_allclose(rough.params, theirs.params, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X[:, 0]}, r"x\[:, None\]"),
        ({"y": np.ones(5)}, r"y has shape \(5,\)"),
        ({"weights": np.ones((2, len(X)))}, "jax.vmap"),
        ({"bandwidth": np.ones(2)}, "bandwidth has shape"),
        ({"bandwidth": "cv"}, "must be a number"),
        ({"y": np.array(["yes"] * len(X))}, "arrays of numbers"),
    ],
)
def test_wrong_shapes_and_types_are_named(change, message):
    with pytest.raises(js.DataError, match=message):
        js.pure.klein_spady(**{"x": X, "y": DATA["y"], **change})


START = {"constant": 0.0, "slopes": np.zeros(3)}


def poisson_loss(params, x, y):
    index = params["constant"] + x @ params["slopes"]
    return jnp.exp(index) - y * index


@cache
def statsmodels_poisson():
    model = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson(), var_weights=WEIGHTS)
    return model.fit(cov_type="HC0", tol=1e-12)


@pytest.mark.parametrize(("optimizer", "tolerance"), [(None, 1e-7), (optax.adam(0.05), 1e-3)])
def test_minimize_gives_statsmodels_poisson_and_its_sandwich(optimizer, tolerance):
    options, theirs = {"weights": WEIGHTS, "optimizer": optimizer}, statsmodels_poisson()
    fit = js.pure.minimize(poisson_loss, START, X, pd.Series(COUNTS), **options)
    assert fit.converged
    found = np.append(fit.params["constant"], fit.params["slopes"])
    np.testing.assert_allclose(found, theirs.params, rtol=tolerance)
    np.testing.assert_allclose(np.sqrt(fit.covariance.diagonal()), theirs.bse, rtol=tolerance)


def test_minimize_has_the_derivatives_of_weighted_least_squares():
    def searched(x, weights, scale):
        def loss(slopes, x):
            return (scale * COUNTS - x @ slopes) ** 2

        return js.pure.minimize(loss, np.zeros(3), x, weights=weights).params

    def solved(x, weights, scale):
        return jnp.linalg.solve((x.T * weights) @ x, (x.T * weights) @ (scale * COUNTS))

    expected = jax.jacrev(solved, (0, 1, 2))(X, WEIGHTS, 2.0)
    for mode in (jax.jacfwd, jax.jacrev):
        found = guarded(mode(searched, (0, 1, 2)), X, WEIGHTS, 2.0)
        for mine, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(mine, theirs, atol=1e-9)


def test_minimize_reports_each_failure_of_a_batch_alone():
    with_gap, flat = X.copy(), X * [1, 1, 0]
    with_gap[3, 0] = np.nan
    batch = jax.vmap(lambda x: js.pure.minimize(poisson_loss, START, x, COUNTS, weights=WEIGHTS))
    fits = guarded(batch, np.array([X, with_gap, flat]))
    assert fits.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.NOT_IDENTIFIED]
    assert fits.converged.tolist() == [True, False, False]
    np.testing.assert_allclose(fits.params["slopes"][0], statsmodels_poisson().params[1:], 1e-7)


def test_minimize_says_when_its_steps_ran_out():
    fit = js.pure.minimize(poisson_loss, START, X, COUNTS, max_steps=2)
    assert (fit.converged, fit.status) == (False, Status.MAX_STEPS)


def test_minimize_refuses_a_loss_that_is_already_summed():
    with pytest.raises(js.DataError, match="one value a row"):
        js.pure.minimize(lambda *args: poisson_loss(*args).mean(), START, X, COUNTS)


@pytest.mark.parametrize("rows", [250, 3000])
def test_smooth_is_the_leave_one_out_kernel_regression(rows):
    index, y, weights = np.random.default_rng(rows).uniform(1, 5, (3, rows))
    kernel = np.exp(-(((index[:, None] - index) / 0.5) ** 2) / 2) * weights * (1 - np.eye(rows))
    found = js.pure.smooth(index, y, 0.5, weights=weights)
    np.testing.assert_allclose(found, kernel @ y / kernel.sum(axis=1), rtol=1e-5)
    assert np.isnan(js.pure.smooth(index, y, 0.0)).all()


@pytest.mark.parametrize("method", ["spline", "probit"])
def test_intervals_give_the_formula_fit_and_its_gradient(method):
    data = double_bounded(len(WEIGHTS))
    x = data[["x1", "x2"]].to_numpy()
    limits = data["low"].fillna(-np.inf).to_numpy(), data["high"].fillna(np.inf).to_numpy()

    def fitted(weights, *rows):
        fit = js.pure.valuation_intervals(*rows, weights=weights, method=method)
        return fit.params[1], fit

    def by_formula(weights):
        return js.valuation_intervals("low + high ~ x1 + x2", data, weights=weights, method=method)

    weights = WEIGHTS * (np.arange(len(x)) % 7 > 0)
    separated = np.where(x[:, 0] > 0, x[:, 1], -np.inf), np.where(x[:, 0] > 0, np.inf, x[:, 1])
    batch = map(np.array, zip(limits, limits[::-1], separated, strict=True))
    whole = jax.vmap(jax.grad(fitted, has_aux=True), (None, None, 0, 0))
    (gradient, *_), fits = guarded(whole, weights, x, *batch)
    assert list(fits.status) == [Status.CONVERGED, Status.BAD_INPUT, Status.SEPARATED]
    usual = by_formula(weights)
    np.testing.assert_allclose(fits.params[0], usual.params, rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(fits.covariance[0].diagonal()), usual.bse, rtol=1e-3)
    if method == "probit":  # a refit of the spline would move its knots
        ends = [by_formula(weights * (1 + step * DIRECTION)).params["x1"] for step in (1e-3, -1e-3)]
        assert gradient @ (weights * DIRECTION) == pytest.approx(
            np.subtract(*ends) / 2e-3, rel=1e-3
        )


def test_an_unbalanced_panel_gives_the_formula_fit_and_its_gradient():
    data = panel(250, 4)
    data["y"] = data["y"].astype(float).where(data.index % 9 > 0)
    x, y = data[BETA.index].to_numpy().reshape(250, 4, 3), data["y"].to_numpy().reshape(250, 4)

    def fitted(weights, x, y):
        fit = js.pure.panel_sieve(x, y, weights=weights, sizes=3, fineness=2)
        return fit.params[1], fit

    def by_formula(weights):
        return js.panel_sieve(FORMULA, data, weights=np.repeat(weights, 4), sizes=3, n_starts=1)

    gradient, fit = guarded(jax.grad(fitted, has_aux=True), WEIGHTS, x, y)
    usual = by_formula(WEIGHTS)
    assert fit.converged
    assert not any(fit.doubts)
    assert (abs(fit.params - usual.params) / usual.bse).max() < 0.02
    np.testing.assert_allclose(np.sqrt(fit.covariance.diagonal()), usual.bse.fillna(0), rtol=0.01)
    ends = [by_formula(WEIGHTS + step * DIRECTION).params["x2"] for step in (0.1, -0.1)]
    assert gradient @ DIRECTION == pytest.approx(np.subtract(*ends) / 0.2, rel=0.05)
