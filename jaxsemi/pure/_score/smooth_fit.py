"""Fitting the smoothed score: starts, the bandwidth, and the sandwich.

It is the sum of w (2y - 1) K(x @ b / h), with K the integral of a kernel (Horowitz, 1992).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsemi._arrays import (
    Values,
    cached_if_known,
    is_traced,
    namespace,
    rounding,
    select,
    when,
    with_derivative_of,
)
from jaxsemi._compile import over_rows
from jaxsemi._errors import DataError, require_choice
from jaxsemi._inference.algebra import inverse_or_nan, invert, relative_eigh
from jaxsemi._inference.estimate import BandwidthPath, Estimate, Refits, along_path
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.resampling import Plan, Resampler, resample
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import (
    cast,
    column_bucket,
    fetch,
    fetch_rows,
    full_precision,
    idle_after,
    in_full,
    many_hosts,
    pad,
    put_rows,
    single_precision,
    total,
    unsharded,
    widen,
)
from jaxsemi._smoothing.kernels import Kernel
from jaxsemi._solve.driver import Optimizer, Point, Solution, Status
from jaxsemi._solve.fixed_point import slack_at
from jaxsemi._solve.implicit import implicit_direction
from jaxsemi._solve.starts import Ends, Starts, in_turn
from jaxsemi.pure._score import programs
from jaxsemi.pure._score.problem import LOGIT_SPREAD, PILOT_ROWS, ScoreProblem, rough_logit

DEFAULT_KERNEL = "gaussian4"
_FOLDS = 8
# Order: (constant, rate). The rates are faster than the optimal 1 / (2 order + 1), so that
# the bias vanishes beside the standard error; the constants were set by simulation.
_RULES = {2: (1.9, 1 / 4), 4: (1.5, 1 / 7), 6: (1.5, 1 / 10)}
_FLATTEST = 0.1  # of the pooled curvature
_WIDENINGS = (1.0, 2.0, 1.4, 3.0)  # how much wider than the target each start begins
_USUAL_STARTS = 8
_SAME_END = 0.02  # in bandwidths
_LOOSEST, _PILOT_SLACK = 0.3, 1000
_FEWEST_NEAR = 20  # for each free coefficient; under this, the sandwich covered about 90%


def _local_slope(index: Values, y: Values, weights: Values) -> Values:
    """The slope of the log-odds where the index is zero."""
    xp, slope = namespace(index), 0.0
    for _ in range(4):  # narrow the window to the rise, as the curve may turn back beyond it
        local = weights * xp.exp(-xp.minimum((index / _noise_scale(slope)) ** 2, 50) / 2)
        slope = xp.maximum(rough_logit(index[:, None], y, local)[0], 0)
    return slope


def _noise_scale(slope: Values) -> Values:
    """The width over which the chance of y rises, tempered by the index's own."""
    return 1 / namespace(slope).hypot(slope / LOGIT_SPREAD, 1.0)


def _rule(kernel: Kernel, problem: ScoreProblem, slope: Values, rows: Values) -> Values:
    xp, (factor, rate) = namespace(slope), _RULES[kernel.order]
    # Where the chance rises slowly everywhere, noise far outweighs bias, so the kernel is wider.
    overall = xp.maximum(slope, xp.linalg.norm(problem.logit * problem.continuous))
    tempering = xp.clip(overall / LOGIT_SPREAD, 0.6, 1)
    return factor / xp.hypot(slope / LOGIT_SPREAD, tempering) * rows**-rate


def _rows(
    problem: ScoreProblem, z: np.ndarray, y: np.ndarray, weights: np.ndarray, padded: bool = True
) -> programs.ScoreRows:
    width = column_bucket(z.shape[1], y) if padded else z.shape[1]
    z, continuous, lead = (widen(a, width) for a in (z, problem.continuous, problem.lead))
    return programs.ScoreRows(put_rows(z), put_rows(y), put_rows(weights), continuous, lead)


def _target(
    rows: int, relative: float, absolute: float = 0.0, max_steps: int = 200, slack: float = 1.0
) -> programs.ScoreTarget:
    tolerance = min(slack * (3e-3 if single_precision() else 1e-5), _LOOSEST) / np.sqrt(rows)
    return programs.ScoreTarget(
        cast(relative), cast(absolute), cast(tolerance), np.int32(max_steps)
    )


