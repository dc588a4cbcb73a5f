"""Manski's maximum score."""

from typing import Any

from jaxsemi._data.sample import build_sample
from jaxsemi._estimators.common import estimator
from jaxsemi._estimators.score.fit import maximum_result
from jaxsemi._estimators.score.problem import score_problem
from jaxsemi._results.score import ScoreResult
from jaxsemi._runtime import on_one_device


@estimator
def max_score(
    formula: str,
    data: Any,
    *,
    method: str = "auto",
    weights: Any = None,
    normalize: str | None = None,
    bounds: Any = None,
    time_limit: float = 60.0,
    effort: float = 1.0,
    cluster: Any = None,
    vcov: str = "auto",
    draws: int = 199,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
) -> ScoreResult:
    """Find the index whose sign classifies the most rows correctly (Manski, 1975).

    Arguments not listed are those of `sls`.

    Args:
        method: "auto" is exact for one free coefficient and "search" otherwise. "exact"
            follows the search with mixed-integer programming, to prove or improve it.
        bounds: A pair (low, high) for every free coefficient, or a dict of pairs by name.
        time_limit: Seconds allowed to the mixed-integer program.
        effort: Multiplies the length of the search.
        vcov: "subsampling" (the default), "reshaped" (the reshaped bootstrap), or "none".
        draws: The number of resamples.
        seed: For the search and the draws.
        dtype: Only "float64": the score depends on the sign of numbers near zero.
    """
    with on_one_device(dtype, device):
        sample = build_sample(
            formula, data, intercept=True, weights=weights, cluster=cluster, missing=missing
        )
        return maximum_result(
            sample,
            score_problem(sample, normalize),
            method=method,
            bounds=bounds,
            time_limit=time_limit,
            effort=effort,
            vcov=vcov,
            draws=draws,
            seed=seed,
            progress=progress,
        )
