"""Horowitz's smoothed maximum score."""

from typing import Any

from jaxsemi._data.sample import build_sample
from jaxsemi._estimators.common import estimator
from jaxsemi._estimators.score.fit import DEFAULT_KERNEL, smoothed_result
from jaxsemi._estimators.score.problem import score_problem
from jaxsemi._results.score import ScoreResult
from jaxsemi._runtime import placed
from jaxsemi._solve.driver import Optimizer


@estimator
def smoothed_score(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    kernel: str = DEFAULT_KERNEL,
    cluster: Any = None,
    vcov: str = "auto",
    draws: int = 499,
    optimizer: Optimizer = None,
    n_starts: int = 8,
    max_steps: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
) -> ScoreResult:
    """Fit y = 1{index > error}, assuming only that the error's median given x is zero.

    Reference: Horowitz (1992). Arguments not listed are those of `sls`.

    Args:
        bandwidth: "auto", which is narrow enough for the bias to be negligible; "cv"; or a
            number in the units of the index.
        kernel: "gaussian4" or "triweight4" (order 4), "gaussian" or "triweight" (order 2).
        vcov: "hessian" (the sandwich, by default) or "bootstrap_t".
        draws: The number of draws for "bootstrap_t".
        seed: For the starting values and the draws.
    """
    with placed(dtype, device):
        sample = build_sample(
            formula, data, intercept=True, weights=weights, cluster=cluster, missing=missing
        )
        return smoothed_result(
            sample,
            score_problem(sample, normalize),
            bandwidth=bandwidth,
            kernel=kernel,
            vcov=vcov,
            draws=draws,
            optimizer=optimizer,
            n_starts=n_starts,
            max_steps=max_steps,
            seed=seed,
            progress=progress,
        )
