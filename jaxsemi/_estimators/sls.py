"""Ichimura's semiparametric least squares."""

from typing import Any

import numpy as np

from jaxsemi._data.sample import build_sample
from jaxsemi._data.trimming import trim_by_row
from jaxsemi._estimators.common import estimator, start_vector
from jaxsemi._estimators.single_index.fit import Options, fit_single_index
from jaxsemi._estimators.single_index.index import IndexFunction
from jaxsemi._estimators.single_index.task import Criterion
from jaxsemi._results.single_index import SingleIndexResult
from jaxsemi._runtime import placed
from jaxsemi._smoothing.local import DEFAULT_RIDGE
from jaxsemi._solve.driver import Optimizer
from jaxsemi._user_functions import RowFunction
from jaxsemi.objectives._single_index import squared_error


def _curvature(fit: np.ndarray, _floor: float) -> np.ndarray:
    return np.full_like(fit, 2.0)


LEAST_SQUARES = Criterion("Semiparametric least squares", squared_error, _curvature, 1.28)


@estimator
def sls(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    trim: Any = "auto",
    index: IndexFunction | None = None,
    start: Any = None,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    kernel: str = "gaussian",
    smoother: str | None = None,
    ridge: float = DEFAULT_RIDGE,
    cluster: Any = None,
    vcov: str = "auto",
    engine: str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = 4,
    max_steps: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
) -> SingleIndexResult:
    """Fit E[y | x] = g(index) with g unknown, by least squares (Ichimura, 1993).

    Args:
        formula: Such as "y ~ x1 + x2". The first term's coefficient is fixed at +1 or -1.
        data: A pandas or polars frame, or a dict of arrays.
        weights: A column or array, used in the sum of squares and in the kernel regression,
            or "efficient" for two-step weighting by the inverse of the estimated variance.
        trim: "auto" gives less weight to far-out and isolated rows. None trims nothing. A
            share cuts that much from each tail of each continuous regressor. A boolean
            column or array marks the rows to keep.
        index: A JAX function `index(params, x)` of a parameter vector and the matrix of
            regressors, for a nonlinear index. It needs `start`.
        start: Starting values as a list, or a dict by name.
        normalize: The column whose coefficient is fixed, instead of the first.
        bandwidth: "auto", "cv", or a number in the units of the index.
        kernel: "gaussian", "triweight", "gaussian4", "gaussian6" or "triweight4".
        smoother: "linear" or "constant". The default is linear for second-order kernels.
        ridge: A row with fewer neighbours than about this is fitted by the mean of y.
        cluster: A column or array of groups, for cluster-robust errors.
        vcov: "gauss_newton" (the default) or "hessian"; both are sandwiches.
        engine: "auto", "exact" or "grid".
        optimizer: Any optax optimiser, instead of L-BFGS.
        n_starts: How many starting values to try.
        max_steps: The most evaluations of the objective from each.
        seed: For starting values beyond the fourth, and those of cross-validation.
        missing: "drop" incomplete rows with a warning, or "raise".
        dtype: "float64" or "float32".
        device: "cpu", "gpu", a `jax.Device`, or a `jax.sharding.Mesh` to shard rows over.
        progress: Whether slow work may show a bar on a terminal.
    """
    efficient = isinstance(weights, str) and weights == "efficient"
    with placed(dtype, device):
        sample = build_sample(
            formula,
            data,
            intercept=False,
            binary=False,
            weights=None if efficient else weights,
            cluster=cluster,
            missing=missing,
            extras={"trim": trim_by_row(trim)},
        )
        if index is not None:
            index = RowFunction("index", index, start_vector(start, None), sample.x)
        options = Options(
            normalize, bandwidth, kernel, smoother, ridge, trim, vcov, engine, optimizer, start,
            n_starts, max_steps, seed, progress, index, efficient,
        )  # fmt: skip
        return fit_single_index(LEAST_SQUARES, sample, options)
