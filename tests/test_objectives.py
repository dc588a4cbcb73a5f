import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from samples import MROZ
from scipy import integrate, stats

import jaxsemi as js
from jaxsemi._smoothing.kernels import KERNELS

KERNEL_FORMULAS = {
    "gaussian": stats.norm.pdf,
    "gaussian4": lambda u: (3 - u**2) / 2 * stats.norm.pdf(u),
    "gaussian6": lambda u: (15 - 10 * u**2 + u**4) / 8 * stats.norm.pdf(u),
    "triweight": lambda u: np.maximum(1 - u**2 / 9, 0) ** 3,
    "triweight4": lambda u: (3 - 11 * u**2 / 9) * np.maximum(1 - u**2 / 9, 0) ** 3,
}
# data, formula, loss, and R np's coefficients, bandwidth and objective
NP_OPTIMA = [
    (
        "wage1",
        "lwage ~ educ + exper + tenure",
        "sls",
        [1, 0.0274847806136, 0.167878739903],
        0.154085109016,
        0.185092174076,
    ),
    (
        "mroz",
        MROZ,
        "sls",
        [1, 1.71226148608, -0.867726395522, -15.0765336463, -0.262404958278],
        1.08979926996,
        0.18120919072,
    ),
    (
        "mroz",
        MROZ,
        "klein_spady",
        [1, 1.42581852094, -0.914185208155, -14.8466551297, -0.111688272411],
        1.81015073691,
        0.538068561687,
    ),
]


@pytest.mark.parametrize(
    ("law", "peer"),
    [("probit", stats.norm), ("logit", stats.logistic), ("extreme_value", stats.gumbel_l)],
)
def test_the_interval_loss_equals_its_formula_far_into_the_tails(law, peer):
    lower, upper = np.array([[-np.inf, 0, 1, -60, 5], [0.5, 1, np.inf, -58, 6]])
    index, weights = np.linspace(-1, 1, 5), np.arange(1.0, 6)
    ends = (np.array([lower, upper]) - index) / 2
    chances = np.where(
        ends.sum(axis=0) < 0, np.diff(peer.cdf(ends), axis=0), -np.diff(peer.sf(ends), axis=0)
    )

    def loss(index):
        return js.objectives.intervals(index, lower, upper, 2.0, law=law, weights=weights)

    assert float(loss(index)) == pytest.approx(-np.average(np.log(chances[0]), weights=weights))
    with jax.enable_x64(True):
        assert np.isfinite(jax.jit(jax.vmap(jax.hessian(loss)))(index[None])).all()


def draw(seed, n=300):
    rng = np.random.default_rng(seed)
    index = rng.uniform(-2, 2, n)
    return index, (index + rng.normal(size=n) > 0).astype(float), rng.uniform(0.5, 2, n)


def numpy_fits(index, y, weights, bandwidth, kernel, degree):
    fits = []
    for i in range(len(y)):
        others = np.arange(len(y)) != i
        u = (index[others] - index[i]) / bandwidth
        near, basis = (
            weights[others] * KERNEL_FORMULAS[kernel](u),
            np.vander(u, degree + 1, increasing=True),
        )
        fits.append(np.linalg.solve((basis.T * near) @ basis, (basis.T * near) @ y[others])[0])
    return np.array(fits)


@pytest.mark.parametrize(("name", "formula", "loss", "beta", "bandwidth", "objective"), NP_OPTIMA)
def test_matches_r_np(name, formula, loss, beta, bandwidth, objective):
    data, (outcome, terms) = js.datasets.load(name), formula.split(" ~ ")
    index = data[terms.split(" + ")].to_numpy() @ beta
    found = getattr(js.objectives, loss)(index, data[outcome].to_numpy(), bandwidth, ridge=0)
    assert float(found) == pytest.approx(objective, abs=1e-6)


@pytest.mark.parametrize(
    ("kernel", "degree"), [*((k, 0) for k in KERNELS), ("gaussian", 1), ("triweight", 1)]
)
def test_textbook_formula_and_engines_agree(kernel, degree):
    index, y, weights = draw(0)
    options = {"weights": weights, "kernel": kernel, "smoother": ("constant", "linear")[degree]}
    expected = np.average(
        (y - numpy_fits(index, y, weights, 0.4, kernel, degree)) ** 2, weights=weights
    )
    assert float(js.objectives.sls(index, y, 0.4, ridge=0, **options)) == pytest.approx(
        expected, abs=1e-12
    )
    exact, grid = (
        float(js.objectives.sls(index, y, 0.4, engine=e, **options)) for e in ("exact", "grid")
    )
    assert grid == pytest.approx(exact, abs=1e-7)