@over_rows
def _near_threshold(z: Values, weights: Values, coords: Values, bandwidth: Values) -> Values:
    """Half the density of the index at zero, times the mean of z z' there."""
    xp = namespace(z, coords)
    near = weights * xp.exp(-xp.minimum((z @ coords / bandwidth) ** 2, 200) / 2)
    return total((z.T * near) @ z) / (2 * bandwidth * np.sqrt(2 * np.pi) * total(weights.sum()))


@over_rows
def _squared_bends(sampling: Sampling, z: Values, slopes: Values, directions: Values) -> Values:
    return sampling.squares(slopes[:, None] * (z @ directions) ** 2)


@over_rows
def _scores_through(z: Values, slopes: Values, matrix: Values) -> Values:
    return (z * slopes[:, None]) @ matrix


@dataclass(frozen=True)
class SmoothFit(Refits):
    problem: ScoreProblem
    kernel: Kernel
    solution: Solution
    bandwidth: float  # in standard deviations of the index's continuous part
    rivals: np.ndarray  # where each start ended

    @property
    def coords(self) -> np.ndarray:
        return self.solution.params

    @cached_if_known
    def _slope(self) -> float:
        z, y, weights = self.problem.some_rows()
        return _local_slope(z @ self.coords, y, weights)

    @property
    def noise_scale(self) -> float:
        return _noise_scale(self._slope)

    def _placed(self) -> programs.ScoreRows:
        problem = self.problem
        return _rows(problem, problem.design.z, problem.y, problem.weights)

    def _inverse(self, coords: np.ndarray, hessian: np.ndarray) -> np.ndarray | None:
        tangents = self.problem.tangents(coords)
        inverse = invert(tangents @ hessian @ tangents.T)
        return None if inverse is None else tangents.T @ inverse @ tangents

    def _pooled_hessian(self) -> np.ndarray:
        """The curvature if the chance of y rose equally fast all along the threshold."""
        problem, slope = self.problem, namespace(self._slope).maximum(self._slope, 1e-3)
        return slope * _near_threshold(
            problem.design.z, problem.weights, self.coords, self.bandwidth
        )

    @cached_if_known
    def linearized(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's effect on the coordinates, and the inverse Hessian.

        The estimate sits on a peak of the noise, where curvature is overstated, most of all
        in directions that few rows inform. So in each direction the Hessian exceeds the
        pooled one, which has no such noise, only by what its own noise cannot explain.
        """
        with full_precision():
            rows, count = self._placed(), len(self.coords)
            at = widen(self.coords, len(rows.lead)), self.bandwidth
            slopes, hessian = programs.derivatives(self.kernel, rows, *at)
            z, slopes = self.problem.design.z, fetch_rows(slopes, len(self.problem.y))
        xp, tangents = namespace(slopes), self.problem.tangents(self.coords)
        own, pooled = (
            tangents @ in_full(h)[:count, :count] @ tangents.T
            for h in (hessian, self._pooled_hessian())
        )
        # In some direction, no row may be near the threshold.
        ridge = max(1e-9, 10 * rounding(pooled)) * (1 + pooled.trace()) * np.eye(len(pooled))
        pooled = select(xp.isnan(inverse_or_nan(pooled)).any(), pooled + ridge, pooled)
        ratios, directions = relative_eigh(own, pooled)
        directions = tangents.T @ directions
        bends = _squared_bends(self.problem.sampling, z, slopes, directions)
        surely = ratios - 2 * xp.sqrt(bends) / self.bandwidth
        inverse = (directions / xp.maximum(xp.clip(ratios, _FLATTEST, 1), surely)) @ directions.T
        return _scores_through(z, slopes, inverse), inverse

    def near_threshold(self) -> tuple[Values, Values]:
        """How many rows lie within a bandwidth of it, and whether they are too few.

        Only they measure the score's curvature, and the estimate sits on a peak of their noise.
        """
        problem = self.problem
        near = problem.weights * (abs(problem.design.z @ self.coords) < self.bandwidth)
        count = when(total(near.sum()) > 0, lambda: problem.sampling.effective_size(near), 0.0)
        return count, count < _FEWEST_NEAR * (len(self.coords) - 1)

    def studentized(self, sampling: Sampling) -> Resampler:
        """Resampled t statistics, times the standard errors."""
        covariance = sampling.covariance(self.linearized[0], self.problem.jacobian(self.coords))
        error = np.sqrt(np.maximum(np.diag(covariance), 0))
        problem, rows, count = self.problem, self._placed(), len(self.problem.y)
        target = _target(sampling.nobs, self.bandwidth, slack=100)
        params, idle = problem.params(self.coords), idle_after(len(self.coords), problem.y)

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z = problem.resampled_rows(multipliers)
            padded = None if z is None else pad(idle.added(z), len(rows.y), axis=1)
            arguments = (idle.added(self.coords), pad(multipliers, len(rows.y), axis=1), padded)
            found, slopes, hessians = fetch(programs.refit(self.kernel, rows, target, *arguments))
            ends, hessians = idle.dropped(found.params), idle.dropped_from_both(hessians)
            errors = np.full((len(multipliers), len(params)), np.nan)
            for draw, (coords, factors) in enumerate(zip(ends, multipliers, strict=True)):
                if (inverse := self._inverse(coords, hessians[draw])) is None:
                    continue
                # A unit drawn twice is two units, not one of twice the influence.
                each = slopes[draw, :count] / np.sqrt(np.where(factors > 0, factors, 1))
                scores = (problem.design.z if z is None else z[draw]) * each[:, None]
                variance = np.diag(sampling.covariance(scores, problem.jacobian(coords) @ inverse))
                # Rounding can take a nearly singular draw's below zero. It then counts as failed.
                spread = np.sqrt(np.where(variance < 0, np.nan, variance))
                # A small stratum's draw has no variance of its own to go by.
                ratio = error / np.maximum(spread, 1e-300) if sampling.strata is None else 1.0
                errors[draw] = (problem.params(coords) - params) * ratio
            errors[:, problem.pivot] = 0
            return errors, found.status == Status.CONVERGED

        return Resampler(refit, count)

    def uncertainty(self, estimate: Estimate, sampling: Sampling, plan: Plan) -> Uncertainty:
        require_choice("method", plan.method or "bootstrap_t", ("bootstrap_t",))
        resampler = self.studentized(sampling)
        errors, failed, _ = resample(resampler, sampling, plan._replace(needed=None))
        return Uncertainty.from_errors(errors, failed, "bootstrap-t", "symmetric", sampling)

    def path(self, bandwidths: np.ndarray, progress: bool) -> BandwidthPath:
        rows, target = self._placed(), _target(self.problem.sampling.nobs, self.bandwidth, slack=10)

        def solve(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            start = widen(self.coords, len(rows.lead))
            found = fetch(programs.path(self.kernel, rows, target, start, batch))
            params = self.problem.params(found.params[:, : len(self.coords)])
            return params, found.value, found.status == Status.CONVERGED

        return along_path(solve, bandwidths, len(self.problem.y), progress)


def _cross_validated(
    kernel: Kernel,
    rows: programs.ScoreRows,
    sampling: Sampling,
    rule: float,
    start: np.ndarray,
    seed: int,
) -> float:
    """The bandwidth whose fits score best on held-out folds, all judged at the rule's."""
    if many_hosts():
        raise DataError("bandwidth='cv' cannot be spread over several processes. Use 'auto'.")
    shares = cast(pad(sampling.folds(_FOLDS, seed), len(rows.y), axis=1))
    start = widen(start, len(rows.lead))

    def loss(bandwidth: float) -> float:
        target = _target(sampling.nobs, bandwidth, slack=100)
        coords = programs.refit(kernel, rows, target, start, 1 - shares, None)[0].params
        return float(programs.held_out_loss(kernel, rows, cast(rule), coords, shares))

    return min(rule * np.geomspace(0.5, 2, 7), key=loss)


def _ends(
    kernel: Kernel,
    optimizer: Optimizer,
    rows: programs.ScoreRows,
    target: programs.ScoreTarget,
    starts: Values,
    goes_on: Callable[[Ends], Values],
) -> Ends:
    def solve(start: Values, position: Values) -> Point:
        widening = cast(namespace(position).asarray(_WIDENINGS)[position % len(_WIDENINGS)])
        begin = widen(start, len(rows.lead)), widening
        end, width = fetch(programs.solve(kernel, optimizer, rows, target, *begin))
        return Point(end._replace(params=end.params[: len(start)]), width)

    return in_turn(solve, starts, goes_on)


def _differentiable(
    kernel: Kernel, problem: ScoreProblem, rows: programs.ScoreRows, point: Point, *widths: Values
) -> Point:
    """A solution, as a function of the rows and of a relative or an absolute bandwidth."""
    if not is_traced(point):
        return point
    relative, absolute = widths

    def bandwidth(coords: Values) -> Values:
        return relative if absolute is None else absolute * abs(problem.lead @ problem.unit(coords))

    def loss(coords: Values, bandwidth: Values) -> Values:
        return programs.loss(kernel, rows, cast(bandwidth), cast(coords))

    def gradient(coords: Values) -> Values:
        return jax.grad(loss)(coords, bandwidth(coords))

    tangents = problem.tangents(point.coords)
    coords = problem.unit(implicit_direction(gradient, point.coords, tangents))
    value = in_full(loss(coords, bandwidth(coords)))
    same = Point(point.solution._replace(params=coords, value=value), bandwidth(coords))
    return with_derivative_of(point, same)


def _pilot(
    problem: ScoreProblem, kernel: Kernel, n_starts: int, seed: int, *solver: Any
) -> tuple[Starts, Values]:
    """Where searches on a subsample end, and the automatic bandwidth that the best one gives."""
    sampling, (z, y, weights), (optimizer, max_steps) = (
        problem.sampling,
        problem.some_rows(),
        solver,
    )
    near = sampling.counts.some(problem.design.white.closeness, PILOT_ROWS)
    logit = problem.unit(problem.logit)
    # Combinations of rows scatter the starts alike under any units or order of columns.
    scatter = np.random.default_rng(seed).normal(size=(n_starts, len(z)))
    scatter[:2] = 0
    starts = problem.unit(logit + 0.6 * (scatter * near) @ z / np.sqrt(z.size))
    size = weights.sum() ** 2 / (weights @ weights) / sampling.repetition
    with unsharded():
        rule = _rule(kernel, problem, _local_slope(z @ logit, y, weights), size)
        rows = _rows(problem, z, y, weights, padded=optimizer is None)

        def goes_on(ends: Ends) -> Values:
            """Unless the first round of widenings all end in one place."""
            may_stop = (ends.count == len(_WIDENINGS)) & (n_starts <= _USUAL_STARTS)
            return when(may_stop, lambda: ends.distinct(_SAME_END * rule).count > 1, np.True_)

        target = _target(len(y), rule, 0.0, max_steps, _PILOT_SLACK)
        ends = _ends(kernel, optimizer, rows, target, starts, goes_on)
        best = _differentiable(kernel, problem, rows, ends.best, rule, None).coords
    slope, size = _local_slope(z @ best, y, weights), sampling.effective_size(problem.weights)
    return ends.distinct(_SAME_END * rule), _rule(kernel, problem, slope, size)


def fit_smooth(
    problem: ScoreProblem,
    kernel: Kernel,
    bandwidth: Values = "auto",
    n_starts: int = _USUAL_STARTS,
    seed: int = 0,
    optimizer: Optimizer = None,
    max_steps: int = 200,
) -> SmoothFit:
    """Multi-start on a subsample, set the bandwidth from the best, then solve on all rows."""
    (coords, count), rule = _pilot(problem, kernel, n_starts, seed, optimizer, max_steps)
    xp, sampling = namespace(coords), problem.sampling
    everyone = problem, problem.design.z, problem.y, problem.weights
    absolute = None if isinstance(bandwidth, str) else bandwidth
    if absolute is None and bandwidth == "cv":
        rule = _cross_validated(kernel, _rows(*everyone), sampling, rule, cast(coords[0]), seed)
    slack = slack_at(absolute, sampling.nobs)
    target = _target(sampling.nobs, rule, 0.0 if absolute is None else absolute, max_steps, slack)
    # From a lone end, a second search that begins wider may still find a higher peak.
    coords = select(count == 1, xp.broadcast_to(coords[0], coords.shape), coords)
    count = xp.maximum(count, 2) if sampling.nobs <= PILOT_ROWS else 2
    rows = _rows(*everyone, padded=optimizer is None)
    ends = _ends(kernel, optimizer, rows, target, coords, lambda ends: ends.count < count)
    best = _differentiable(kernel, problem, rows, ends.best, rule, absolute)
    solution = best.solution._replace(params=problem.unit(best.coords))
    rivals = ends.points.coords if is_traced(coords) else ends.points.coords[: ends.count]
    return SmoothFit(problem, kernel, solution, best.bandwidth, problem.unit(rivals))
