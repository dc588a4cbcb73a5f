"""The whole fits of `jaxsemi.pure` under each transformation, and against finite differences.

Every gap is the length of a difference over the length of what it is compared with. JAX's guard
against implicit transfers is on.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import generator, options, show

import jaxsemi as js

FITS = ("probit", "logit", "klein_spady", "sls", "smoothed_score")
ROWS, SLOPES, STEP = 1000, np.array([1, -1, 0.5, 0.25, -0.5]), 1e-3
COLUMNS = ["x1", "x2", "x3", "x4", "x5"]
BANDWIDTHS = np.array([0.6, 0.9])


def sample(name, number):
    """Regressors, outcomes and weights, and a direction in which to move the weights."""
    rng = generator("pure", number)
    x = rng.normal(size=(ROWS, len(SLOPES)))
    latent = x @ SLOPES + rng.logistic(size=ROWS)
    y = np.tanh(latent / 3) if name == "sls" and number % 2 else (latent > 0) * 1.0
    return x, y, rng.uniform(0.5, 1.5, ROWS), rng.normal(size=ROWS)


def gap(found, expected):
    return float(np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected))


def guarded(function, *arrays):
    arrays = jax.device_put(arrays)
    with jax.transfer_guard("disallow"):
        found = function(*arrays)
    return jax.device_get(found)


def against_formula(name, fit, x, y, **settings):
    data = pd.DataFrame(x, columns=COLUMNS).assign(y=y)
    usual = getattr(js, name)("y ~ " + " + ".join(COLUMNS), data, **settings)
    return max(gap(fit.params, usual.params), gap(fit.covariance, usual.cov_params()))


def member(fits, place):
    return jax.tree.map(lambda leaf: leaf[place], fits)


def transformations(name):
    """Gaps from the formula function's estimates or covariance, whichever is larger."""
    fit, check = getattr(js.pure, name), partial(against_formula, name)
    xs, ys, ws, _ = map(np.array, zip(*(sample(name, j) for j in range(3)), strict=True))
    (x, y), jitted, started = (xs[0], ys[0]), jax.jit(fit), time.perf_counter()
    found = guarded(jitted, x, y)
    row = {"fit": name, "first call s": time.perf_counter() - started}
    gaps = {"jit": check(found, x, y)}

    xs[2, 7, 1] = np.nan
    batch = guarded(jax.jit(jax.vmap(fit)), xs, ys)
    gaps["samples"] = max(check(member(batch, j), xs[j], ys[j]) for j in range(2))
    row["converged, the last with a NaN"] = str(batch.converged.tolist())
    batch = guarded(jax.jit(jax.vmap(lambda w: fit(x, y, weights=w))), ws)
    gaps["weights"] = max(check(member(batch, j), x, y, weights=ws[j]) for j in range(3))
    if found.bandwidth is not None:
        batch = guarded(jax.jit(jax.vmap(lambda h: fit(x, y, bandwidth=h))), BANDWIDTHS)
        each = (check(member(batch, j), x, y, bandwidth=h) for j, h in enumerate(BANDWIDTHS))
        gaps["bandwidths"] = max(each)
    exported = jax.export.export(jitted, platforms=["cuda"])(x, y)
    row["host calls in CUDA's program"] = exported.mlir_module().count("callback")
    labels = "jit", "samples", "weights", "bandwidths"
    return row | {label: f"{gaps[label]:.0e}" if label in gaps else "" for label in labels}


def derivatives(name, samples):
    """In the weights, with the bandwidth chosen afresh, and in a given bandwidth."""
    fit = getattr(js.pure, name)

    def in_weights(step, x, y, weights, direction):
        return fit(x, y, weights=weights * jnp.exp(step * direction)).params

    def in_bandwidth(step, x, y, *_):
        return fit(x, y, bandwidth=BANDWIDTHS[0] * jnp.exp(step)).params

    def last(function, *arguments):
        return function(*arguments)[-1]

    for moved in (in_weights, in_bandwidth)[: 1 if name in FITS[:2] else 2]:
        value, forward, gaps = jax.jit(moved), jax.jit(jax.jacfwd(moved)), []
        for rows in (sample(name, number) for number in range(samples)):
            slopes = guarded(forward, 0.0, *rows)
            gaps.append(gap(slopes, (value(STEP, *rows) - value(-STEP, *rows)) / (2 * STEP)))
        reverse = guarded(jax.jit(jax.grad(partial(last, moved))), 0.0, *rows)
        yield {
            "fit": name,
            "derivative": moved.__name__.replace("_", " the "),
            "median gap": f"{np.median(gaps):.0e}",
            "largest": f"{np.max(gaps):.0e}",
            "over 1e-3": int(np.sum(~(np.array(gaps) <= 1e-3))),
            "grad from jacfwd": f"{gap(reverse, slopes[-1]):.0e}",
        }


if __name__ == "__main__":
    args = options(
        __doc__, samples=40, parts=("transformations", "derivatives"), fits="names, with commas"
    )
    names = (args.fits.split(",") if args.fits else FITS)[: 1 if args.quick else None]
    with jax.enable_x64(True):
        if "transformations" in args.only:
            show("Transformations", map(transformations, names))
        if "derivatives" in args.only:
            show("Derivatives", (row for name in names for row in derivatives(name, args.samples)))