@given(
    st.integers(0, 1000), st.sampled_from(["cauchy", "outlier", "ties", "plain"]), st.floats(-9, 1)
)
def test_grid_is_accurate_whatever_the_tails_and_bandwidth(seed, kind, log_bandwidth):
    index, y, weights = draw(seed)
    index = {
        "cauchy": np.random.default_rng(seed).standard_cauchy(len(y)),
        "outlier": np.append(index[1:], 1e6),
        "ties": np.round(index),
        "plain": index,
    }[kind]
    exact, grid = (
        js.objectives.klein_spady(index, y, np.exp(log_bandwidth), weights=weights, engine=e)
        for e in ("exact", "grid")
    )
    assert float(grid) == pytest.approx(float(exact), abs=1e-6)


def test_the_path_for_many_rows_is_as_accurate():
    index, y, _ = draw(1, 40_000)
    chosen = np.arange(len(y)) < 40
    found = js.objectives.sls(index, y, 0.05, trim=chosen, engine="grid", ridge=1e-3)
    near = stats.norm.pdf((index[:40, None] - index) / 0.05) * ~np.eye(40, len(y), dtype=bool)
    assert float(found) * len(y) == pytest.approx(
        np.sum((y[:40] - near @ y / near.sum(axis=1)) ** 2), rel=1e-7
    )


# A cubic spline's second derivative errs by the square of the spacing. That shows most where
# a local line is extrapolated into a sparse tail and then meets a logarithm.
@pytest.mark.parametrize(
    ("name", "smoother", "error"), [("sls", "constant", 1e-3), ("klein_spady", "linear", 5e-3)]
)
def test_derivatives_under_jit_and_vmap(name, smoother, error):
    x, (_, y, _) = np.random.default_rng(0).normal(40, 1, (300, 2)), draw(0)
    with jax.enable_x64(True):

        def loss(engine):
            return lambda p: getattr(js.objectives, name)(
                x @ p[:2], y, p[2], engine=engine, smoother=smoother
            )

        points = jnp.array([[1.0, -0.5, 0.4], [0.3, 1.0, 0.7]])
        exact, grid = (jax.jit(jax.vmap(jax.hessian(loss(e))))(points) for e in ("exact", "grid"))
        np.testing.assert_allclose(grid, exact, atol=error * np.abs(exact).max())
        differences = [
            (loss("exact")(points[0] + s) - loss("exact")(points[0] - s)) / 2e-6
            for s in 1e-6 * np.eye(3)
        ]
        np.testing.assert_allclose(jax.grad(loss("grid"))(points[0]), differences, rtol=2e-5)


def test_exact_backward_pass_has_linear_memory():
    def memory(n):
        gradient = jax.jit(
            jax.grad(lambda t: js.objectives.sls(t, jnp.ones(n), 0.3, engine="exact"))
        )
        return gradient.lower(jnp.zeros(n)).compile().memory_analysis().temp_size_in_bytes

    assert memory(16_000) < 16_000**2 * 4 / 50


def test_rows_of_weight_zero_are_absent():
    index, y, weights = draw(2)
    padded = js.objectives.sls(
        index, y, 0.3, weights=np.where(np.arange(300) < 200, weights, 0), engine="exact"
    )
    assert float(padded) == pytest.approx(
        float(js.objectives.sls(index[:200], y[:200], 0.3, weights=weights[:200], engine="exact"))
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_smoothed_score_integrates_the_kernel(kernel):
    index, y, weights = (a[:20] for a in draw(3))
    formula, low = KERNEL_FORMULAS[kernel], -3 if "triweight" in kernel else -10
    rising = [
        integrate.quad(formula, low, np.clip(t / 0.5, low, -low))[0] for t in index
    ] / np.float64(integrate.quad(formula, low, -low)[0])
    found = js.objectives.smoothed_score(index, y, 0.5, weights=weights, kernel=kernel)
    assert float(found) == pytest.approx(
        -np.average((2 * y - 1) * rising, weights=weights), abs=1e-9
    )


def test_bad_arguments_are_named():
    index, y, _ = draw(0)
    for options, message in [
        ({"y": y[1:]}, "shape"),
        ({"bandwidth": 0.0}, "positive"),
        ({"kernel": "box"}, "gaussian"),
        ({"kernel": "gaussian4", "smoother": "linear"}, "constant"),
        ({"index": np.zeros(60_000), "y": np.zeros(60_000), "engine": "exact"}, "engine='grid'"),
    ]:
        with pytest.raises(js.DataError, match=message):
            js.objectives.sls(**{"index": index, "y": y, "bandwidth": 0.3, **options})
