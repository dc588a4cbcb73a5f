"""The whole fit of E[y | x] = g(first index, second index), with g a kernel regression.

It minimises the sum of w (y - g)^2 (Ichimura and Lee, 1991), or for a binary outcome minus the
log-likelihood (Klein and Vella, 2009). A control function is this fit with the second index given.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import (
    Values,
    assigned,
    constant,
    is_traced,
    namespace,
    select,
    with_derivative_of,
)
from jaxsemi._compile import over_rows
from jaxsemi._inference.algebra import projection
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.ratios import Scale, size_influence
from jaxsemi._inference.sampling import Sampling
from jaxsemi._inference.specification import polynomials
from jaxsemi._runtime import full_precision, single_precision
from jaxsemi._smoothing.bandwidth import noise_factor
from jaxsemi._smoothing.surface import squeezed
from jaxsemi._solve.driver import Optimizer, Point
from jaxsemi.pure._identification import FALLING
from jaxsemi.pure._second_index import search
from jaxsemi.pure._second_index.problem import Linearization, TwoIndexProblem
from jaxsemi.pure._whitening import Whitening, lenient

_BANDWIDTH_CONSTANT = 2.2
_DEGREE = 5  # of the polynomial in one index that holds it fixed


def bandwidth_rule(size: Values, binary: bool, unexplained: Values = 0.5) -> Values:
    """In standard deviations of each index, for so many effective rows."""
    return _BANDWIDTH_CONSTANT * (1.0 if binary else noise_factor(unexplained)) * size ** (-1 / 6)


def in_effective_rows(sampling: Sampling, near: Values) -> Values:
    """The weights times `near`, scaled so that a weight of one is one independent row's."""
    weights = sampling.weights * near
    return weights * (sampling.effective_size(weights) / weights.sum())


def bounded_scores(columns: Values, weights: Values) -> Values:
    """Standardised columns with their tails drawn in, so that no far row can drive a regression."""
    centered = columns - weights @ columns / weights.sum()
    return squeezed(centered / (weights @ centered**2 / weights.sum()) ** 0.5)


def _beyond(other: Values, columns: Values, weights: Values) -> Values:
    """What a smooth function of the `other` index, as a bounded score, leaves of some columns."""
    shapes = polynomials(other, _DEGREE)
    return columns - shapes @ projection(columns, shapes, weights)


class Normalized(NamedTuple):
    """From coordinates to the coefficients of both indices, each over that of its pivot."""

    basis: Values
    pivots: np.ndarray  # for each coefficient, its index's
    signs: Values  # likewise

    def params(self, coords: Values) -> Values:
        values = coords @ self.basis.T
        return self.signs * values / values[..., self.pivots]


class TwoIndexFit(NamedTuple):
    problem: TwoIndexProblem
    point: Point
    at: Linearization
    rule: Values  # the automatic bandwidth
    near: Values  # small for rows far from the rest
    variance: Values  # of the outcome, by which it was divided

    @property
    def objective(self) -> Values:
        return self.point.solution.value * self.variance

    def partial_trend(self, which: int) -> tuple[Values, Values]:
        """With the other index held: the fit's correlation with this one, and its chi-squared."""
        problem, xp = self.problem, namespace(self.at.fit)
        columns = *problem.indices(self.point.coords), self.at.fit, problem.sampling.weights > 0
        *indices, fit, present = problem.sampling.counts.some(xp.column_stack(columns)).T
        other, mass = bounded_scores(indices[1 - which], present), present / present.sum()
        own, left = _beyond(other, xp.column_stack([indices[which], fit]), present).T
        trend = mass @ (own * left) / xp.maximum((mass @ own**2 * (mass @ left**2)) ** 0.5, 1e-30)
        noise = mass @ (fit * (1 - fit)) if problem.binary else self.at.noise
        return trend, problem.size * (mass @ left**2) / xp.maximum(noise, 1e-12)

    def normalized(self, basis: Values, counts: list[int], pivots: list[int]) -> Normalized:
        """The first index has the sign that makes the outcome rise with it; the second has +1."""
        xp, lead = namespace(basis), (basis @ self.point.coords)[pivots[0]]
        sign = select(self.partial_trend(0)[0] * xp.sign(lead) < FALLING, -1.0, 1.0)
        places, signs = [pivots[0], counts[0] + pivots[1]], xp.append(sign, 1.0)
        return Normalized(basis, np.repeat(places, counts), signs[np.repeat([0, 1], counts)])

    def scale(self, which: int, x: Values, params: Values, influence: Influence) -> Scale:
        """Of one index, whose ratios have this `influence` by way of all the coordinates.

        Only what the other index leaves of it shows its size. An endogenous regressor is mostly
        the first stage's residual, and the rest of it is as weak as the instrument.
        """
        return _scale(self.problem, self.at, self.point.coords, which, x, params, influence)


