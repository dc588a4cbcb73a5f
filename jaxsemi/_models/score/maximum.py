"""Manski's maximum score."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, Unpack

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._errors import (
    ConvergenceWarning,
    DataError,
    IdentificationWarning,
    quoted,
    require_choice,
    require_count,
    require_positive,
    warn,
)
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.resampling import Plan
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import Options, estimate, warn_if_unclustered
from jaxsemi._models.score import search
from jaxsemi._models.score.cube_root import CubeRoot, check_method
from jaxsemi._models.score.problem import require_both_sides, score_problem
from jaxsemi._models.score.result import ScoreResult
from jaxsemi._models.score.search import Box
from jaxsemi._report.result import Result
from jaxsemi._runtime import on_one_device
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._solve.mixed_integer import certify
from jaxsemi._types import Data
from jaxsemi.pure._score.problem import ScoreProblem
from jaxsemi.pure._score.smooth_fit import DEFAULT_KERNEL, SmoothFit, fit_smooth

MAX_MIXED_INTEGER_ROWS = 5_000


def _warn_of_bounds(sample: Sample, refits: CubeRoot, found: search.Maximum, box: Box) -> None:
    """Warn if a coefficient could move to its bound at no cost in score, or gain beyond it."""
    problem = refits.problem
    params, touching = problem.params(found.coords), []
    best = problem.share_correct(found.coords)
    for j, name in enumerate(sample.names):
        for limit in (box.low[j], box.high[j]):
            if np.isfinite(limit):
                moved = np.linalg.solve(
                    problem.design.basis, np.where(np.arange(len(params)) == j, limit, params)
                )
                close = abs(limit - params[j]) < 0.02 * min(
                    box.high[j] - box.low[j], 1 + abs(limit)
                )
                touching += [name] if close or problem.share_correct(moved) >= best else []
    if np.isfinite([box.low, box.high]).any():
        # The score is rough, so its best point can lie well inside a bound that binds.
        unlimited = Box.parse(None, sample.names, problem.pivot)
        rival = (
            search.by_sorting(problem, sample.x, unlimited).coords
            if len(params) == 2
            else refits.smooth.coords
        )
        if problem.share_correct(rival) > best:
            beyond = box.excludes(problem.params(rival))
            touching += [
                name for name, outside in zip(sample.names, beyond, strict=True) if outside
            ]
    if touching:
        warn(
            f"The optimum lies on the bound of {quoted(dict.fromkeys(touching))}, or beyond it, "
            "so the bound and not the data decides it. Widen bounds=.",
            IdentificationWarning,
        )
    if found.unbounded:
        warn(
            "The score is as high for arbitrarily large values of the free coefficient, so the "
            "value reported is only a lower limit on its size. Normalise another term.",
            IdentificationWarning,
        )


class _Searched(NamedTuple):
    found: search.Maximum
    gap: float | None  # a bound on the share of rows that it misses
    how: str
    pilot: SmoothFit | None = None


@dataclass(frozen=True, kw_only=True)
class MaximumOptions(Options):
    intercept = True
    placement = staticmethod(on_one_device)
    normalize: str | None
    method: str
    bounds: Any
    time_limit: float
    effort: float
    draws: int

    def fit(self, sample: Sample) -> ScoreResult:
        return self.solve(sample, score_problem(sample, self.normalize))

    def for_refits(self, result: Result) -> Self:
        return replace(super().for_refits(result), vcov="none")

    def _maximize(self, sample: Sample, problem: ScoreProblem, box: Box) -> _Searched:
        sortable = len(sample.names) == 2 and self.method != "search"
        if sortable:
            self.unused("with one free coefficient, which sorting finds", "effort", "time_limit")
            return _Searched(search.by_sorting(problem, sample.x, box), 0.0, "sorting")
        if self.method == "exact" and len(sample.y) > MAX_MIXED_INTEGER_ROWS:
            raise DataError(
                f"method='exact' is limited to {MAX_MIXED_INTEGER_ROWS:,} rows, and seldom "
                f"finishes beyond a few hundred; the data have {len(sample.y):,}. Use 'search'."
            )
        pilot = fit_smooth(problem, get_kernel(DEFAULT_KERNEL), seed=self.seed)
        moves = search.step_shape(pilot)
        found = search.by_search(
            problem, pilot.rivals, moves, box, self.effort, self.seed, self.progress
        )
        if self.method != "exact":
            self.unused("without method='exact'", "time_limit")
            return _Searched(found, None, "search", pilot)
        cones, gains = box.cones(problem), problem.weights[problem.weights > 0]
        best, gap = certify(
            search.signed_rows(problem), gains, cones, found.coords, self.time_limit
        )
        cone = next(cone for cone in cones if not len(cone) or cone[0] @ best > 0)
        found = search.Maximum(search.centered(problem, best, cone))
        return _Searched(found, gap / gains.sum(), "mixed-integer programming", pilot)

    def _with_intervals(self, inference: Inference, method: str) -> Inference:
        require_count("draws", self.draws, 2)
        try:
            return inference.resampled(Plan(self.draws, self.seed, self.progress, method))
        except DataError as error:  # the estimate stands without its intervals
            warn(str(error), IdentificationWarning)
            return inference

    def solve(self, sample: Sample, problem: ScoreProblem) -> ScoreResult:
        require_choice("method", self.method, ("auto", "search", "exact"))
        require_positive("time_limit", self.time_limit)
        require_positive("effort", self.effort)
        vcov = "subsampling" if self.vcov in ("auto", "cluster") else self.vcov
        vcov = vcov if vcov == "none" else check_method("vcov", vcov)
        warn_if_unclustered(self.vcov, sample)
        box = Box.parse(self.bounds, sample.names, problem.pivot)
        found, gap, how, pilot = self._maximize(sample, problem, box)
        require_both_sides(problem, found.coords, sample.outcome)
        refits = CubeRoot(problem, self.seed, found.coords, box, pilot)
        _warn_of_bounds(sample, refits, found, box)
        if gap:
            warn(
                f"The time limit came before the proof: the maximum may be up to {gap:.2%} of "
                "the rows higher. Raise time_limit, or narrow bounds=.",
                ConvergenceWarning,
            )
        inference = Inference.of(
            sample.sampling, problem.estimate(sample.names, found.coords, refits)
        )
        if vcov == "none":
            self.unused("with vcov='none'", "draws")
        status = "certified" if gap == 0 else "not certified" + (f", gap {gap:.2%}" if gap else "")
        return ScoreResult(
            model="Maximum score",
            converged=not gap,
            objective=float(
                -problem.signed_weights
                @ (problem.design.z @ found.coords > 0)
                / problem.weights.sum()
            ),
            score=problem.share_correct(found.coords),
            certified=gap == 0,
            gap=gap,
            _sample=sample,
            _inference=inference if vcov == "none" else self._with_intervals(inference, vcov),
            _details={"Optimum": f"by {how}, {status}"},
        )


@with_shared_keywords
def max_score(
    formula: str,
    data: Data,
    *,
    method: str = "auto",
    normalize: str | None = None,
    bounds: Any = None,
    time_limit: float = 60.0,
    effort: float = 1.0,
    vcov: str = "auto",
    draws: int = 199,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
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
    options = MaximumOptions(
        method=method,
        normalize=normalize,
        bounds=bounds,
        time_limit=time_limit,
        effort=effort,
        vcov=vcov,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    return estimate(max_score, options, formula, data, **shared)
