"""Klein and Spady's semiparametric maximum likelihood."""

from typing import Any

import numpy as np

from jaxsemi._data.sample import build_sample
from jaxsemi._data.trimming import trim_by_row
from jaxsemi._estimators.common import estimator
from jaxsemi._estimators.single_index.fit import Options, fit_single_index
from jaxsemi._estimators.single_index.task import Criterion
from jaxsemi._results.single_index import SingleIndexResult
from jaxsemi._runtime import placed
from jaxsemi._smoothing.local import DEFAULT_RIDGE
from jaxsemi._solve.driver import Optimizer
from jaxsemi.objectives._single_index import bernoulli_loss


def _curvature(fit: np.ndarray, floor: float) -> np.ndarray:
    floor = max(floor, 1e-12)
    probability = np.clip(fit, floor, 1 - floor)
    return 1 / (probability * (1 - probability))


LIKELIHOOD = Criterion("Klein-Spady", bernoulli_loss, _curvature, 1.55)


@estimator
def klein_spady(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    trim: Any = "auto",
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
    """Fit P(y = 1 | x) = g(index) with g unknown, by likelihood (Klein and Spady, 1993).

    The outcome has two levels. The arguments are those of `sls`.
    """
    options = Options(
        normalize, bandwidth, kernel, smoother, ridge, trim, vcov, engine, optimizer, start,
        n_starts, max_steps, seed, progress,
    )  # fmt: skip
    with placed(dtype, device):
        sample = build_sample(
            formula,
            data,
            intercept=False,
            weights=weights,
            cluster=cluster,
            missing=missing,
            extras={"trim": trim_by_row(trim)},
        )
        return fit_single_index(LIKELIHOOD, sample, options)
