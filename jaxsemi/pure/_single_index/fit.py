"""The whole fit of E[y | x] = g(index), with g a leave-one-out kernel regression.

Ichimura (1993) minimises the sum of w (y - g)^2, and Klein and Spady (1993) that of
-w (y log g + (1 - y) log(1 - g)). A pilot picks the start and tunes the bandwidth and trimming.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsemi._arrays import (
    Values,
    is_traced,
    namespace,
    retried,
    select,
    when,
    with_derivative_of,
)
from jaxsemi._compile import followed_by
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.ratios import Scale
from jaxsemi._inference.sampling import Sampling
from jaxsemi._progress import progress_bar
from jaxsemi._runtime import full_precision, single_precision, total
from jaxsemi._smoothing.kernels import KERNELS, Kernel
from jaxsemi._smoothing.local import DEFAULT_RIDGE, GUIDED, GUIDED_BY_LOGIT, smoother_kind
from jaxsemi._solve.driver import Optimizer, Point
from jaxsemi.pure._identification import FALLING
from jaxsemi.pure._single_index import large, search
from jaxsemi.pure._single_index.index import Index
from jaxsemi.pure._single_index.influence import (
    Linearization,
    index_scale,
    linearize,
    row_influence,
)
from jaxsemi.pure._single_index.problem import IndexProblem, PlacedProblem
from jaxsemi.pure._whitening import Whitening, lenient

_FIRM = 0.3  # bandwidths; an index whose standard error is larger often has several optima


def is_narrow(bandwidth: Values, rule: Values) -> Values:
    return bandwidth < rule / 2


class _Attempt(NamedTuple):
    pilot: search.IndexPilot
    precision: Values  # efficient weights, or None
    rule: Values
    point: Point
    at: Linearization
    rows: Values  # each row's influence along the tangents


class IndexFit(NamedTuple):
    placed: PlacedProblem  # as finally trimmed and weighted
    variance: Values  # of the outcome, by which the loss was divided
    rule: Values  # the automatic bandwidth, in standard deviations of the index
    point: Point
    at: Linearization
    trend: Values  # the link's correlation with the index
    sign: Values  # of the normalising term
    params: Values
    influence: Influence
    scale: Scale | None

    @property
    def bandwidth(self) -> Values:
        return self.point.bandwidth * self.at.scale

    @property
    def objective(self) -> Values:
        return self.point.solution.value * self.variance

    @property
    def is_noise(self) -> Values:
        """Whether it explains no more than a search for the index would of pure noise."""
        problem = self.placed.problem
        explained = 1 - problem.unexplained(self.at.fit, problem.trim)
        return ~(problem.effective_rows * explained >= 2 * len(self.params) + 6)


@dataclass(frozen=True, kw_only=True)
class SingleIndexModel:
    """Its defaults are those of `jaxsemi.pure`. Only they, and `bandwidth`, can be traced."""

    likelihood: bool  # Klein and Spady's; otherwise least squares
    binary: bool
    bandwidth: Values = "auto"
    kernel: Kernel = KERNELS["gaussian"]
    smoother: str | None = None
    ridge: float = DEFAULT_RIDGE
    trim: Any = "auto"  # or None, or one for each row that is kept
    engine: str = "auto"
    vcov: str = "gauss_newton"
    optimizer: Optimizer = None
    max_steps: int = 500
    every_start: bool = False  # otherwise the rest are skipped once one is conclusive
    one_step: bool = False  # take one scoring step from the first start instead of searching
    reweight: Callable[[PlacedProblem, Point], np.ndarray] | None = None  # after a first fit
    seed: int = 0
    progress: bool = False

    @property
    def kind(self) -> str:
        return smoother_kind(self.smoother, self.kernel, self.ridge, self.binary)

    @property
    def _rule(self) -> str | None:
        return self.bandwidth if isinstance(self.bandwidth, str) else None

    @property
    def _trims_isolated(self) -> bool:
        """A logit predicts an isolated row well enough. A line may miss it by any amount."""
        if self.kind in GUIDED:
            return self.kind != GUIDED_BY_LOGIT and self.trim is not None
        return isinstance(self.trim, str)

    def closeness(self, white: Whitening) -> Values:
        return lenient(white.closeness) if self.kind == GUIDED_BY_LOGIT else white.closeness

    def _problem(
        self, index: Index, x: Values, y: Values, sampling: Sampling, white: Whitening
    ) -> tuple[IndexProblem, Values]:
        """The problem with its outcome standardised, and the variance that was divided out."""
        xp, chosen = namespace(x), isinstance(self.trim, np.ndarray)
        share = trim = self.trim if chosen else xp.ones(len(y))
        if isinstance(self.trim, str):
            share = self.closeness(white)
        elif self.kind not in GUIDED:  # else as in Ichimura's Definition 4.1, it is no neighbour
            share = np.ones(len(y))
        weights, variance = sampling.weights * share, 1.0
        # Rows that count for nothing need no room on the grid.
        x = when(~share.all(), lambda: xp.where(share[:, None] > 0, x, x[weights.argmax()]), x)
        if not self.likelihood and self.kind != GUIDED_BY_LOGIT:
            mass = sampling.weights * white.closeness
            mass = mass / total(mass.sum())
            y = y - total(mass @ y)
            variance = total(mass @ y**2)
            y = y / xp.sqrt(variance)
        problem = IndexProblem(
            likelihood=self.likelihood, index=index, x=x, y=y, weights=weights, trim=trim,
            sampling=sampling, kind=self.kind, kernel=self.kernel, engine=self.engine,
            trims_outer_sum=chosen and bool(total(weights @ (1 - trim))),
            ridge=float(self.ridge), optimizer=self.optimizer, max_steps=self.max_steps,
        )  # fmt: skip
        return problem, variance

    def _tuned(self, placed: PlacedProblem, tuning: search.Tuning, precision: Any) -> PlacedProblem:
        placed = placed.with_trim(tuning.trim) if self._trims_isolated else placed
        if precision is None:
            return placed
        return PlacedProblem(replace(placed.problem, weights=placed.problem.weights * precision))

    def _solve(
        self, placed: PlacedProblem, pilot: search.IndexPilot, rule: Values
    ) -> tuple[Point, Linearization | None]:
        """With the fit to first order, if the search has it already."""
        problem, best = placed.problem, pilot.starts.coords[0]
        if self.one_step:
            return search.scoring_step(placed, best, rule), None
        if self._rule == "cv":
            return search.cross_validated(placed, best, rule, self.seed), None
        if self._rule is None:
            return search.solve_at(placed, pilot, rule, self.bandwidth), None
        plain = self.optimizer is None and problem.index.function is None and problem.guided
        if plain and total(len(problem.y)) > large.FEWEST_ROWS and not single_precision():
            return large.solve_large(placed, best, rule)
        return placed.solve(pilot.starts, rule), None

    def _influence(
        self, placed: PlacedProblem, point: Point, rule: Values, at: Linearization | None = None
    ) -> tuple[Linearization, Values]:
        """The fit to first order and each row's influence, in float64 whatever the solver used."""
        # At a narrow bandwidth the link's slope is mostly noise, and errors come out too small.
        widened = self.vcov != "hessian" and self._rule != "auto"
        smooth = namespace(rule).maximum(point.bandwidth, rule) if widened else point.bandwidth
        rounded = single_precision()
        with full_precision():
            placed = PlacedProblem(placed.problem) if rounded else placed
            at = at or linearize(placed, point.coords, smooth)
            return at, row_influence(placed, point, at, self.vcov, rule)

    def _attempt(
        self, placed: PlacedProblem, starts: Values, every_start: Values
    ) -> tuple[_Attempt, Values]:
        """It will not do if starts were skipped and the objective is nearly flat."""
        with progress_bar(2, "fitting", self.progress) as bar:
            if self.one_step:
                pilot = search.pilot_at(placed, starts[0], self._trims_isolated)
            else:
                pilot = search.run_pilot(placed, starts, self._trims_isolated, every_start)
            bar.update()
            rule, precision = placed.problem.rule(pilot.tuning.unexplained), None
            if self.reweight is not None:
                trimmed = self._tuned(placed, pilot.tuning, None)
                precision = self.reweight(trimmed, trimmed.solve(pilot.starts, rule))
            placed = self._tuned(placed, pilot.tuning, precision)
            point, known = self._solve(placed, pilot, rule)
        at, rows = self._influence(placed, point, rule, known)
        xp, covariance = namespace(rows), placed.problem.sampling.covariance(rows)
        largest = when(
            xp.isfinite(covariance).all(),
            lambda: xp.linalg.eigvalsh(covariance).max(initial=0),
            np.float64(np.inf),
        )
        will_do = ~pilot.skipped | (largest < (_FIRM * rule) ** 2)
        return _Attempt(pilot, precision, rule, point, at, rows), will_do

    def _differentiable(self, placed: PlacedProblem, found: _Attempt) -> _Attempt:
        """The same steps without their searches, whose solutions get implicit derivatives."""
        tuning = search.differentiable_tuning(placed, found.pilot, self._trims_isolated)
        rule, placed = placed.problem.rule(tuning.unexplained), self._tuned(placed, tuning, None)
        point = placed.differentiable(found.point, rule, None if self._rule else self.bandwidth)
        pilot = found.pilot._replace(tuning=tuning)
        return _Attempt(pilot, None, rule, point, *self._influence(placed, point, rule))

    def fit(
        self,
        index: Index,
        x: Values,
        y: Values,
        sampling: Sampling,
        white: Whitening,
        starts: Values,
    ) -> IndexFit:
        """`white` whitens the regressors `x`. A linear index takes the whitened rows."""
        problem, variance = self._problem(
            index, x if index.function else white.z, y, sampling, white
        )
        xp, placed = namespace(x), PlacedProblem(problem)
        with followed_by(lambda: placed.fits(starts[0], problem.reference_bandwidth)):
            found = retried(partial(self._attempt, placed, starts), xp.asarray(self.every_start))
        if is_traced(x):
            found = with_derivative_of(found, self._differentiable(placed, found))
        pilot, precision, rule, point, at, rows = found
        placed = self._tuned(placed, pilot.tuning, precision)
        trend, sign, scale = placed.problem.trend(at.standardized, at.fit), 1.0, None
        if not index.function:  # +1, unless that would make the link clearly decreasing
            sign = select(trend * xp.sign(index.lead @ point.coords) < FALLING, -1.0, 1.0)
        params = index.params(point.coords, sign)
        influence = Influence(rows, index.jacobian(point.coords, sign) @ at.tangents.T)
        if not index.function:
            scale = index_scale(placed.problem, at, x, params, influence, self.binary)
        return IndexFit(placed, variance, rule, point, at, trend, sign, params, influence, scale)
