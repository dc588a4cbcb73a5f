"""Fitting a parametric or a spline law to thresholds that lie in intervals."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxsemi._data.sample import Sample
from jaxsemi._errors import NoEstimateError
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Estimate, Influence
from jaxsemi._models.options import report_convergence
from jaxsemi._models.valuation import smoothness
from jaxsemi._models.valuation.coefficients import shift_and_slopes
from jaxsemi._models.valuation.interval_likelihood import (
    Brackets,
    ErrorAxis,
    IntervalProblem,
    IntervalRefits,
    LawCoordinates,
)
from jaxsemi._models.valuation.separation import refuse_separated_intervals
from jaxsemi._models.valuation.threshold import Acceptance
from jaxsemi._solve.driver import Optimizer, Solution, Status, check_optimizer
from jaxsemi._vectors import pack

_NARROW = 1e-5  # half the width given to an exact value, in deviations of the limits
_MOST_RESTARTS, _MOST_ROUNDS = 3, 10
# On many rows the start is many errors away, and fresh information beats more steps with the old.
_MANY_ROWS, _FEW_STEPS = 20_000, 12
_SETTLED = 0.25  # change in the log of the stiffness
_MOVED = 0.1  # change in g, in deviations of the error, at which the knots are placed again
# Given that thresholds are positive, the answers hardly show how many would not be.
_LEVEL_PRIOR = 5.0
# Tolerances, in standard errors.
_PILOT, _SPLINE, _PARAMETRIC = 1e-3, 1e-4, 1e-7

Solved = tuple[IntervalProblem, Solution]


class IntervalFit(NamedTuple):
    estimate: Estimate
    errors: str  # their kind
    converged: bool
    objective: float
    seen: tuple[float, float]  # the range of W - g that the answers cover
    freedom: float  # the effective number of the error's parameters


def _center_and_spread(
    lower: np.ndarray, upper: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Of the finite limits."""
    both, mass = np.append(lower, upper), np.tile(weights, 2)
    both, mass = both[np.isfinite(both)], mass[np.isfinite(both)]
    mean = np.average(both, weights=mass)
    return mean, np.sqrt(np.average((both - mean) ** 2, weights=mass))


