"""Results pickled by earlier releases open whole, and give the numbers that they gave."""

import io
import json
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import stored_results
from stored_results import ALL_CASES, CASES, reports

import jaxsemi as js
from jaxsemi import _stored

ROOT = Path(__file__).parent / "stored"
NUMBERS = {path.parent.name: json.loads(path.read_text()) for path in ROOT.glob("*/numbers.json")}
# Later formats keep only the families whose classes were new or have since gained fields.
STORED = [("format1", name) for name in CASES] + [
    (folder, name) for folder in ("format2", "format5") for name in NUMBERS[folder]
]
pytestmark = pytest.mark.usefixtures("quiet")


def opened(name, folder="format1"):
    return pickle.loads(lzma.decompress((ROOT / folder / f"{name}.pickle.xz").read_bytes()))


@pytest.mark.parametrize(("folder", "name"), STORED)
def test_a_stored_result_gives_its_numbers(folder, name):
    result, data, expected = opened(name, folder), ALL_CASES[name][0](), dict(NUMBERS[folder][name])
    assert isinstance(result, js.Result)
    assert str(result.summary()) == expected.pop("summary")
    for label, numbers in expected.items():
        found = np.asarray(reports(result, data)[label](), float).ravel()
        np.testing.assert_allclose(found, np.ravel(numbers), rtol=1e-5, atol=1e-8, err_msg=label)
    assert np.ravel(result.plot())[0].has_data()
    again = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(again.predict(data[:5]), result.predict(data[:5]))


@pytest.mark.parametrize("name", ["sls", "sls-index"])
def test_the_linear_smoother_is_the_released_default(name):
    options = {"index": stored_results.curved, "start": [-1, 0.1]} if name == "sls-index" else {}
    fit = js.sls("level ~ x1 + x2 + x3", stored_results.plain(), smoother="linear", **options)
    released = opened(name)
    np.testing.assert_allclose([fit.params, fit.bse], [released.params, released.bse], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(), released.predict(), atol=1e-6)


def test_a_stored_formula_whose_function_has_changed_keeps_its_table(monkeypatch):
    monkeypatch.setattr(stored_results, "halve", lambda x: x / 3)
    result = opened("probit")
    np.testing.assert_array_equal(result.tidy(), NUMBERS["format1"]["probit"]["tidy"])
    for ask in (lambda: result.predict(stored_results.plain()), result.marginal_effects):
        with pytest.raises(js.DataError, match="no longer gives the columns"):
            ask()


def test_format_1_takes_clusters_at_the_bootstrap():
    data, stored = stored_results.plain(), opened("logit")
    fresh = js.logit(stored_results.FORMULA, data, cluster="c").bootstrap(32)
    resampled = stored.bootstrap(32, cluster=data["c"])
    np.testing.assert_allclose(resampled.tidy(), fresh.tidy(), rtol=1e-6)
    # Format 1 kept no scores with classical errors, so effects lack a term whose mean is zero.
    errors = (fit.marginal_effects()["std_error"] for fit in (resampled, fresh))
    np.testing.assert_allclose(*errors, rtol=0.1)
    assert resampled.specification_test() == pytest.approx(fresh.specification_test())
    people = CASES["panel_sieve"][0]()["id"]
    assert "t(39)" in opened("panel_sieve").bootstrap(8, cluster=people // 2).summary()


def test_a_stored_bandwidth_that_cannot_allow_for_clusters_is_announced():
    data = stored_results.plain()
    alike = (data["x1"] - data["x2"]).rank() // 10 * 2 + data["y"]
    with pytest.warns(js.DataWarning, match="stored without its options.*Fit it again"):
        opened("smoothed_score").bootstrap(16, cluster=alike)


@pytest.mark.parametrize("name", ["klein_spady", "valuation", "panel_sieve", "probit"])
def test_a_new_pickle_names_one_function_of_the_library_and_no_class(name):
    named = []

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(opened(name)))).load()
    assert [pair for pair in named if pair[0].startswith("jaxsemi")] == [
        ("jaxsemi._stored", "restore")
    ]


def test_a_newer_format_is_named(monkeypatch):
    result = opened("logit")
    with monkeypatch.context() as future:
        future.setattr(_stored, "FORMAT", _stored.FORMAT + 1)
        content = pickle.dumps(result)
    with pytest.raises(js.DataError, match=r"format 6 by a newer jaxsemi.*Upgrade"):
        pickle.loads(content)
