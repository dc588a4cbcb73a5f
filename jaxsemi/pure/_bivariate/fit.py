"""Maximum likelihood for two binary outcomes: first with normal laws, and from there free ones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from jaxsemi._arrays import assigned, member
from jaxsemi._inference.algebra import inverse_or_nan, orthogonal_to
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Influence, jacobian_of
from jaxsemi._inference.ratios import Scale
from jaxsemi._inference.sampling import Sampling
from jaxsemi._inference.specification import likelihood_score_test
from jaxsemi._solve.driver import Optimizer, Solution, Status
from jaxsemi.pure._bivariate.model import BivariateModel, Equation, PairedRows
from jaxsemi.pure._intervals import smoothness
from jaxsemi.pure._likelihood import Likelihood, unit_steps, weighted_scores
from jaxsemi.pure._score.problem import LOGIT_SPREAD, rough_logit
from jaxsemi.pure._whitening import Design

_MOST_RESTARTS, _MOST_ROUNDS = 4, 10
_SETTLED = 0.25  # change in the log of a stiffness
_PILOT, _SPLINE, _PARAMETRIC = 1e-3, 1e-4, 1e-7  # tolerances, in standard errors
_SEPARATED_PRIOR = 10.0  # the deviation of d's whitened slopes, if some have no finite estimate
_CERTAIN = 4.0  # a probit index
_W_PRIOR = 1.0  # under free laws, the deviation of arctanh(rho); rho is then about uniform


class BivariateFit(NamedTuple):
    model: BivariateModel
    problem: Likelihood
    solution: Solution
    curvature: np.ndarray
    values: np.ndarray  # the reported parameters
    influence: Influence  # NaN if the curvature has no inverse
    objective: float

    def scale(self, which: int, covariance: np.ndarray) -> Scale:
        """Of a free equation's ratios, whose natural unit is the central slope of its law."""
        model, quarter = self.model, self.model.knots // 4
        places = np.arange(len(self.values))
        own, central = model.named(places)[which], model.law(places, which).log_slopes
        central = central[quarter:-quarter]

        def natural(values: np.ndarray) -> np.ndarray:
            return values[..., own] * np.exp(values[..., central]).mean(-1, keepdims=True)

        slopes = jacobian_of(natural, self.values) / np.exp(self.values[central]).mean()
        return Scale.of(self.values[own], slopes @ covariance @ slopes.T)


def solved(
    problem: Likelihood,
    tolerance: float,
    optimizer: Optimizer = None,
    max_steps: int = 500,
    held: int | None = None,
) -> tuple[Likelihood, Solution]:
    """With restarts, as the start's information may be far from the solution's."""
    free = np.diag(1.0 * (np.arange(len(problem.coords)) != held))
    for _ in range(_MOST_RESTARTS):
        information = free @ (problem.derivatives().information + problem.penalty) @ free
        basis = free @ unit_steps(information + np.eye(len(free)) - free)
        weights = problem.weights[None]
        found = member(problem.solutions(weights, basis, tolerance, optimizer, max_steps), 0)
        problem = replace(problem, coords=found.params)
        if found.status in (Status.CONVERGED, Status.NOT_FINITE):
            break
    return problem, found


def _expected_information(problem: Likelihood) -> np.ndarray:
    """Over both values of y, given d. The outcome's regressors may hold d, so it cannot change."""
    rows, product = problem.rows, np.zeros(problem.penalty.shape)
    answers = (replace(problem, rows=rows._replace(y=0 * rows.y + y)) for y in (0, 1))
    for (own, no, of_no), (_, yes, of_yes) in zip(
        *(a.block_scores() for a in answers), strict=True
    ):
        for scores, chance in ((no, expit(of_yes - of_no)), (yes, expit(of_no - of_yes))):
            product += (scores.T * (problem.weights[own] * chance)) @ scores
    return product


def independence_test(
    hypothesis: str, problem: Likelihood, sampling: Sampling
) -> HypothesisTest | None:
    """The score test of no correlation; None if the fit under that does not converge."""
    last = len(problem.coords) - 1
    start = replace(problem, coords=assigned(problem.coords, last, 0.0))
    null, solution = solved(start, _SPLINE, held=last)
    if solution.status != Status.CONVERGED:
        return None
    scores, expected = null.derivatives(by_row=True).scores, None
    if sampling.is_simple:  # the observed information misses a rare pair of answers
        expected = _expected_information(null)
    fitted, penalty = None if sampling.is_simple else scores[:, :last], null.penalty[:last, :last]
    tested = fitted, scores[:, last:], null.weights, penalty
    return likelihood_score_test(hypothesis, *tested, sampling, expected)


