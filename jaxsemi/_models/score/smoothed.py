"""Horowitz's smoothed maximum score."""

from dataclasses import dataclass, replace
from typing import Self, Unpack

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._errors import require_count
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.inference import Inference
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import (
    Options,
    check_bandwidth,
    choose_vcov,
    estimate,
    report_convergence,
    warn_of_rounding,
)
from jaxsemi._models.score.bounds import find_bounds
from jaxsemi._models.score.problem import (
    require_both_sides,
    review_normalization,
    review_rows_near_threshold,
    score_problem,
)
from jaxsemi._models.score.result import ScoreResult
from jaxsemi._report.result import Result, resampling_plan
from jaxsemi._runtime import single_precision, total
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._solve.driver import Optimizer, check_optimizer
from jaxsemi._types import Data
from jaxsemi.pure._score.problem import ScoreProblem
from jaxsemi.pure._score.smooth_fit import DEFAULT_KERNEL, fit_smooth


@dataclass(frozen=True, kw_only=True)
class SmoothedOptions(Options):
    intercept = True
    normalize: str | None = None
    bandwidth: float | str
    kernel: str = DEFAULT_KERNEL
    draws: int
    n_starts: int = 8
    resample_later: bool = False

    def fit(self, sample: Sample) -> ScoreResult:
        return self.solve(sample, score_problem(sample, self.normalize))

    def for_refits(self, result: Result) -> Self:
        return replace(super().for_refits(result), resample_later=True)

    def solve(self, sample: Sample, problem: ScoreProblem) -> ScoreResult:
        bandwidth = check_bandwidth(self.bandwidth, ("auto", "cv"))
        kinds = ["bootstrap_t"] if problem.first_stage else ["hessian", "bootstrap_t"]
        vcov = choose_vcov("bootstrap_t" if self.vcov == "bootstrap" else self.vcov, kinds, sample)
        require_count("n_starts", self.n_starts, 1)
        solver = self.optimizer, check_optimizer(self.optimizer, self.max_steps)
        smooth = fit_smooth(
            problem, get_kernel(self.kernel), bandwidth, self.n_starts, self.seed, *solver
        )
        require_both_sides(problem, smooth.coords, sample.outcome)
        rows = smooth.linearized[0]
        influence = Influence(rows, problem.jacobian(smooth.coords))
        in_coords = sample.sampling.covariance(rows)
        if single_precision():
            step = total(rows.sum(axis=0))
            warn_of_rounding(float(np.sqrt(step @ np.linalg.pinv(in_coords, 1e-10) @ step)))
        review_normalization(problem, smooth.coords, in_coords)
        found = problem.estimate(sample.names, smooth.coords, smooth, influence)
        found = replace(found, profiles=find_bounds(smooth, found, self.seed))
        inference = Inference.of(sample.sampling, found, "Hessian sandwich")
        if vcov == "hessian":
            self.unused("without vcov='bootstrap_t'", "draws")
            if found.profiles is None and not self.resample_later:
                review_rows_near_threshold(smooth)
        elif not self.resample_later:
            inference = inference.resampled(
                resampling_plan(sample, self.draws, self.seed, self.progress)
            )
        automatic = isinstance(bandwidth, str)
        width = (
            smooth.bandwidth / abs(problem.lead @ smooth.coords) if automatic else float(bandwidth)
        )
        how = f"{width:.4g}, {self.kernel} kernel" + (f" ({bandwidth})" if automatic else "")
        return ScoreResult(
            model="Smoothed maximum score",
            converged=report_convergence(smooth.solution),
            objective=float(smooth.solution.value),
            bandwidth=float(width),
            score=problem.share_correct(smooth.coords),
            _sample=sample,
            _inference=inference,
            _details={"Bandwidth": how},
        )


@with_shared_keywords
def smoothed_score(
    formula: str,
    data: Data,
    *,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    kernel: str = DEFAULT_KERNEL,
    vcov: str = "auto",
    draws: int = 499,
    optimizer: Optimizer = None,
    n_starts: int = 8,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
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
    options = SmoothedOptions(
        normalize=normalize,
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
    return estimate(smoothed_score, options, formula, data, **shared)
