"""Results pickled by earlier releases open whole, and give the numbers that they gave."""

import io
import json
import lzma
import pickle
import pickletools
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import samples
import stored_results
from stored_results import ALL_CASES, CASES, reports

import jaxsemi as js
from jaxsemi import _stored
from jaxsemi._models.options import Options
from jaxsemi._stored.records import RECORDS, class_of, record_of

ROOT = Path(__file__).parent / "stored"
NUMBERS = {path.parent.name: json.loads(path.read_text()) for path in ROOT.glob("*/numbers.json")}
# Later formats keep only the families whose classes were new or have since gained fields.
# Each file is its own commit's, and so are its numbers. But 0.2.0 corrected what a few results of
# formats 3 and 4 compute on request: their numbers are what 0.2.0 reports from the same file.
STORED = [(folder, name) for folder in sorted(NUMBERS) for name in NUMBERS[folder]]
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


def test_every_format_has_its_files():
    assert set(NUMBERS) == {f"format{number + 1}" for number in range(_stored.FORMAT)}
    assert set(NUMBERS["format1"]) == set(CASES)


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

    Spy(io.BytesIO(content := pickle.dumps(opened(name)))).load()
    assert [pair for pair in named if pair[0].startswith("jaxsemi")] == [
        ("jaxsemi._stored", "restore")
    ]
    texts = {text for _, text, _ in pickletools.genops(content) if isinstance(text, str)}
    names = {home.rpartition(".")[2] for home in RECORDS}
    assert texts & names <= {"People"}  # a line of the panel's summary


def test_every_record_has_its_class_and_so_has_what_it_may_hold():
    assert all(getattr(js, name) for name in js.__all__)  # which loads every subclass
    kinds = {class_of(record) for record in RECORDS.values()}
    assert {record_of(kind) for kind in kinds} == set(RECORDS.values())
    assert len(kinds) == len(RECORDS)
    held = {hint for kind in kinds for hint in getattr(kind, "__annotations__", {}).values()}
    held |= {part for hint in held for part in typing.get_args(hint) if isinstance(part, type)}
    for base in {js.Result, Options, *held, *kinds}:
        is_family = isinstance(base, type) and base.__module__.startswith("jaxsemi.")
        for kind in samples.family_of(base) if is_family else ():
            is_ours = kind.__module__.startswith("jaxsemi.") and not kind.__subclasses__()
            if is_ours and typing.Protocol not in kind.__bases__:
                assert class_of(record_of(kind)) is kind


def test_a_class_in_an_estimators_own_file_needs_no_row(monkeypatch):
    kind = class_of("iterative/wang zhou options")
    monkeypatch.delitem(RECORDS, f"{kind.__module__}.{kind.__name__}")
    assert record_of(kind) == "wang_zhou: wang zhou options"
    assert class_of(record_of(kind)) is kind


def test_a_newer_format_is_named(monkeypatch):
    result = opened("logit")
    with monkeypatch.context() as future:
        future.setattr(_stored, "FORMAT", _stored.FORMAT + 1)
        content = pickle.dumps(result)
    with pytest.raises(
        js.DataError, match=rf"format {_stored.FORMAT + 1} by a newer jaxsemi.*Upgrade"
    ):
        pickle.loads(content)


def test_a_pickle_opens_under_python_without_assertions(tmp_path):
    (tmp_path / "fit").write_bytes(pickle.dumps(opened("logit")))
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).nobs)"
    command = [sys.executable, "-O", "-c", code, tmp_path / "fit"]
    assert subprocess.check_output(command, text=True).strip() == "200"


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([f"row {j}" for j in range(200)], name="row"),
        pd.date_range("2020-01-01", periods=200, tz="UTC"),
        pd.period_range("2000-01", periods=200, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], range(100)], names=["g0", None]),
    ],
)
def test_a_pickle_keeps_every_kind_of_column_and_names_nothing_of_pandas(labels):
    data = stored_results.plain().set_axis(labels)
    data = data.astype({"c": "Int64", "g": "string"}).assign(
        band=pd.qcut(data["x3"], 3, list("lmh"))
    )
    fit = js.probit("y ~ x1 + g + band + x2.fillna(x2.mean())", data, cluster="c")
    copy = pickle.loads(content := pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy._sample.frame, fit._sample.frame, check_freq=False)
    pd.testing.assert_frame_equal(copy.marginal_effects(), fit.marginal_effects())
    assert b"pandas.core" not in content
    assert b"pandas.arrays" not in content


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_a_stored_panels_baseline_predicts(folder):
    fit = opened("panel_sieve", folder)
    np.testing.assert_allclose(fit.baseline.predict(), fit.predict(known=False), atol=0.12)


@pytest.mark.parametrize("folder", ["format1", "format8"])
def test_stored_intervals_predict_the_same_once_they_are_regrouped(folder):
    fit = opened("turnbull_intervals", folder)
    regrouped = fit.bootstrap(8, cluster=np.arange(fit.nobs) // 2)
    np.testing.assert_allclose(regrouped.predict(), fit.predict(), atol=1e-6)
    at = pd.DataFrame({"bid": [fit.acceptance().index[1], np.nan]})
    np.testing.assert_allclose(regrouped.predict(at), [fit.acceptance().iloc[1, 0], np.nan], 1e-6)
