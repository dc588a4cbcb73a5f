"""From a score problem to its result, by the smoothed score or by the score itself."""

from dataclasses import dataclass, replace
from typing import Any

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
from jaxsemi._estimators.common import (
    check_bandwidth,
    check_optimizer,
    choose_vcov,
    report_convergence,
    warn_of_rounding,
)
from jaxsemi._estimators.score import search
from jaxsemi._estimators.score.cube_root import METHODS, CubeRoot, check_method
from jaxsemi._estimators.score.problem import ScoreProblem
from jaxsemi._estimators.score.smooth import Pilot, SmoothFit, fit_smooth
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.resampling import row_units
from jaxsemi._inference.sandwich import sandwich
from jaxsemi._results.score import ScoreResult
from jaxsemi._runtime import single_precision, total
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._solve.driver import Optimizer
from jaxsemi._solve.mixed_integer import certify

DEFAULT_KERNEL = "gaussian4"
MAX_MIXED_INTEGER_ROWS = 5_000


@dataclass(frozen=True)
class _SmoothRefits:
    smooth: SmoothFit
    covariance: np.ndarray  # the sandwich

    def path(self, bandwidths: np.ndarray, progress: bool) -> list[np.ndarray]:
        return self.smooth.path(bandwidths, progress)

    def uncertainty(
        self, method: str | None, units: np.ndarray, draws: int, seed: int, progress: bool
    ) -> Uncertainty:
        require_choice("method", method or "bootstrap_t", ("bootstrap_t",))
        error = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        found = self.smooth.bootstrap_t(units, error, draws, seed, progress)
        return Uncertainty.from_errors(*found, "bootstrap-t", "symmetric")


@dataclass(frozen=True)
class _CubeRootRefits:
    cube_root: CubeRoot

    def uncertainty(
        self, method: str | None, units: np.ndarray, draws: int, seed: int, progress: bool
    ) -> Uncertainty:
        method = check_method("method", method)
        errors, failed = self.cube_root.errors(method, units, draws, seed, progress)
        problem, coords = self.cube_root.smooth.problem, self.cube_root.coords
        problem.review(coords, errors.T @ errors / len(errors))
        return Uncertainty.from_errors(
            errors @ problem.jacobian(coords).T, failed, METHODS[method], "symmetric"
        )


def _shared_fields(sample: Sample, problem: ScoreProblem, coords: np.ndarray) -> dict[str, Any]:
    params = problem.params(coords)
    params[problem.pivot] = np.sign(params[problem.pivot])
    named = {
        "_sample": sample,
        "_names": sample.names,
        "_estimate": params,
        "_pivot": problem.pivot,
    }
    return {**named, "score": problem.share_correct(coords)}


def smoothed_result(
    sample: Sample,
    problem: ScoreProblem,
    *,
    bandwidth: Any,
    vcov: str,
    draws: int,
    seed: int,
    progress: bool,
    kernel: str = DEFAULT_KERNEL,
    optimizer: Optimizer = None,
    n_starts: int = 8,
    max_steps: int | None = None,
) -> ScoreResult:
    bandwidth = check_bandwidth(bandwidth, ("auto", "cv"))
    kinds = ["bootstrap_t"] if problem.regenerate else ["hessian", "bootstrap_t"]
    vcov = choose_vcov("bootstrap_t" if vcov == "bootstrap" else vcov, kinds, sample)
    require_count("n_starts", n_starts, 1)
    require_count("seed", seed, 0)
    steps = check_optimizer(optimizer, max_steps)
    smooth = fit_smooth(problem, get_kernel(kernel), bandwidth, n_starts, seed, optimizer, steps)
    problem.require_both_sides(smooth.coords, sample.outcome)
    influence = smooth.linearize()[0]
    in_coords, jacobian = sandwich(influence, sample.clusters), problem.jacobian(smooth.coords)
    if single_precision():
        step = total(influence.sum(axis=0))
        warn_of_rounding(float(np.sqrt(step @ np.linalg.pinv(in_coords, 1e-10) @ step)))
    problem.review(smooth.coords, in_coords)
    refits = _SmoothRefits(smooth, jacobian @ in_coords @ jacobian.T)
    label = sample.errors_label("Hessian sandwich")
    uncertainty = Uncertainty(refits.covariance, label)
    if vcov == "bootstrap_t":
        sample.require_all_rows("Resampling")
        uncertainty = refits.uncertainty(
            vcov, row_units(sample.clusters, len(sample.y)), draws, seed, progress
        )
    automatic = isinstance(bandwidth, str)
    width = smooth.bandwidth / abs(problem.lead @ smooth.coords) if automatic else float(bandwidth)
    return ScoreResult(
        model="Smoothed maximum score",
        converged=report_convergence(smooth.solution),
        objective=float(smooth.solution.value),
        bandwidth=width,
        _uncertainty=uncertainty,
        _refits=refits,
        _details={
            "Bandwidth": f"{width:.4g}, {kernel} kernel" + (f" ({bandwidth})" if automatic else "")
        },
        **_shared_fields(sample, problem, smooth.coords),
    )


