"""A function that the user passes is answered as it is now, and a result as it was fitted."""

import pickle
import types

import jax
import numpy as np
import pytest
import samples

import jaxsemi as js

FORMULA = "level ~ x1 + x2"
FACTOR = 1.0
settings = types.ModuleType("settings")


def scaled_index(params, x):
    return x[:, 0] + params[0] * FACTOR * x[:, 1]


def scaled(x):
    return FACTOR * x


def test_an_index_that_reads_a_global(data, monkeypatch):
    first = js.sls(FORMULA, data, index=scaled_index, start=[-0.5])
    stored, expected = pickle.dumps(first), first.predict()[:40]
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    second = js.sls(FORMULA, data, index=scaled_index, start=[-0.5])
    assert second.params.iloc[0] == pytest.approx(first.params.iloc[0] / 2, rel=1e-3)
    np.testing.assert_allclose(first.predict(data[:40]), expected, atol=1e-6)
    with pytest.raises(js.DataError, match="index= no longer gives"):
        pickle.loads(stored).predict(data[:40])


def test_an_unchanged_index_is_not_compiled_again(data, caplog):
    js.sls(FORMULA, data, index=scaled_index, start=[-0.5])
    with jax.log_compiles():
        js.sls(FORMULA, samples.single_index(seed=1), index=scaled_index, start=[-0.5])
    assert sum("Compiling jit(solve)" in record.message for record in caplog.records) == 0


@pytest.mark.parametrize("wrap", [lambda r: r, jax.jit])
def test_a_moment_that_reads_a_closure(wrap):
    fit, price = js.valuation("yes ~ x1", samples.survey(), method="logit"), np.array([1.0])
    r, mean = wrap(lambda w: price[0] * w), fit.mean()["estimate"].item()
    assert fit.moment(r)["estimate"].item() == pytest.approx(mean)
    price[0] = 3.0
    assert fit.moment(r)["estimate"].item() == pytest.approx(3 * mean)


def test_a_shift_that_reads_a_closure():
    unit, data = 1.0, samples.survey()

    def g(params, x):
        return unit * params[0] * x[:, 0]

    options = {"g": g, "start": [1.0], "coefficients": "least_squares"}
    first = js.valuation("yes ~ x1", data, **options)
    unit = 4.0
    second = js.valuation("yes ~ x1", data, **options)
    assert second.params.iloc[1] == pytest.approx(first.params.iloc[1] / 4)
    np.testing.assert_allclose(first.mean({"x1": [1]}), second.mean({"x1": [1]}), rtol=1e-6)


def test_a_formula_keeps_its_function_as_fitted(data, monkeypatch):
    fit = js.probit("y ~ scaled(x1)", data)
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    np.testing.assert_allclose(fit.predict(data), fit.predict())


def test_a_change_that_no_copy_can_hold_is_refused(data):
    settings.factor = 1.0

    def configured(x):
        return settings.factor * x

    fit = js.probit("y ~ configured(x1)", data)
    settings.factor = 2.0
    with pytest.raises(js.DataError, match=r"'configured\(x1\)' no longer gives"):
        fit.predict(data)


def test_an_index_that_looks_at_other_rows_is_called_out(data):
    def centred(params, x):
        return scaled_index(params, x - x.mean(axis=0))

    with pytest.warns(js.DataWarning, match="depends on the other rows"):
        js.sls(FORMULA, data, index=centred, start=[-0.5])
