"""Wang and Zhou's iterative least squares."""

from typing import Any

import numpy as np

from jaxsemi._data.sample import build_sample
from jaxsemi._estimators.common import estimator
from jaxsemi._estimators.iterative import fit
from jaxsemi._estimators.iterative.core import Variant
from jaxsemi._estimators.iterative.task import Task, arrange, default_settings
from jaxsemi._results.iterative import IterativeResult
from jaxsemi._results.kernel_link import linear
from jaxsemi._runtime import on_one_device


@estimator
def wang_zhou(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    normalize: str | None = None,
    engine: str = "auto",
    kappa: float | None = None,
    start: Any = None,
    max_steps: int | None = None,
    cluster: Any = None,
    vcov: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
) -> IterativeResult:
    """Fit y = 1{index > error}, with the error independent of x and its distribution unknown.

    Each step estimates that distribution by isotonic regression, imputes the errors, and
    removes their regression on x. Arguments not listed are those of `sls`.

    Args:
        engine: "grid" (the default) bins the index, which makes the step continuous and
            linear in n. "exact" sorts it, as published, and may cycle.
        kappa: Added to F(1 - F) in the imputation; 0.001 by default.
        start: Coefficients to start from, instead of the linear probability model's.
        vcov: "bootstrap" (the default) or "none".
        draws: The number of bootstrap draws; by default 199, and fewer in large samples.
    """
    with on_one_device(dtype, device):
        sample = build_sample(
            formula, data, intercept=False, weights=weights, cluster=cluster, missing=missing
        )
        pivot, white = fit.check(
            sample, len(sample.names), normalize, kappa, max_steps, vcov, engine
        )
        nowhere = (np.zeros(sample.nobs), np.arange(2.0))
        layout, rows = arrange(
            sample.x,
            sample.names,
            sample.y,
            sample.weights,
            white.closeness,
            pivot,
            [],
            False,
            *nowhere,
        )
        variant = Variant("paper", engine == "exact", False)
        task = Task(variant, layout, rows, default_settings(variant, sample.nobs, kappa, max_steps))
        fields = fit.result_fields(
            sample, task, task.solve(1.0, fit.start_state(task, start, sample.names)), pivot, linear
        )
        result = IterativeResult(
            model="Wang-Zhou iterative least squares",
            _details={"Stopped": fields["stopped"]},
            **fields,
        )
        return fit.with_errors(result, vcov, draws, seed, progress)
