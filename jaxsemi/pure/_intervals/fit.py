"""Interval regression (Stewart, 1983), with a parametric or a spline law for the error.

The spline's roughness is penalised, by as much as the marginal likelihood asks (Wood, 2011).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import Values, is_traced, namespace, repeat, select, when
from jaxsemi._errors import NoEstimateError
from jaxsemi._inference.algebra import block_diagonal, inverse_or_nan
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.sampling import Sampling
from jaxsemi._solve.driver import Optimizer, Solution, Status
from jaxsemi._vectors import pack
from jaxsemi.pure._intervals import smoothness
from jaxsemi.pure._intervals.likelihood import Brackets, ErrorAxis, IntervalProblem
from jaxsemi.pure._intervals.model import (
    LatentModel,
    LawCoordinates,
    LocationScale,
    Spline,
    shift_and_slopes,
)
from jaxsemi.pure._likelihood import weighted_scores

_MOST_RESTARTS, _MOST_ROUNDS = 3, 10
# On many rows the start is many errors away, and fresh information beats more steps with the old.
_MANY_ROWS, _FEW_STEPS = 20_000, 12
_PILOT_ROWS = 2**14  # of a far larger sample, whose search starts where theirs ends
_SETTLED = 0.25  # change in the log of the stiffness
_MOVED = 0.1  # change in g, in deviations of the error, at which the knots are placed again
_LEVEL_PRIOR, _END_PRIOR = 5.0, 0.5  # deviations: of the spline's level, and of an end's log slope
_FENCE = 3.0  # interquartile ranges beyond a quartile, past which Tukey calls a value far out
_PILOT, _SPLINE, _PARAMETRIC = 1e-3, 1e-4, 1e-7  # tolerances, in standard errors


class IntervalFit(NamedTuple):
    problem: IntervalProblem
    solution: Solution
    curvature: Values
    values: Values  # the reported parameters
    influence: Influence  # NaN if the curvature has no inverse
    objective: Values

    @property
    def freedom(self) -> Values:
        """The effective number of the error's parameters."""
        problem, xp = self.problem, namespace(self.values)
        restrained = xp.trace(xp.linalg.solve(self.curvature, problem.penalty))
        return len(problem.coords) - len(problem.theta) - restrained


class _Round(NamedTuple):
    solution: Solution
    axis: ErrorAxis
    penalty: Values
    penalty_variance: Values
    stiffness: Values = np.inf
    settled: Values = np.False_
    count: Values = 0

    def of(self, problem: IntervalProblem) -> IntervalProblem:
        reached = {"penalty": self.penalty, "penalty_variance": self.penalty_variance}
        return replace(problem, axis=self.axis, coords=self.solution.params, **reached)


def _first_round(axis: ErrorAxis, start: LawCoordinates) -> _Round:
    coords = pack(start)
    zeros = np.zeros((len(coords),) * 2)
    return _Round(Solution(coords, np.nan, np.nan, 0, Status.MAX_STEPS), axis, zeros, zeros)


def _center_and_spread(lower: Values, upper: Values, weights: Values) -> tuple[Values, Values]:
    """Of the finite limits."""
    xp = namespace(lower, weights)
    both = xp.append(lower, upper)
    both, mass = xp.where(xp.isfinite(both), both, 0), xp.tile(weights, 2) * xp.isfinite(both)
    mean = mass @ both / mass.sum()
    return mean, xp.sqrt(mass @ (both - mean) ** 2 / mass.sum())


def _within_fences(rows: Brackets, counts: Counts) -> Brackets:
    """With far-out values censored, so that none decides the normal law of a search's start."""
    xp, (lower, upper) = namespace(rows), rows[:2]
    seen = xp.where(xp.isfinite(upper), lower, np.inf)
    first, third = smoothness.finite_quantiles(seen, counts, [0.25, 0.75])
    reach = xp.where(third > first, _FENCE * (third - first), np.inf)
    low, high = first - reach, third + reach
    return Brackets(
        xp.where(upper < low, -np.inf, xp.minimum(lower, high)),
        xp.where(lower > high, np.inf, xp.maximum(upper, low)),
        rows.covariates,
    )