@dataclass(frozen=True)
class BivariateSolver:
    designs: tuple[Design, Design]  # with a row of each for every row of the sample
    y: np.ndarray
    d: np.ndarray
    selects: bool
    sampling: Sampling
    optimizer: Optimizer = None
    max_steps: int = 500
    separated: bool = False  # whether d is certain in some category

    def _prior(self, model: BivariateModel, count: int, of_w: float) -> np.ndarray:
        """Its precision. A certain d tells nothing of y's error, so any large slope will do."""
        precision = np.zeros(count)
        places = model.coordinates(np.arange(count))
        slopes = model.of_law(places.other).theta if model.knots else places.other[1:]
        precision[places.w], precision[slopes] = of_w, self.separated / _SEPARATED_PRIOR**2
        return np.diag(precision)

    def _normal(self, weights: np.ndarray, precision: float) -> Likelihood:
        """At the start: each equation alone, and no correlation."""
        x, z = (design.z for design in self.designs)
        model = BivariateModel((x.shape[1] - 1, z.shape[1] - 1), self.selects)
        seen = weights * self.d if self.selects else weights
        alone = rough_logit(x, self.y, seen), rough_logit(z, self.d, weights)
        start = np.hstack([*alone, 0]) / LOGIT_SPREAD
        rows, axis = PairedRows(x, self.y, z, self.d), [Equation(d.basis) for d in self.designs]
        prior = self._prior(model, len(start), precision)
        return Likelihood(model, rows, weights, tuple(axis), start, prior)

    def _free(self, pivots: tuple[int, int]) -> tuple[Likelihood, list[np.ndarray]]:
        """At the normal laws' solution, with the roughness of each law.

        A law has a scale of its own, so an index only turns, in the plane that touches that start.
        """
        sampling, count = self.sampling, smoothness.knot_count(self.sampling.size)
        # The penalty is weighed against as many equal rows as these are worth.
        weights = sampling.weights * sampling.effective_size(sampling.weights)
        normal = solved(self._normal(weights / sampling.weights.sum(), _W_PRIOR**-2), _PILOT)[0]
        assert isinstance(normal.model, BivariateModel)
        pilot, parts = normal.model.coordinates(normal.coords), []
        for design, own, seen, pivot in zip(
            self.designs, pilot[:2], (self.y, self.d), pivots, strict=True
        ):
            white, slopes = design.white, own[1:] + 1e-9  # not all zero, whatever the rows
            directions = np.column_stack([slopes, orthogonal_to(slopes).T])
            columns = white.z @ directions
            # Rows whose outcome is certain would draw knots to where nothing is to be learnt.
            index, tells = (
                columns[:, 0],
                ~(self.separated & (abs(own[0] + columns[:, 0]) > _CERTAIN)),
            )
            limits = (
                np.where(tells & (seen == 0), index, -np.inf),
                np.where(tells & (seen == 1), index, np.inf),
            )
            knots = smoothness.Knots.place(*limits, sampling.counts, -own[0], 1.0, count, False)
            level = knots.places[count // 2] + own[0]
            start = np.hstack([0 * slopes[1:], level, np.zeros(count)])
            rough = block_diag(0 * directions, smoothness.roughness(count, knots.spacing))
            equation = Equation(white.transform @ directions, white.center, knots.places, pivot)
            parts.append((columns, start, rough, equation))
        (x, z), starts, (first, second), axis = zip(*parts, strict=True)
        start, rows = np.hstack([*starts, pilot.w]), PairedRows(x, self.y, z, self.d)
        model = replace(normal.model, knots=count)
        prior = self._prior(model, len(start), _W_PRIOR**-2)
        roughs = [block_diag(first, 0 * second, 0.0), block_diag(0 * first, second, 0.0)]
        return Likelihood(model, rows, normal.weights, axis, start, prior), roughs

    def _spline(self, pivots: tuple[int, int]) -> tuple[Likelihood, Solution]:
        """In turn the sizes of the two penalties, and the fit under them."""
        problem, roughs = self._free(pivots)
        prior, rank = problem.penalty, len(problem.axis[0].knots) - 1
        stiffness, variances = np.ones(2), [0.0, 0.0]
        for turn in range(_MOST_ROUNDS):
            at, before = problem.derivatives(), stiffness.copy()
            for own in (0, 1):
                held = prior + stiffness[1 - own] * roughs[1 - own]
                quadratic = at.information + held, at.gradient + held @ problem.coords
                stiffness[own], variances[own] = smoothness.likely_stiffness(
                    *quadratic, problem.coords, roughs[own], rank
                )
            penalty = prior + np.tensordot(stiffness, roughs, 1)
            problem = replace(problem, penalty=penalty, penalty_variance=sum(variances))
            found = problem.solved(at.information, _SPLINE, self.optimizer, self.max_steps)
            problem = replace(problem, coords=found.params)
            settled = turn and abs(np.log(stiffness / before)).max() < _SETTLED
            if settled and found.status == Status.CONVERGED:
                break
        if found.status == Status.CONVERGED:
            return problem, found
        # The penalty of a law that the rows hardly show may swing between two sizes for ever.
        between = prior + np.tensordot(np.sqrt(stiffness * before), roughs, 1)
        return solved(replace(problem, penalty=between), _SPLINE, self.optimizer, self.max_steps)

    def fit(self, pivots: tuple[int, int] | None, classical: bool = False) -> BivariateFit:
        """The laws are normal, unless each equation has a coefficient to fix."""
        weights = self.sampling.weights
        if pivots is None:
            start = self._normal(weights, 0.0)
            problem, solution = solved(start, _PARAMETRIC, self.optimizer, self.max_steps)
        else:
            problem, solution = self._spline(pivots)
        at = problem.derivatives(by_row=True)
        curvature = (problem.hessian() if pivots is None else at.information) + problem.penalty
        inverse, (jacobian, values) = inverse_or_nan(curvature), problem.reported(problem.coords)
        prior = curvature @ problem.prior_variance(inverse) @ curvature
        influence = Influence(weighted_scores(problem.weights, at.scores), inverse, prior)
        influence = Influence(None, np.eye(len(inverse)), inverse) if classical else influence
        objective = float(weights @ at.losses / weights.sum())
        assert isinstance(problem.model, BivariateModel)
        return BivariateFit(
            problem.model, problem, solution, curvature, values, influence.through(jacobian),
            objective,
        )  # fmt: skip
