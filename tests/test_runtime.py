"""Compilation, precision and devices."""

import re

import jax
import numpy as np
import optax
import pytest
import samples
from contract import CASES, ESTIMATORS, SECOND_INDEX, described
from samples import FORMULA, single_index

import jaxsemi as js
from jaxsemi import _compile, _runtime
from jaxsemi._compile import row_programs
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
    "name",
    [
        *("sls", "klein_spady", "probit", "smoothed_score, bounded", "max_score", "wang_zhou"),
        *("valuation", "valuation, double", "valuation, zeros", "valuation_intervals"),
        *("varying_coefficients", "panel_sieve", "fixed_effects, logit", "endogenous_treatment"),
        *("control_function", "double_index", "ordered", "censored", "duration"),
    ],
)
def test_another_regressor_compiles_nothing(name, quiet):
    case = CASES[name]
    if name == "control_function":  # whose two indices would fill a bucket to its edge
        case = case._replace(formula="y ~ x1 + x3")
    data = case.data.assign(extra=np.sin(np.arange(len(case.data)) ** 2))

    def used(formula):
        fit = case._replace(formula=formula).fit(data)
        # The effects of another curve do compile.
        return fit.summary(), "score" in name or "varying" in name or fit.marginal_effects()

    _compile.programs._executable.cache_clear()
    assert compilations(lambda: used(case.formula)) > 0
    assert compilations(lambda: used(case.formula + " + extra")) == 0


def test_a_valuations_programs_change_width_together(quiet):
    rng = np.random.default_rng(0)
    x, bid = rng.normal(size=(400, 9)), rng.uniform(2, 22, 400)
    data = {f"x{k}": column for k, column in enumerate(x.T)} | {"bid": bid}
    data["yes"] = 12 + x.sum(axis=1) + rng.logistic(size=400) > bid

    def summary(count):
        return js.valuation("yes ~ " + " + ".join([*data][:count]), data).summary()

    summary(8)  # which with the bid is past the edge of a bucket
    assert compilations(lambda: summary(9)) == 0


@pytest.mark.parametrize("estimator", [js.logit, js.smoothed_score])
def test_nor_does_its_bootstrap(estimator, data, quiet):
    estimator(FORMULA, data).bootstrap(32)
    assert compilations(lambda: estimator("y ~ x1 + x2", data).bootstrap(32)) == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("klein_spady", {"weights": "w"}),
        ("sls", {"cluster": "c"}),
        ("smoothed_score", {}),
        ("control_function", {}),
    ],
)
def test_passes_over_many_rows_give_on_the_device_what_numpy_does(
    name, options, monkeypatch, quiet
):
    data = described(samples.second_index(2900) if name in SECOND_INDEX else single_index(2900))
    on_host = CASES[name].fit(data, **options)
    passes, run = [], row_programs._pass_over_rows
    monkeypatch.setattr(_runtime, "_MOST_HOST_ROWS", 2800)
    monkeypatch.setattr(row_programs, "_pass_over_rows", lambda *a: passes.append(a[0]) or run(*a))
    on_device = CASES[name].fit(data, **options)
    assert passes
    np.testing.assert_allclose(on_device.tidy(), on_host.tidy(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("estimator", [js.probit, js.smoothed_score])
def test_many_rows_of_regressors_go_to_the_device_once(estimator, monkeypatch):
    shapes, put = [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda rows: shapes.append(rows.shape) or put(rows))
    estimator(FORMULA, single_index(70_000))
    assert [shape[1:] for shape in shapes if shape[0] > 2**16 and shape[1:]] == [(3,)]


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
    calls, find = {}, _compile.Program._for

    def record(program, arguments):
        calls[program] = arguments
        return find(program, arguments)

    monkeypatch.setattr(_compile.Program, "_for", record)
    fit = CASES[name].fit()
    if name.startswith("valuation"):
        fit.summary()
    elif name in SECOND_INDEX:
        fit.marginal_effects(), fit.baseline
    assert calls
    with jax.enable_x64(True):
        for program, arguments in list(calls.items()):
            assert host_calls(program.function, program.static, arguments) == []
            on_device = jax.device_put(arguments[program.static :])
            with jax.transfer_guard("disallow_explicit"):
                jax.block_until_ready(program(*arguments[: program.static], *on_device))
