"""A single-index problem, and its passage to the compiled programs."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsemi._arrays import Values, cached_if_known, is_traced, namespace, rounding
from jaxsemi._compile import over_rows
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import (
    bucket,
    cast,
    column_bucket,
    each_host,
    fetch,
    fetch_rows,
    in_full,
    is_widened,
    many_hosts,
    pad,
    put_rows,
    single_precision,
    total,
    widen,
)
from jaxsemi._smoothing.bandwidth import noise_factor, reference_bandwidth, widened_for_signal
from jaxsemi._smoothing.blocked import suits_blocks
from jaxsemi._smoothing.engine import adaptive_engine, plan_engine, unplanned_engine
from jaxsemi._smoothing.kernels import Kernel
from jaxsemi._smoothing.local import GUIDED, GUIDED_BY_LOGIT, Smoother
from jaxsemi._smoothing.repeats import Repeats
from jaxsemi._solve.driver import Optimizer, Point, Solution
from jaxsemi._solve.fixed_point import slack_at
from jaxsemi._solve.implicit import implicit_direction
from jaxsemi._solve.starts import Starts, in_turn
from jaxsemi.objectives._single_index import bernoulli_loss, squared_error, textbook_floor
from jaxsemi.pure._single_index import programs
from jaxsemi.pure._single_index.index import Index, unit

_LOOSEST = 0.02  # a tolerance of about a tenth of a standard error


class LeftOutFits(NamedTuple):
    standardized: np.ndarray  # the index
    fit: np.ndarray
    slopes: np.ndarray
    scale: float  # the index's standard deviation, in reported units


@dataclass(frozen=True, kw_only=True)
class IndexProblem:
    likelihood: bool  # Klein and Spady's; otherwise least squares
    index: Index
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray  # the sample's, times those for far rows and for efficiency
    trim: np.ndarray
    sampling: Sampling
    kind: str
    kernel: Kernel
    engine: str
    ridge: float
    max_steps: int
    optimizer: Optimizer = None
    trims_outer_sum: bool = False  # whether rows that the user trimmed remain neighbours

    @property
    def guided(self) -> bool:
        return self.kind in GUIDED

    def curvature(self, fit: np.ndarray, floor: float) -> np.ndarray:
        """The loss's expected second derivative; its first is curvature * (fit - y)."""
        xp = namespace(fit)
        floor = xp.maximum(floor, max(1e-12, rounding(fit)))
        if not self.likelihood:
            return xp.full_like(fit, 2.0)
        probability = xp.clip(fit, floor, 1 - floor)
        return 1 / (probability * (1 - probability))

    @over_rows
    def loss(self, fit: Values) -> Values:
        """The total over rows, but for the likelihood's continuation near zero and one."""
        xp = namespace(fit)
        if self.likelihood:
            each = -xp.log(xp.maximum(xp.where(self.y == 1, fit, 1 - fit), 1e-16))
        else:
            each = (self.y - fit) ** 2
        return total((self.weights * self.trim) @ each)

    @cached_if_known
    def effective_rows(self) -> Values:
        return self.sampling.effective_size(self.weights)

    @property
    def reference_bandwidth(self) -> float:
        constant = 1.5 if self.guided else 1.55 if self.likelihood else 1.28
        return reference_bandwidth(constant, self.effective_rows, self.kind, self.kernel)

    @over_rows
    def unexplained(self, fit: np.ndarray, trim: np.ndarray) -> float:
        """The share of the outcome's variance that a fit leaves."""
        mass = self.weights * trim
        centered = self.y - total(mass @ self.y) / total(mass.sum())
        return total(mass @ (self.y - fit) ** 2) / total(mass @ centered**2)

    @over_rows
    def trend(self, standardized: np.ndarray, fit: np.ndarray) -> float:
        """The correlation of the link with the index: near 1 or -1 if the link is monotone."""
        mass = self.weights * self.trim
        mass = mass / total(mass.sum())
        index, fit = (a - total(mass @ a) for a in (standardized, fit))
        spreads = total(mass @ index**2) * total(mass @ fit**2)
        return total(mass @ (index * self.y)) / spreads**0.5

    def strength(self, unexplained: float) -> float:
        """The chi-squared of an index that leaves this share of the outcome's variance."""
        larger = namespace(unexplained).maximum
        return self.effective_rows * larger(1 - unexplained, 0) / larger(unexplained, 1e-12)

    def rule(self, unexplained: float) -> float:
        """The automatic bandwidth, in standard deviations of the index."""
        noise = 1.0 if self.kind == GUIDED_BY_LOGIT else noise_factor(unexplained)
        plain = self.reference_bandwidth * noise
        return widened_for_signal(plain, self.strength(unexplained)) if self.guided else plain

    def subsample(self, size: int) -> "IndexProblem":
        """Some rows of all processes, for a pilot. Few of them share a cluster."""
        counts = self.sampling.counts
        rows = (self.x, self.y, self.sampling.per_copy(self.weights), self.trim)
        x, y, weights, trim = (counts.some(values, size) for values in rows)
        sampling = Sampling(weights, Counts(len(y)), len(y), repetition=self.sampling.repetition)
        return replace(self, x=x, y=y, weights=weights, trim=trim, sampling=sampling)