def _until_settled(
    step: Callable[[IntervalProblem, _Round], _Round],
    problem: IntervalProblem,
    first: _Round,
    most: int,
) -> _Round:
    def rounds(on: IntervalProblem, start: _Round) -> _Round:
        return repeat(lambda now: ~now.settled & (now.count < most), partial(step, on), start)

    if (some := problem.some_rows(_PILOT_ROWS)) is not problem:
        with suppress(NoEstimateError):  # those rows may leave a rare category's slope to run away
            found = rounds(problem, first._replace(solution=rounds(some, first).solution))
            if found.settled:
                return found
    return rounds(problem, first)


def informative(model: LatentModel, lower: Values) -> Values:
    """That a value is positive is no news in a law that is conditional on it."""
    return namespace(lower).where(model.truncated & (lower == 0), -np.inf, lower)


@dataclass(frozen=True)
class IntervalSolver:
    model: LatentModel
    sampling: Sampling
    optimizer: Optimizer = None
    max_steps: int = 500
    sandwich: bool = False  # for a parametric law's errors, even in a simple random sample

    def _parametric(
        self, model: LatentModel, rows: Brackets, weights: Values, start: Values, tolerance: float
    ) -> tuple[IntervalProblem, _Round]:
        xp, (g, slopes) = namespace(weights), shift_and_slopes(model.shift, start, rows.covariates)
        tilt = weights @ slopes / weights.sum()
        center, spread = _center_and_spread(rows.lower - g, rows.upper - g, weights)
        axis = ErrorAxis(tilt, (center + tilt @ start)[None])
        first = _first_round(axis, LawCoordinates(start, 0.0, -xp.log(spread)[None]))
        problem = IntervalProblem(model, rows, weights, axis, first.solution.params, first.penalty)

        def step(problem: IntervalProblem, now: _Round) -> _Round:
            # The start's information may be far from the solution's.
            found = now.of(problem).solved(None, tolerance, self.optimizer, self.max_steps)
            settled = found.status == Status.CONVERGED
            return now._replace(solution=found, settled=settled, count=now.count + 1)

        return problem, _until_settled(step, problem, first, _MOST_RESTARTS)

    def _unseen_prior(self, rows: Brackets, slopes: int) -> Values:
        """Its precision. Given that W is within limits, no row shows how often it is not."""
        count, truncated = self.model.error.knots, self.model.truncated or rows.window is not None
        held = np.diag(pack(LawCoordinates(np.zeros(slopes), truncated, np.zeros(count))))
        held, xp = held / _LEVEL_PRIOR**2, namespace(rows)
        central = abs(np.linspace(-1, 1, count)) < 0.5
        # A flat end would let any share of the law lie far past the limit.
        for limit, end in zip(rows.window or (), np.eye(count)[[0, -1]], strict=False):
            departure = np.append(np.zeros(slopes + 1), end - central / central.sum()) / _END_PRIOR
            held = held + xp.isfinite(limit).any() * np.outer(departure, departure)
        return held

    def _spline_from(self, normal: IntervalProblem, theta: Values) -> _Round:
        """From the normal law about this g: in turn the penalty's size, and the fit under it."""
        xp, count = namespace(normal.coords), self.model.error.knots
        pilot = LawCoordinates.of(self.model.shift, normal.coords)
        scale = xp.exp(-pilot.log_slopes[0])
        center = normal.axis.knots[0] - pilot.level * scale
        # A row of weight zero has no say in the knots.
        lower, upper = (xp.where(normal.weights > 0, end, np.inf) for end in normal.errors(theta))
        knots = smoothness.Knots.place(
            lower, upper, self.sampling.counts, center, scale, count, self.model.error.robust
        )
        roughness = smoothness.roughness(count, knots.spacing)
        rough = block_diagonal(np.zeros((len(theta) + 1,) * 2), roughness)
        held = self._unseen_prior(normal.rows, len(theta))

        def step(spline: IntervalProblem, now: _Round) -> _Round:
            renews_often = len(spline.weights) > _MANY_ROWS and self.optimizer is None
            at, coords = now.of(spline).before_solving(self.optimizer), now.solution.params
            quadratic = at.information + held, at.gradient + held @ coords, coords
            stiffness, variance = smoothness.likely_stiffness(*quadratic, rough, count - 1)
            later = now._replace(penalty=stiffness * rough + held, penalty_variance=variance)
            few = renews_often & (now.count < _MOST_ROUNDS // 2)
            steps = select(few, min(_FEW_STEPS, self.max_steps), self.max_steps)
            found = later.of(spline).solved(at.information, _SPLINE, self.optimizer, steps)
            settled = abs(xp.log(now.stiffness / stiffness)) < _SETTLED
            settled &= found.status == Status.CONVERGED
            return later._replace(
                solution=found, stiffness=stiffness, settled=settled, count=now.count + 1
            )

        level = (knots.places[count // 2] - center) / scale
        start = LawCoordinates(theta, level, pilot.log_slopes - xp.log(knots.stretch))
        first = _first_round(normal.axis._replace(knots=knots.places), start)
        return _until_settled(step, replace(normal, model=self.model), first, _MOST_ROUNDS)

    def _spline(
        self, rows: Brackets, informative_rows: Brackets, start: Values
    ) -> tuple[IntervalProblem, _Round]:
        shift, weights = self.model.shift, self.sampling.weights
        # The penalty is weighed against as many equal rows as these are worth.
        weights = weights * self.sampling.effective_size(weights) / weights.sum()
        probit = LatentModel(shift, LocationScale("probit"))
        normal, reached = self._parametric(probit, informative_rows, weights, start, _PILOT)
        normal = replace(reached.of(normal), rows=rows)
        found = self._spline_from(normal, normal.theta)
        # Far from normality the pilot's g is wrong, and with it the place of every knot.
        theta = LawCoordinates.of(shift, found.solution.params).theta
        before, after = (
            shift_and_slopes(shift, t, rows.covariates)[0] for t in (normal.theta, theta)
        )
        xp, log_slope = namespace(weights), LawCoordinates.of(shift, normal.coords).log_slopes[0]
        moved = self.sampling.counts.std(after - before) > _MOVED * xp.exp(-log_slope)
        found = when(moved, lambda: self._spline_from(normal, theta), found)
        return replace(normal, model=self.model), found

    def fit(self, rows: Brackets, start: Values, observed: bool = False) -> IntervalFit:
        """Equal limits give W exactly. `start` is for g's parameters.

        W is `observed` if the limits are its own values, and not amounts that a design chose.
        """
        sampling, is_spline = self.sampling, isinstance(self.model.error, Spline)
        if is_spline:
            pilot = rows._replace(lower=informative(self.model, rows.lower))
            pilot = _within_fences(pilot, sampling.counts) if observed else pilot
            problem, end = self._spline(rows, pilot, start)
        else:
            problem, end = self._parametric(self.model, rows, sampling.weights, start, _PARAMETRIC)
        problem = end.of(problem).differentiable() if is_traced(rows) else end.of(problem)

        at = problem.derivatives(by_row=True)
        curvature = at.information + problem.penalty if is_spline else problem.hessian()
        inverse, (jacobian, values) = inverse_or_nan(curvature), problem.reported(problem.coords)
        if sampling.is_simple and not (is_spline or self.sandwich):
            influence = Influence(None, np.eye(len(inverse)), inverse)
        else:
            prior = curvature @ problem.prior_variance(inverse) @ curvature
            if is_spline and observed:
                prior += 2 * problem.score_noise(at.scores, inverse @ at.information @ inverse)
            influence = Influence(weighted_scores(problem.weights, at.scores), inverse, prior)
        objective = sampling.weights @ at.losses / sampling.weights.sum()
        return IntervalFit(
            problem, end.solution, curvature, values, influence.through(jacobian), objective
        )
