"""Compilation, precision and devices."""

import re

import jax
import numpy as np
import pytest
import samples
from samples import FORMULA, single_index

import jaxsemi as js
from jaxsemi import _compile
from jaxsemi._models import options as shared


def test_a_nearby_size_or_a_new_bandwidth_compiles_nothing(caplog):
    def compilations(fit):
        caplog.clear()
        with jax.log_compiles():
            fit()
        return sum("Compiling" in record.message for record in caplog.records)

    assert compilations(lambda: jax.jit(lambda x: x + 1)(1.0)) == 1
    for estimator in (js.klein_spady, js.smoothed_score):
        estimator(FORMULA, single_index(1000))
        assert compilations(lambda e=estimator: e(FORMULA, single_index(931, 1))) == 0
        assert (
            compilations(lambda e=estimator: e(FORMULA, single_index(1013, 2), bandwidth=0.45)) == 0
        )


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


FITS = {
    "sls": lambda: js.sls(FORMULA, single_index()),
    "klein_spady": lambda: js.klein_spady(FORMULA, single_index()),
    "probit": lambda: js.probit(FORMULA, single_index()),
    "logit": lambda: js.logit(FORMULA, single_index()),
    "smoothed_score": lambda: js.smoothed_score(FORMULA, samples.fanning()),
    "max_score": lambda: js.max_score(FORMULA, samples.fanning(), draws=64),
    "two_stage_score": lambda: js.two_stage_score(
        "d ~ z", samples.two_stage(), outcomes="y ~ x + dummy", draws=64
    ),
    "valuation": lambda: js.valuation("yes ~ x1 + x2", samples.survey()).mean(),
    "valuation_intervals": lambda: js.valuation_intervals(
        "low + high ~ x1 + x2", samples.double_bounded()
    ).summary(),
    "turnbull": lambda: js.turnbull("yes ~ bid", samples.survey(levels=[5, 9, 12, 18])),
    "turnbull_intervals": lambda: js.turnbull_intervals([0, 1, 2, 1], [1, 2, 3, 3]),
    "panel_sieve": lambda: js.panel_sieve(FORMULA, samples.panel(), sizes=3, n_starts=1),
    "wang_zhou": lambda: js.wang_zhou(FORMULA, single_index(), draws=64),
    "varying_coefficients": lambda: js.varying_coefficients(FORMULA, samples.varying(), draws=64),
}


def host_calls(function, static, arguments):
    lowered = jax.export.export(jax.jit(function, static_argnums=range(static)), platforms=["cuda"])
    text = lowered(*arguments).mlir_module()
    return re.findall(
        r"custom_call @\w*(?:callback|lapack)\w*|stablehlo\.(?:infeed|outfeed|send|recv)", text
    )


def test_the_check_for_callbacks_can_fail():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x), 0, [np.float32(1)])


@pytest.mark.parametrize("name", FITS)
def test_every_core_lowers_for_cuda_and_solves_without_the_host(name, monkeypatch):
    calls, run = {}, _compile.Program.__call__

    def record(program, *arguments):
        calls[program] = arguments
        return run(program, *arguments)

    monkeypatch.setattr(_compile.Program, "__call__", record)
    FITS[name]()
    assert calls
    with jax.enable_x64(True):
        for program, arguments in calls.items():
            assert host_calls(program.function, program.static, arguments) == []
            on_device = jax.device_put(arguments[program.static :])
            with jax.transfer_guard("disallow_explicit"):
                jax.block_until_ready(run(program, *arguments[: program.static], *on_device))
