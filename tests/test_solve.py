import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import isotonic_regression, rosen

from jaxsemi._smoothing.isotonic import isotonic
from jaxsemi._solve.driver import Status, minimize, multi_start
from jaxsemi._solve.fixed_point import iterate
from jaxsemi._solve.lines import OFFSETS, _rough_order, sums_along


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_finds_the_bottom_of_rosenbrock(optimizer):
    found = minimize(
        valley, jnp.array([-1.2, 1.0, 0.5]), tolerance=1e-9, max_steps=500, optimizer=optimizer
    )
    assert found.status == Status.CONVERGED
    assert rosen(np.asarray(found.params)) < 1e-15


@pytest.mark.parametrize(
    ("loss", "steps", "status"),
    [
        (valley, 3, Status.MAX_STEPS),
        (lambda x: jnp.log(x).sum(), 50, Status.NOT_FINITE),
        (lambda x: jnp.abs(x - 0.123).sum(), 5000, Status.STALLED),
    ],
)
def test_failure_is_reported(loss, steps, status):
    assert minimize(loss, jnp.array([-1.2, 1.0]), tolerance=1e-9, max_steps=steps).status == status


def test_multi_start_puts_the_deeper_well_first():
    def solve(start):
        return minimize(
            lambda x: jnp.sum((x**2 - 1) ** 2 + 0.3 * x), start, tolerance=1e-8, max_steps=99
        ), None

    found = multi_start(solve, jnp.array([[1.1], [-1.1]]))[0]
    assert found.params[0, 0] < 0 < found.params[1, 0]


def test_a_cycle_is_detected_and_averaged():
    def step(x):
        following = x - jnp.where(x > 0.1, 1.0, -1.0)
        return following, jnp.abs(following - x).max()

    found = iterate(step, jnp.array([7.5]), tolerance=1e-9, max_steps=1000)
    assert (found.status, float(found.params[0]), float(found.value)) == (Status.CYCLE, 0, 0.5)
    assert found.steps < 40


batched_isotonic = jax.jit(jax.vmap(isotonic))
rows = st.lists(
    st.tuples(st.integers(0, 12), st.floats(-5, 5), st.sampled_from([0, 0.5, 1, 7])),
    min_size=1,
    max_size=30,
)


@given(rows, rows)
def test_isotonic_regression_equals_scipy(first, second):
    cases = np.array(
        [[(3, 0.0, 1.0), *case, *[(0, 9, 0)] * (30 - len(case))] for case in (first, second)], float
    )
    for (x, y, weights), fit in zip(
        cases.transpose(0, 2, 1),
        np.asarray(batched_isotonic(*cases.transpose(2, 0, 1))),
        strict=True,
    ):
        used = weights > 0
        tie = np.unique(x[used], return_inverse=True)[1]
        mass = np.bincount(tie, weights[used])
        expected = isotonic_regression(np.bincount(tie, (weights * y)[used]) / mass, weights=mass).x
        np.testing.assert_allclose(fit[used], expected[tie], atol=1e-10)
        assert (np.diff(fit[np.argsort(x)]) >= -1e-10).all()


def test_sums_along_a_line_are_those_of_each_point():
    rng = np.random.default_rng(0)
    z, values, (position, direction) = rng.normal(size=(99, 3)), rng.normal(size=99), np.eye(3)[:2]
    z[:9, 1] = 0  # rows that the line never moves
    points = position + OFFSETS[:, None] * direction / 8
    sums, changes = sums_along(z, values, position, direction / 8)
    np.testing.assert_allclose(sums, (points @ z.T > 0) @ values, atol=1e-12)
    np.testing.assert_allclose(changes[1:], np.diff(sums), atol=1e-12)


def test_the_rough_order_sorts_both_signs_and_infinity():
    values = np.append(np.random.default_rng(0).standard_cauchy(188), [np.inf, 0, np.inf, -1e-300])
    np.testing.assert_array_equal(_rough_order(values), np.argsort(values, kind="stable"))


def test_a_solve_whose_steps_run_out_near_the_tolerance_has_not_converged():
    def solve(tolerance):
        return minimize(valley, jnp.array([-1.2, 1.0]), tolerance=tolerance, max_steps=20)

    reached = float(solve(0.0).gradient_norm)
    assert solve(reached / 50).status == Status.MAX_STEPS


@pytest.mark.parametrize("shape", ["noisy", "rising", "falling at the end"])
def test_isotonic_regression_of_many_rows_takes_few_rounds(shape, monkeypatch):
    x, rounds = np.linspace(-3, 3, 5000), []
    noise = np.random.default_rng(0).normal(size=len(x))
    y = {"noisy": x + noise, "rising": np.exp(x), "falling at the end": x - 2000 * (x == 3)}[shape]

    def counted(running, step, state):
        while running(state):
            rounds.append(state := step(state))
        return state

    monkeypatch.setattr(jax.lax, "while_loop", counted)
    with jax.enable_x64(True):
        found = np.asarray(isotonic(*map(jax.numpy.asarray, (x, y, np.ones(len(x))))))
    np.testing.assert_allclose(found, isotonic_regression(y).x, atol=1e-6)
    assert len(rounds) <= 2 * np.log2(len(x))