@over_rows
def _lengths(x: Values) -> Values:
    return sum(column**2 for column in x.T) ** 0.5


class PlacedProblem:
    """A problem whose rows are on the device."""

    def __init__(self, problem: IndexProblem) -> None:
        self.problem, x, sampling = problem, problem.x, problem.sampling
        self._last: tuple[Any, LeftOutFits] | None = None  # a pilot asks twice for its fit
        self._radii = np.empty(0) if is_traced(x) else _lengths(x)
        if many_hosts():
            self._radii = each_host(self._radii.max()).max(keepdims=True)
        self.floor = textbook_floor(problem.kind, problem.kernel, problem.ridge)
        if problem.kind == "linear":
            self.floor = min(0.15, 0.8 * problem.effective_rows ** (-1 / 3))
        along = (
            x[:, 0] if sampling.clusters is None else x @ total((problem.weights * problem.y) @ x)
        )
        form, self.columns = problem.index, problem.index.basis.shape[1]
        # Coordinates of columns of zeros stay at zero, unless an optimiser adds noise.
        padded = form.function is None and problem.optimizer is None
        self.width = column_bucket(self.columns, x) if padded else self.columns
        if form.function is None:
            form = Index(None, 0.0, 0.0, self.wide(form.lead))
        self.rows = programs.IndexRows(
            form=jax.tree.map(cast, form),
            # Padded with a real row, at which a user's index is sure to be defined.
            x=put_rows(self.wide(x) if padded else x, "edge" if form.function else "constant"),
            y=put_rows(problem.y),
            weights=put_rows(problem.weights),
            trim=put_rows(problem.trim),
            floor=cast(self.floor),
            repeats=Repeats.placed(sampling.copies, sampling.clusters, x, along),
        )

    def wide(self, coords: np.ndarray) -> np.ndarray:
        """Coordinates, or rows of them, as the programs take them."""
        return widen(coords, self.width)

    def square(self, rows: np.ndarray) -> np.ndarray:
        return pad(self.wide(rows), self.width)

    def _start_fits(self, coords: np.ndarray, bandwidth: float, tangents: np.ndarray) -> Any:
        # On few rows one program serves any number of tangents.
        padded = self.square(tangents) if is_widened(self.problem.y) else self.wide(tangents)
        count = None if is_traced(self.problem.y) else np.int32(len(tangents))
        at = self.wide(coords), cast(bandwidth), padded, count
        return programs.linearize(self.smoother(bandwidth), self.rows, *at)

    def fits(
        self, coords: np.ndarray, bandwidth: float, tangents: np.ndarray | None = None
    ) -> LeftOutFits:
        """The leave-one-out fit, with its slopes along any `tangents`."""
        tangents = np.empty((0, self.columns)) if tangents is None else tangents
        at = coords, cast(bandwidth), tangents
        asked = None if is_traced(at) else [values.tobytes() for values in at]
        if asked is None or self._last is None or self._last[0] != asked:
            *rows, scale = self._start_fits(coords, bandwidth, tangents)
            index, fit, slopes = (fetch_rows(values, len(self.problem.y)) for values in rows)
            slopes = slopes[:, : len(tangents)] if slopes.shape[1] > len(tangents) else slopes
            found = LeftOutFits(index, fit, slopes, in_full(scale)[()])
            self._last = asked, found
        return self._last[1]

    def with_outcome(self, y: np.ndarray) -> "PlacedProblem":
        other = copy(self)
        other.rows, other._last = self.rows._replace(y=put_rows(y)), None
        return other

    def losses(self, places: Iterable[tuple[np.ndarray, float]]) -> list[float]:
        """The total loss at each (coordinates, bandwidth). All start before any is read."""
        fits = [self._start_fits(*place, np.empty((0, self.columns)))[1] for place in places]
        return [self.problem.loss(fetch_rows(fit, len(self.problem.y))) for fit in fits]

    def neighbours(self, coords: np.ndarray, bandwidth: float) -> np.ndarray:
        at = self.wide(coords), cast(bandwidth)
        found = programs.neighbours(self.smoother(bandwidth), self.rows, *at)
        return fetch_rows(found, len(self.problem.y))

    def with_trim(self, trim: Values) -> "PlacedProblem":
        other = copy(self)
        other.problem = replace(self.problem, trim=trim)
        other.rows = self.rows._replace(trim=put_rows(trim))
        return other

    def smoother(self, smallest: float) -> Smoother:
        """A smoother that is accurate at every bandwidth from `smallest` up."""
        problem, rows = self.problem, int(total(len(self.problem.y)))
        rows = rows if rows > 2048 else bucket(rows)
        if is_traced(problem.x):
            engine = unplanned_engine(rows)
        elif problem.index.function is None:
            engine = plan_engine(
                problem.engine, rows, self._radii / smallest, problem.kernel, problem.ridge
            )
        else:
            engine = adaptive_engine(problem.engine, rows, problem.kernel, problem.ridge)
        planned = engine.layout in ("dense", "packed")
        if problem.guided and planned and suits_blocks(self.rows.y, engine.nodes):
            engine = replace(engine, blocked=True)
        # Taking a cluster out of the sums leaves rounding where there should be nothing.
        ridge = problem.ridge if problem.sampling.clusters is None else max(problem.ridge, 1e-6)
        return Smoother(problem.kind, problem.kernel, engine, ridge)

    def criterion(self, smallest: float) -> programs.Criterion:
        return programs.Criterion(
            bernoulli_loss if self.problem.likelihood else squared_error,
            self.smoother(smallest),
            self.problem.optimizer,
        )

    def target(
        self, relative: float, absolute: float = 0.0, smallest: float = 0.0, slack: float = 1.0
    ) -> programs.IndexTarget:
        """Stop within about 1e-4 standard errors of the optimum, times `slack`."""
        rows, xp = self.problem.effective_rows, namespace(self.problem.x)
        tolerance = slack * (3e-3 if single_precision() else xp.where(rows < 50_000, 3e-5, 1e-4))
        tolerance = xp.minimum(tolerance, _LOOSEST) / xp.sqrt(rows)
        widths = cast(relative), cast(absolute), cast(smallest)
        return programs.IndexTarget(*widths, cast(tolerance), np.int32(self.problem.max_steps))

    def solve_from(self, start: Values, target: programs.IndexTarget, smallest: Values) -> Point:
        fixed = self.criterion(smallest), self.rows, target, cast(np.eye(self.width))
        return self.point(*fetch(programs.solve(*fixed, self.wide(start))))

    def solve(self, starts: Starts, relative: Values, absolute: Values = None) -> Point:
        """The best solution from the starts. With `absolute`, `relative` is only a guess."""

        def best(smallest: Values) -> Point:
            slack = slack_at(absolute, self.problem.sampling.nobs)
            target = self.target(relative, 0.0 if absolute is None else absolute, smallest, slack)
            return in_turn(
                lambda start, _: self.solve_from(start, target, smallest),
                starts.coords,
                lambda ends: ends.count < starts.count,
            ).best

        if absolute is None:
            return best(relative)
        # The grid is planned again if the solution needs a finer one. A traced grid has no plan.
        for narrower in (128,) if is_traced(relative) else (2, 8, 32, 128):
            point = best(relative / narrower)
            if narrower == 128 or point.bandwidth > 1.001 * relative / narrower:
                break
        return point

    def differentiable(self, point: Point, relative: Values, absolute: Values = None) -> Point:
        """A solution for a linear index, as a function of the rows and of the bandwidth."""
        index, criterion = self.problem.index, self.criterion(relative)

        def bandwidth(coords: Values) -> Values:
            return relative if absolute is None else absolute * abs(index.lead @ unit(coords))

        def loss(coords: Values, bandwidth: Values) -> Values:
            return programs.loss(criterion, self.rows, cast(coords), cast(bandwidth))

        def gradient(coords: Values) -> Values:
            return jax.grad(loss)(coords, bandwidth(coords))

        coords = unit(implicit_direction(gradient, point.coords, index.tangents(point.coords)))
        value = in_full(loss(coords, bandwidth(coords)))
        return Point(point.solution._replace(params=coords, value=value), bandwidth(coords))

    def cross_validate(self, starts: np.ndarray, bandwidths: np.ndarray, rule: float) -> Point:
        """The best solution from starts whose `bandwidths` are on the program's logistic scale."""
        criterion = self.criterion(rule / programs.CV_BELOW)
        both = cast(np.column_stack([self.wide(starts), bandwidths]))
        found = fetch(programs.cross_validate(criterion, self.rows, self.target(rule), both))
        return self.point(*jax.tree.map(lambda leaf: leaf[0], found))

    def point(self, solution: Solution, bandwidth: float) -> Point:
        coords = in_full(solution.params[: self.columns])
        coords = unit(coords) if self.problem.index.function is None else coords
        return Point(solution._replace(params=coords), in_full(bandwidth)[()])