def _warn_of_bounds(sample: Sample, pilot: Pilot, found: search.Maximum, box: search.Box) -> None:
    """Warn if a coefficient could move to its bound at no cost in score, or gain beyond it."""
    problem = pilot.problem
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
        unlimited = search.Box.parse(None, sample.names, problem.pivot)
        rival = (
            search.by_sorting(problem, sample.x, unlimited).coords
            if len(params) == 2
            else pilot.fit.coords
        )
        if problem.share_correct(rival) > best:
            beyond = (problem.params(rival) < box.low) | (problem.params(rival) > box.high)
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


def maximum_result(
    sample: Sample,
    problem: ScoreProblem,
    *,
    method: str,
    bounds: Any,
    time_limit: float,
    effort: float,
    vcov: str,
    draws: int,
    seed: int,
    progress: bool,
) -> ScoreResult:
    require_choice("method", method, ("auto", "search", "exact"))
    require_positive("time_limit", time_limit)
    require_positive("effort", effort)
    require_count("seed", seed, 0)
    vcov = (
        "subsampling"
        if vcov in ("auto", "cluster")
        else vcov
        if vcov == "none"
        else check_method("vcov", vcov)
    )
    box, sortable = search.Box.parse(bounds, sample.names, problem.pivot), len(sample.names) == 2
    if method == "exact" and not sortable and sample.nobs > MAX_MIXED_INTEGER_ROWS:
        raise DataError(
            f"method='exact' is limited to {MAX_MIXED_INTEGER_ROWS:,} rows, and seldom finishes "
            f"beyond a few hundred; the data have {sample.nobs:,}. Use method='search'."
        )
    pilot = Pilot(problem, get_kernel(DEFAULT_KERNEL), seed)
    gap: float | None = None
    if sortable and method != "search":
        found, gap, how = search.by_sorting(problem, sample.x, box), 0.0, "sorting"
    else:
        found, how = (
            search.by_search(
                problem, pilot.fit.rivals, search.step_shape(pilot.fit), box, effort, seed, progress
            ),
            "search",
        )
    if method == "exact" and not sortable:
        cones, gains = box.cones(problem), problem.weights[problem.weights > 0]
        best, gap = certify(search.signed_rows(problem), gains, cones, found.coords, time_limit)
        cone = next(cone for cone in cones if not len(cone) or cone[0] @ best > 0)
        found, gap, how = (
            search.Maximum(search.centered(problem, best, cone)),
            gap / gains.sum(),
            "mixed-integer programming",
        )
    problem.require_both_sides(found.coords, sample.outcome)
    _warn_of_bounds(sample, pilot, found, box)
    if gap:
        warn(
            f"The time limit came before the proof: the maximum may be up to {gap:.2%} of the rows "
            "higher. Raise time_limit, or narrow bounds=.",
            ConvergenceWarning,
        )
    fields = _shared_fields(sample, problem, found.coords)
    status = "certified" if gap == 0 else "not certified" + (f", gap {gap:.2%}" if gap else "")
    result = ScoreResult(
        model="Maximum score",
        converged=not gap,
        objective=float(
            -problem.votes @ (problem.design.z @ found.coords > 0) / problem.weights.sum()
        ),
        certified=gap == 0,
        gap=gap,
        _uncertainty=Uncertainty(np.full((len(sample.names),) * 2, np.nan), "not computed"),
        _refits=_CubeRootRefits(CubeRoot(pilot, found.coords)),
        _details={"Optimum": f"by {how}, {status}"},
        **fields,
    )
    if vcov == "none":
        return result
    require_count("draws", draws, 2)
    try:
        units = row_units(sample.clusters, len(sample.y))
        return replace(
            result, _uncertainty=result._refits.uncertainty(vcov, units, draws, seed, progress)
        )
    except DataError as error:  # the estimate stands without its intervals
        warn(str(error), IdentificationWarning)
        return result
