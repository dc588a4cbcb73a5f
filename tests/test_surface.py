"""Kernel sums over two indices, and their loss, against the sums as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import jaxsemi as js
from jaxsemi._smoothing import plane
from jaxsemi._smoothing.guides import regression

POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
AXIS = plane.Axis(-3.0, 3.0, 96)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def rows(n):
    rng = np.random.default_rng(n)
    return rng.uniform(-3, 3, (2, n)), rng.normal(size=(n, 2))


def on_grid(points, targets, columns, bandwidth):
    sums = plane.node_sums(AXIS, plane.spread(AXIS, points, columns), POWERS, bandwidth)
    return plane.read(AXIS, jnp.concatenate(sums), targets)


def as_written(points, targets, columns, bandwidth):
    first, second = (points[:, None] - targets[:, :, None]) / bandwidth
    kernel = jnp.exp(-(first**2 + second**2) / 2)
    return jnp.concatenate([((kernel * first**p * second**q) @ columns).T for p, q in POWERS])


def assert_close(found, expected, share):
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize("n", [200, 9000])  # in one piece, and in blocks with padding
def test_sums_match_for_each_bandwidth_of_a_batch(n):
    points, columns = rows(n)
    targets, bandwidths = np.hstack([points[:, :50], [[-3, 3], [3, 3]]]), np.array([0.4, 0.9])
    grid, exact = (jax.jit(jax.vmap(f, (None, None, None, 0))) for f in (on_grid, as_written))
    expected = exact(points, targets, columns, bandwidths)
    assert_close(grid(points, targets, columns, bandwidths), expected, 1e-4)
    everywhere = jax.jit(on_grid)(points, points, columns, 0.4)
    assert_close(everywhere[:, -50:], as_written(points, points[:, -50:], columns, 0.4), 1e-4)


def test_first_and_second_derivatives_match():
    points, columns = rows(200)

    def derivatives(sums):
        def total(shape):
            moved = 0.8 * points + shape[:2, None] * jnp.sin(points[::-1])
            return jnp.sum(sums(moved, moved, columns, shape[2]) ** 2)

        at = np.array([0.1, -0.2, 0.6])
        return jax.jit(lambda at: (jax.grad(total)(at), jax.hessian(total)(at)))(at)

    for found, expected in zip(derivatives(on_grid), derivatives(as_written), strict=True):
        assert_close(found, expected, 1e-3)


def test_the_guide_is_the_ridge_logit_and_has_its_derivatives():
    rng = np.random.default_rng(0)
    terms, weights, penalties = rng.normal(size=(3, 200)), rng.random(200), np.array([0, 1.0, 5])
    y = 1.0 * (rng.random(200) < expit(terms[0] - terms[1]))

    def by_scipy(stretch):
        def loss(beta):
            index = beta @ (terms + stretch * terms**2)
            return weights @ (np.logaddexp(0, index) - y * index) + penalties @ beta**2 / 2

        return minimize(loss, np.zeros(3), method="BFGS", jac="3-point", tol=1e-9).x

    def ours(stretch):
        return regression(True, terms + stretch * terms**2, y, weights, penalties)

    value, slope = jax.jit(lambda s: jax.jvp(ours, (s,), (1.0,)))(0.0)
    np.testing.assert_allclose(value, by_scipy(0), atol=1e-6)
    np.testing.assert_allclose(slope, (by_scipy(1e-3) - by_scipy(-1e-3)) / 2e-3, atol=1e-3)


def loss_as_written(indices, y, weights, bandwidth):
    weights = weights / weights.mean()
    u = indices - np.average(indices, axis=1, weights=weights)[:, None]
    u /= np.sqrt(np.average(u**2, axis=1, weights=weights))[:, None]
    a, b = t = u / np.sqrt(1 + (u / 3.5) ** 2)
    terms = np.array([1 + 0 * a, *u, a * a, a * b, b * b, a**3, a * a * b, a * b * b, b**3])
    gram = (terms * weights) @ terms.T + np.diag([0, 1e-3, 1e-3, 1, 1, 1, 5, 5, 5, 5])
    left = y - np.linalg.solve(gram, terms @ (weights * y)) @ terms
    errors = []
    for row, own in enumerate(t.T):
        local = np.vstack([np.ones(len(y)), (t - own[:, None]) / bandwidth])
        near = local * weights * np.exp(-(local[1:] ** 2).sum(axis=0) / 2)
        height = np.linalg.solve(near @ local.T + np.diag([2, 3, 3]), near @ left)[0]
        errors.append(left[row] - height)
    return np.average(np.square(errors), weights=weights) / 2


def test_the_loss_is_that_of_local_planes_about_a_guide():
    rng = np.random.default_rng(0)
    indices, weights = rng.standard_t(4, (2, 300)) * [[1], [50]] + 7, rng.uniform(0.5, 2, 300)
    y = np.sin(2 * indices[0]) + 0.3 * rng.normal(size=300)

    def loss(bandwidth):
        return js.objectives.double_index(*indices, y, bandwidth, weights=weights, nodes=128)

    expected = [loss_as_written(indices, y, weights, h) for h in (0.35, 0.8)]
    found = jax.vmap(loss)(np.array([0.35, 0.8, 0.01]))
    np.testing.assert_allclose(found[:2], expected, rtol=1e-4)
    assert np.isnan(found[2])
    with pytest.raises(js.DataError, match="too small for 128 nodes"):
        loss(0.01)


def test_the_binary_loss_has_a_hessian_that_differences_confirm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 200))
    y = x[0] + x[1] > np.exp(x[2] / 2) * rng.normal(size=200)

    def loss(b):
        return js.objectives.double_index(x[0] + b * x[1], x[2], y, 0.7, binary=True, nodes=32)

    both = jax.jit(lambda b: jax.jvp(jax.grad(loss), (b,), (1.0,)))
    difference = float(both(0.9001)[0] - both(0.8999)[0]) / 2e-4
    assert float(both(0.9)[1]) == pytest.approx(difference, rel=1e-4)