@over_rows
def _scale(
    problem: TwoIndexProblem, at: Linearization, coords: Values, which: int, x: Values,
    params: Values, influence: Influence,
) -> Scale:  # fmt: skip
    xp, mass = namespace(x), problem.weights
    other = bounded_scores(problem.indices(coords)[1 - which], mass)
    explained = _beyond(other, at.fit, mass)
    # An error in the other index's coordinates moves the fit, and passes for a change of size.
    moved = at.gradient[1 - which][:, None] * problem.z * problem.owners[1 - which]
    passed_on = (mass * explained) @ moved / (mass @ explained**2)
    size = size_influence(mass, explained, problem.y, at.fit) - influence.rows @ passed_on
    # Rows whose outcome is all but certain say little about an index.
    information = mass * (xp.maximum(at.fit * (1 - at.fit), 1e-6) if problem.binary else 1)
    covariance = influence.beside(size).covariance(problem.sampling)
    return Scale.of_index(_beyond(other, x, information), params, information, covariance)


@dataclass(frozen=True, kw_only=True)
class TwoIndexModel:
    binary: bool
    bandwidth: Values = "auto"  # in standard deviations of each index
    nodes: int | None = None  # of the grid, under a transformation
    n_starts: int = search.USUAL_STARTS
    optimizer: Optimizer = None
    max_steps: int = 500
    seed: int = 0

    def _problem(
        self, whites: list[Whitening], y: Values, sampling: Sampling, searched: int
    ) -> tuple[TwoIndexProblem, Values, Values]:
        xp, variance = namespace(y), 1.0
        near = xp.minimum(*(white.closeness for white in whites))
        near = lenient(near) if self.binary else near
        weights = in_effective_rows(sampling, near)
        if not self.binary:
            y = y - weights @ y / weights.sum()
            variance = weights @ y**2 / weights.sum()
            y = y / xp.sqrt(xp.where(variance > 0, variance, np.nan))
        owners = np.repeat(np.eye(2), [white.z.shape[1] for white in whites], axis=1)
        problem = TwoIndexProblem(
            z=xp.hstack([white.z for white in whites]), owners=owners, searched=searched, y=y,
            weights=weights, binary=self.binary, sampling=sampling, optimizer=self.optimizer,
            max_steps=self.max_steps, nodes=self.nodes,
        )  # fmt: skip
        return problem, near, variance

    def fit(
        self, whites: list[Whitening], y: Values, sampling: Sampling, second: Values = None
    ) -> TwoIndexFit:
        """`whites` whiten each index's columns, and `second` fixes the second's coordinates."""
        problem, near, variance = self._problem(whites, y, sampling, 2 if second is None else 1)
        given = np.zeros(len(problem.free))
        given = given if second is None else assigned(given, ~problem.free, second)
        few, traced = problem.subsample(search.PILOT_ROWS), is_traced(y)
        starts = constant(search.starting_values(problem, given, self.n_starts, self.seed))
        reference = bandwidth_rule(few.size, self.binary)
        pilot = search.pilot(few, starts, reference, self.n_starts)
        if traced:  # searches have no derivative, but their solutions do
            pilot = with_derivative_of(pilot, few.differentiable(pilot, given, reference))
        rule = bandwidth_rule(problem.size, self.binary, 2 * pilot.solution.value)
        bandwidth = rule if isinstance(self.bandwidth, str) else self.bandwidth
        point, at = search.converge(problem, constant(pilot.coords), bandwidth)
        if traced:
            point = with_derivative_of(point, problem.differentiable(point, given, bandwidth))
            at = with_derivative_of(at, problem.linearize(point.coords, bandwidth))
        if single_precision():  # errors are in float64, whatever the search was in
            with full_precision():
                at = (problem := replace(problem)).linearize(point.coords, bandwidth)
        return TwoIndexFit(problem, point, at, rule, near, variance)
