"""Compilation, precision and devices."""

import re

import jax
import numpy as np
import optax
import pytest
import samples
from contract import CASES, ESTIMATORS, SECOND_INDEX
from samples import FORMULA, single_index

import jaxsemi as js
from jaxsemi import _compile
from jaxsemi._models import options as shared


def compilations(call):
    """Programs that were compiled, or else read from the disk."""
    before = _compile.programs._executable.cache_info().misses
    call()
    return _compile.programs._executable.cache_info().misses - before


def test_a_nearby_size_or_a_new_bandwidth_compiles_nothing():
    assert compilations(lambda: _compile.program()(lambda x: x + 1)(1.0)) == 1
    for estimator in (js.klein_spady, js.smoothed_score):
        estimator(FORMULA, single_index(1000))
        assert compilations(lambda e=estimator: e(FORMULA, single_index(931, 1))) == 0
        assert (
            compilations(lambda e=estimator: e(FORMULA, single_index(1013, 2), bandwidth=0.45)) == 0
        )


@pytest.mark.parametrize(
    "name", ["sls", "klein_spady", "probit", "smoothed_score", "wang_zhou", "panel_sieve"]
)
def test_dropping_a_regressor_compiles_nothing(name, quiet):
    data = samples.panel() if name == "panel_sieve" else single_index()
    options = {"panel_sieve": {"sizes": 3, "n_starts": 1}, "wang_zhou": {"draws": 64}}.get(name, {})

    def fit(formula):
        found = getattr(js, name)(formula, data, **options)
        return found.marginal_effects() if hasattr(found, "link") else found

    fit(FORMULA)
    # A panel checks its tails by a small program that sees the regressors.
    assert compilations(lambda: fit("y ~ x1 + x2")) == (name == "panel_sieve")


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.threefry_partitionable(False),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.debug_nans(True),
    ],
)
def test_the_callers_settings_change_no_number(setting, monkeypatch):
    def numbers():
        index = np.linspace(-1, 1, 40)
        losses = (
            js.objectives.smoothed_score(index, index > 0.3, 0.2),
            js.objectives.sls(index, index, 0.2),
        )
        return [*losses, *js.max_score("y ~ x1 + x2", single_index(200), draws=32).tidy()["upper"]]

    usual = numbers()
    _compile.programs._executable.cache_clear()
    with setting():
        np.testing.assert_array_equal(numbers(), usual)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.sgd(1.0), 3, 0.5),
        optax.contrib.sophia(0.1, weight_decay=0.0, gamma=1.0, b1=0.0),
        optax.contrib.sam(optax.sgd(1.0), optax.sgd(0.1)),
    ],
)
def test_optimizers_with_needs_of_their_own_find_the_logit(optimizer, data):
    fit, usual = js.logit(FORMULA, data, optimizer=optimizer), js.logit(FORMULA, data)
    np.testing.assert_allclose(fit.params, usual.params, rtol=1e-3)


def test_an_optimizer_that_needs_more_is_refused(data):
    def update(gradient, state, params, *, fisher):
        return fisher @ gradient, state

    needy = optax.GradientTransformationExtraArgs(optax.sgd(1.0).init, update)
    with pytest.raises(js.DataError, match="optimizer= cannot take a step"):
        js.logit(FORMULA, data, optimizer=needy)


def test_running_out_of_device_memory_has_a_remedy(data):
    fit = js.logit(FORMULA, data)
    with pytest.raises(js.DataError, match=r"ran out of memory.*random sample"):
        fit.delta_method(lambda b: b[0] + jax.numpy.ones(2**57).sum())


@pytest.mark.parametrize(
    "estimator", [js.klein_spady, js.smoothed_score, js.probit, js.panel_sieve]
)
def test_float32_agrees_or_warns(estimator, monkeypatch):
    data = samples.panel() if estimator is js.panel_sieve else single_index()
    options = {"sizes": 3, "n_starts": 1} if estimator is js.panel_sieve else {}
    double, single = (
        estimator(FORMULA, data, dtype=dtype, device="cpu", **options)
        for dtype in ("float64", "float32")
    )
    assert 0 < ((single.params - double.params).abs() / double.bse).max() < 0.05
    monkeypatch.setattr(shared, "_SINGLE_PRECISION_LIMIT", 1e-12)
    with pytest.warns(js.ConvergenceWarning, match="float32"):
        estimator(FORMULA, data, dtype="float32", **options)


def host_calls(function, static, arguments):
    lowered = jax.export.export(jax.jit(function, static_argnums=range(static)), platforms=["cuda"])
    text = lowered(*arguments).mlir_module()
    return re.findall(
        r"custom_call @\w*(?:callback|lapack)\w*|stablehlo\.(?:infeed|outfeed|send|recv)", text
    )


def test_the_check_for_callbacks_can_fail():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x), 0, [np.float32(1)])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_core_lowers_for_cuda_and_solves_without_the_host(name, monkeypatch, quiet):
    calls, run = {}, _compile.Program.__call__

    def record(program, *arguments):
        calls[program] = arguments
        return run(program, *arguments)

    monkeypatch.setattr(_compile.Program, "__call__", record)
    fit = CASES[name].fit()
    if name.startswith("valuation"):
        fit.summary()
    elif name in SECOND_INDEX:
        fit.marginal_effects(), fit.baseline
    assert calls
    with jax.enable_x64(True):
        for program, arguments in calls.items():
            assert host_calls(program.function, program.static, arguments) == []
            on_device = jax.device_put(arguments[program.static :])
            with jax.transfer_guard("disallow_explicit"):
                jax.block_until_ready(run(program, *arguments[: program.static], *on_device))
