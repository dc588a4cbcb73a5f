"""The whole fits with a second index: against the formula functions, and under transformations."""

import jax
import numpy as np
import pytest
from contract import CASES, SECOND_INDEX
from samples import second_index
from test_pure import guarded, in_float64  # noqa: F401

import jaxsemi as js
from jaxsemi.pure import Status

pytestmark = pytest.mark.usefixtures("quiet", "in_float64")
DATA = second_index(250)
WEIGHTS = np.random.default_rng(3).uniform(0.5, 2, len(DATA))
COLUMNS = ["x1", "x2", "x3", "z1", "z2", "y", "uneven", "level", "seen"]
TABLE = DATA[COLUMNS].to_numpy(float)
SECOND = {"control_function": "first_stage", "double_index": "second_index"}


def whole(name, table, weights, **more):
    x, z, (y, uneven, level, seen) = table[:, :3], table[:, 3:5], table[:, 5:].T
    if name == "selection":
        level, z = jax.numpy.where(seen, level, np.nan), table[:, np.array([4, 0, 1])]
        return js.pure.selection(x[:, :2], level, z=z, selected=seen, weights=weights, **more)
    more |= {"weights": weights, "binary": True}
    if name == "double_index":
        return js.pure.double_index(x, uneven, second=z, **more)
    return js.pure.control_function(x, y, endogenous=2, instruments=z[:, :1], **more)


def with_column(name, values):
    return DATA.assign(**{name: values})[COLUMNS].to_numpy(float)


@pytest.mark.parametrize("name", SECOND_INDEX)
def test_a_batch_gives_each_sample_the_formula_fit_or_its_own_failure(name):
    own, inside = "z2" if name == "selection" else "z1", np.arange(len(DATA)) % 7 > 0
    samples = {
        "plain": (TABLE, WEIGHTS),
        "a gap that weighs nothing": (with_column(own, DATA[own].where(inside)), WEIGHTS * inside),
        "a gap": (with_column(own, DATA[own].where(inside)), WEIGHTS),
        "nothing excluded": (with_column(own, DATA["x1"] - DATA["x2"]), WEIGHTS),
        "noise": (
            DATA.assign(z1=TABLE[::-1, 3], z2=TABLE[::-1, 4])[COLUMNS].to_numpy(float),
            WEIGHTS,
        ),
    }
    stacked = map(np.array, zip(*samples.values(), strict=True))
    batch = guarded(jax.vmap(lambda *rows: whole(name, *rows)), *stacked)
    fits = {label: jax.tree.map(lambda a, j=j: a[j], batch) for j, label in enumerate(samples)}

    for label in ("plain", "a gap that weighs nothing"):
        fit, usual = fits[label], CASES[name].fit(DATA, weights=samples[label][1])
        assert fit.converged
        second = getattr(usual, SECOND.get(name, "selection_equation"))()
        for (params, covariance), table in ((fit[:2], usual.tidy()), (fit.second, second)):
            errors = table["std_error"].fillna(0)
            # The grids differ, as a traced bandwidth cannot choose one.
            assert (abs(params - table["estimate"]) <= 0.005 * errors + 1e-12).all()
            np.testing.assert_allclose(np.sqrt(covariance.diagonal()), errors, 0.005, 1e-12)
    for label, status in {
        "a gap": Status.BAD_INPUT,
        "nothing excluded": Status.NOT_IDENTIFIED,
    }.items():
        assert (fits[label].converged, fits[label].status) == (False, status), label
        assert np.isnan(fits[label].params).all()
        assert np.isnan(fits[label].second[0]).all()
    assert fits["noise"].doubts.weak_second
    assert not fits["plain"].doubts.weak_second


@pytest.mark.parametrize("name", ["control_function", "selection"])
def test_the_gradient_in_the_weights_runs_through_both_steps(name):
    direction, step = np.random.default_rng(4).normal(size=len(DATA)), 0.05
    gradient = guarded(jax.grad(lambda w, table: whole(name, table, w).params[1]), WEIGHTS, TABLE)
    ends = [
        CASES[name].fit(DATA, weights=WEIGHTS + s * direction).params.iloc[1] for s in (step, -step)
    ]
    assert gradient @ direction == pytest.approx(np.subtract(*ends) / (2 * step), rel=0.02)


def test_wrong_shapes_are_named():
    x, y = TABLE[:, :3], TABLE[:, 5]
    with pytest.raises(
        js.DataError, match=r"instruments has shape \(250,\).*instruments\[:, None\]"
    ):
        js.pure.control_function(x, y, endogenous=2, instruments=y)
    with pytest.raises(js.DataError, match="endogenous= must be the position of one of the 3"):
        js.pure.control_function(x, y, endogenous=3, instruments=x)
    with pytest.raises(js.DataError, match=r"selected has shape \(9,\)"):
        js.pure.selection(x, y, z=x, selected=y[:9])


@pytest.mark.parametrize("name", SECOND_INDEX)
def test_float32_gives_the_float64_fit(name):
    double, single = (CASES[name].fit(DATA, dtype=dtype) for dtype in ("float64", "float32"))
    assert single.converged
    assert (single.notes, single.params.dtype) == (double.notes, np.float64)
    assert 0 < (abs(single.params - double.params) / double.bse).max() < 0.05
    np.testing.assert_allclose(single.bse, double.bse, rtol=0.01)