@dataclass(frozen=True)
class IntervalSolver:
    sample: Sample
    model: Acceptance
    optimizer: Optimizer = None
    max_steps: int | None = None

    def _solved(
        self,
        problem: IntervalProblem,
        information: np.ndarray,
        tolerance: float,
        steps: int | None = None,
    ) -> Solved:
        most = check_optimizer(self.optimizer, self.max_steps)
        steps = most if steps is None else min(steps, most)
        return problem.solved(information, tolerance, self.optimizer, steps)

    def _parametric(
        self,
        model: Acceptance,
        rows: Brackets,
        weights: np.ndarray,
        start: np.ndarray,
        tolerance: float,
    ) -> Solved:
        g, slopes = shift_and_slopes(model.shift, start, rows.covariates)
        tilt = np.average(slopes, 0, weights)
        center, spread = _center_and_spread(rows.lower - g, rows.upper - g, weights)
        axis = ErrorAxis(tilt, np.array([center + tilt @ start]))
        coords = pack(LawCoordinates(start, 0.0, np.array([-np.log(spread)])))
        problem = IntervalProblem(model, rows, weights, axis, coords, np.zeros((len(coords),) * 2))
        for _ in range(_MOST_RESTARTS):  # the start's information may be far from the solution's
            problem, solution = self._solved(problem, problem.derivatives().information, tolerance)
            if solution.status == Status.CONVERGED:
                break
        return problem, solution

    def _spline_from(self, normal: IntervalProblem, theta: np.ndarray) -> Solved:
        """From the normal law about this g: in turn the penalty's size, and the fit under it."""
        pilot, count = LawCoordinates.of(self.model, normal.coords), self.model.knots
        scale = np.exp(-pilot.log_slopes[0])
        center = normal.axis.knots[0] - pilot.level * scale
        knots = smoothness.place_knots(
            *normal.errors(theta), self.sample.counts, center, scale, count
        )
        start = LawCoordinates(
            theta, (knots[count // 2] - center) / scale, np.repeat(pilot.log_slopes, count)
        )
        axis = normal.axis._replace(knots=knots)
        problem = replace(normal, model=self.model, axis=axis, coords=pack(start))

        spacing = np.ptp(knots) / scale / (count - 1)
        rough = block_diag(np.zeros((len(theta) + 1,) * 2), smoothness.roughness(count, spacing))
        on_level = LawCoordinates(0 * theta, self.model.truncated / _LEVEL_PRIOR**2, 0 * knots)
        held, stiffness = np.diag(pack(on_level)), np.inf
        hurried = len(problem.weights) > _MANY_ROWS and self.optimizer is None
        for turn in range(_MOST_ROUNDS):
            at, last = problem.derivatives(), stiffness
            quadratic = at.information + held, at.gradient + held @ problem.coords, problem.coords
            stiffness, doubt = smoothness.likely_stiffness(*quadratic, rough, count - 1)
            problem = replace(problem, penalty=stiffness * rough + held, doubt=doubt)
            steps = _FEW_STEPS if hurried and turn < _MOST_ROUNDS // 2 else None
            problem, solution = self._solved(problem, at.information, _SPLINE, steps)
            if abs(np.log(last / stiffness)) < _SETTLED and solution.status == Status.CONVERGED:
                break
        return problem, solution

    def _spline(self, rows: Brackets, informative: Brackets, start: np.ndarray) -> Solved:
        sample, shift = self.sample, self.model.shift
        # The penalty is weighed against as many equal rows as these are worth.
        weights = (
            sample.weights * sample.sampling.effective_size(sample.weights) / sample.weights.sum()
        )
        normal = self._parametric(Acceptance(shift, "probit"), informative, weights, start, _PILOT)[
            0
        ]
        normal, pilot = replace(normal, rows=rows), LawCoordinates.of(self.model, normal.coords)
        problem, solution = self._spline_from(normal, pilot.theta)
        # Far from normality the pilot's g is wrong, and with it the place of every knot.
        before, after = (
            shift_and_slopes(shift, t, rows.covariates)[0] for t in (pilot.theta, problem.theta)
        )
        if sample.counts.std(after - before) > _MOVED * np.exp(-pilot.log_slopes[0]):
            return self._spline_from(normal, problem.theta)
        return problem, solution

    def _influence(
        self, problem: IntervalProblem, scores: np.ndarray, curvature: np.ndarray
    ) -> tuple[Influence, str]:
        """On the coordinates, and the kind of errors that it gives."""
        sampling, is_spline = self.sample.sampling, self.model.error == "spline"
        inverse = invert(curvature)
        if inverse is None:
            raise NoEstimateError(
                "The fit has no standard errors: the answers do not determine every parameter. "
                "Remove covariates, leave any constant out of g, or use Turnbull's bounds."
            )
        if not is_spline and sampling.is_simple:
            return Influence(None, np.eye(len(inverse)), inverse), "inverse Hessian"
        scores *= -problem.weights[:, None]
        kind = "sandwich, with the spline's prior" if is_spline else "Hessian sandwich"
        return Influence(scores, inverse, curvature @ problem.unseen(inverse) @ curvature), kind

    def fit(
        self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray, names: list[str]
    ) -> IntervalFit:
        sample, model, exact = self.sample, self.model, lower == upper
        # That a value is positive is no news in a law that is conditional on it.
        told = np.where(model.truncated & (lower == 0), -np.inf, lower)
        refuse_separated_intervals(sample, told, upper, model.shift.function is None)
        half = _NARROW * _center_and_spread(lower, upper, sample.weights)[1]
        rows = Brackets(lower - half * exact, upper + half * exact, sample.x[:, 1:])
        if model.error == "spline":
            problem, solution = self._spline(rows, rows._replace(lower=told - half * exact), start)
        else:
            problem, solution = self._parametric(model, rows, sample.weights, start, _PARAMETRIC)
        converged, at = report_convergence(solution), problem.derivatives(by_row=True)
        curvature = (
            at.information + problem.penalty if model.error == "spline" else problem.hessian()
        )
        influence, kind = self._influence(problem, at.scores, curvature)
        jacobian, values = problem.reported(problem.coords)
        refits = IntervalRefits(problem, curvature)
        seen = smoothness.seen_range(*problem.errors(problem.theta), sample.counts)
        low, high = seen - problem.axis.tilt @ problem.theta
        restrained = np.trace(np.linalg.solve(curvature, problem.penalty))
        return IntervalFit(
            Estimate(names, values, influence.through(jacobian), refits),
            kind,
            converged,
            float(np.average(at.losses + exact * np.log(2 * half), weights=sample.weights)),
            (low, high),
            float(len(problem.coords) - len(start) - restrained),
        )
