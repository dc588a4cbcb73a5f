"""Fitting the panel model at given sieve sizes, and choosing those sizes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsemi._arrays import Values, constant, each, member, namespace, repeat, select
from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import inverse_root
from jaxsemi._limits import check_memory
from jaxsemi._runtime import cast, fetch, in_full, single_precision, total
from jaxsemi._solve.driver import Optimizer, Solution, Status
from jaxsemi._solve.implicit import implicit
from jaxsemi._vectors import pack
from jaxsemi.pure._panel import programs
from jaxsemi.pure._panel.people import Blocks
from jaxsemi.pure._panel.programs import Limits
from jaxsemi.pure._panel.sieve import FEWEST_SLOTS, MAX_SIZE, Coordinates, bell_logits, slots_for

Sizes = tuple[int, int]
NORMAL: Sizes = (0, 0)
FINEST = 8
SPREAD_PER_FINENESS = 4.5  # the sd(U) / sd(error) that the usual grids can still resolve
# By whether the splines are smooth.
_LADDERS = {True: (3, 6, 10, 16, 24, 32, 48, 64), False: (5, 8, 12, 16, 24, 32, 48, 64)}
# In standard errors: for comparing sizes, and for the fit that is reported.
ROUGH, TIGHT = 0.05, 5e-4
_STEPS_PER_METRIC = 40
_ARRIVED = 0.05


class SieveFit(NamedTuple):
    sizes: Any  # of U's sieve and the error's
    solution: Solution
    scores: np.ndarray  # of each person
    information: np.ndarray  # penalty included

    @property
    def coords(self) -> np.ndarray:
        return self.solution.params

    @property
    def named(self) -> Coordinates:
        return Coordinates.of(self.coords, slots_for(self.sizes))

    @property
    def log_likelihood(self) -> Values:
        return (
            self.coords @ penalty(self.coords, self.sizes) @ self.coords / 2 - self.solution.value
        )

    @property
    def parameters(self) -> float:
        """The effective number, which the penalty on non-normality makes fractional."""
        held = np.linalg.solve(self.information, regularizer(self.coords, self.sizes))
        return float(len(self.coords) - np.trace(held))

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)


def penalty(coords: np.ndarray, sizes: Sizes) -> np.ndarray:
    named = Coordinates.of(np.zeros(len(coords)), slots_for(sizes))
    shapes = named._replace(heterogeneity=named.heterogeneity + 1, error=named.error + 1)
    return np.diag(programs.SHAPE_PRECISION * pack(shapes))


def regularizer(coords: np.ndarray, sizes: Sizes) -> np.ndarray:
    # With no heterogeneity, U's sd has no information either.
    return penalty(coords, sizes) + 1e-3 * np.eye(len(coords))


@dataclass
class Fitter:
    blocks: Blocks
    resolution: programs.Resolution
    symmetric: Values
    optimizer: Optimizer
    max_steps: int

    def shape(self, sizes: Sizes) -> programs.SieveShape:
        return programs.SieveShape(cast(sizes), namespace(self.symmetric).asarray(self.symmetric))

    def resolution_at(self, sizes: Sizes) -> programs.Resolution:
        return self.resolution._replace(slots=slots_for(sizes))

    def refine_for(self, sizes: Sizes) -> bool:
        """Keep two nodes of the quadrature to a slot. Whether that took finer grids."""
        needed = slots_for(sizes) // FEWEST_SLOTS
        if finer := needed > self.resolution.fineness:
            self.refine(needed)
        return finer

    def refine(self, fineness: int) -> None:
        self.resolution = self.resolution._replace(fineness=fineness)
        people = len(self.blocks.people.ids)
        check_memory(people * self.resolution.cells * 100, f"{people:,} people")

    def measure(self, sizes: Sizes, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scores, and the information that their outer products give."""
        at = Coordinates.of(np.arange(len(coords)), slots_for(sizes))
        free = pack(
            at._replace(heterogeneity=at.heterogeneity[: sizes[0]], error=at.error[: sizes[1]])
        )
        where, idle = (
            (self.blocks.panel, self.shape(sizes), self.blocks.wide(coords)),
            self.blocks.idle,
        )
        listed = np.resize(idle + free, idle + len(coords)), len(free)
        found = programs.scores(self.resolution_at(sizes), *where, *listed)
        scores = self.blocks.collected(found)[:, idle:]
        return scores, total(
            (scores.T * self.blocks.people.sampling.weights) @ scores
        ) + regularizer(coords, sizes)

    def _solve(
        self,
        sizes: Sizes,
        optimizer: Optimizer,
        information: np.ndarray,
        limits: Limits,
        starts: np.ndarray,
    ) -> Solution:
        """The lowest of the searches from some starts."""
        blocks, static = self.blocks, (self.resolution_at(sizes), optimizer)
        fixed = blocks.panel, self.shape(sizes), blocks.wide(inverse_root(information), 2), limits
        found = each(
            lambda start: fetch(programs.solve(*static, *fixed, start)), blocks.wide(starts)
        )
        xp = namespace(found)
        best = member(found, xp.where(xp.isnan(found.value), np.inf, found.value).argmin())
        return best._replace(params=best.params[blocks.idle :])

    def fit(
        self,
        sizes: Sizes,
        start: Values,
        tolerance: float,
        information: np.ndarray | None = None,
    ) -> SieveFit:
        """Solve in rounds, renewing the metric each time, as the shapes are far from linear."""
        information = self.measure(sizes, start)[1] if information is None else information
        tolerance, most = max(tolerance, 0.02 if single_precision() else 0), self.max_steps

        def step(state: tuple[SieveFit, Values, Values]) -> tuple[SieveFit, Values, Values]:
            (_, last, _, information), length, _ = state
            xp = namespace(information)
            limits = Limits(cast(tolerance), xp.minimum(length, most - last.steps).astype(np.int32))
            found = self._solve(sizes, self.optimizer, information, limits, last.params[None])
            coords, steps = in_full(found.params), last.steps + found.steps
            ended = (found.gradient_norm <= tolerance) | (found.steps < limits.max_steps)
            found = found._replace(params=coords, steps=steps)
            return SieveFit(None, found, *self.measure(sizes, coords)), 2 * length, ended

        blank = np.zeros((len(self.blocks.people.ids), len(start)))
        first = SieveFit(None, Solution(start, np.nan, np.nan, 0, 0), blank, information)
        state = first, _STEPS_PER_METRIC if self.optimizer is None else most, np.False_
        end = repeat(lambda now: ~now[2] & (now[0].solution.steps < most), step, state)[0]
        found, ran_out = end.solution, end.solution.steps >= most
        status = select(ran_out, Status.MAX_STEPS, Status.STALLED)
        arrived = found.gradient_norm <= select(ran_out, tolerance, _ARRIVED)
        status = select(arrived, Status.CONVERGED, status)
        status = select(found.status == Status.NOT_FINITE, Status.NOT_FINITE, status)
        return end._replace(sizes=sizes, solution=found._replace(status=status))

    def differentiable(self, fit: SieveFit) -> SieveFit:
        """With the derivatives in the rows that the implicit function theorem gives."""
        model = self.resolution_at(fit.sizes), self.blocks.panel, self.shape(fit.sizes)

        def loss(coords: Values) -> Values:
            return programs.loss(*model, cast(coords))

        coords = implicit(jax.grad(loss), constant(fit.coords))
        solution = fit.solution._replace(params=coords, value=loss(coords))
        return SieveFit(fit.sizes, solution, *self.measure(fit.sizes, coords))

    def resized(self, fit: SieveFit, sizes: Sizes) -> np.ndarray:
        """A start at other sizes, with the shapes of `fit` as nearly as they can be kept."""
        xp = namespace(fit.coords)
        named, more = fit.named, (0, slots_for(sizes) - slots_for(fit.sizes))
        named = named._replace(
            heterogeneity=xp.pad(named.heterogeneity, more), error=xp.pad(named.error, more)
        )
        for logits, old, new in zip(
            (named.heterogeneity, named.error), fit.sizes, sizes, strict=True
        ):
            if old and old != new:
                degree, before, after = self.resolution.degree, np.arange(old), np.arange(new)
                weights = np.exp(logits[:old] + bell_logits(old, degree, before))
                places = (after + (degree + 1) / 2) * (old + degree) / (new + degree)
                near = np.exp(-((places[:, None] - before - (degree + 1) / 2) ** 2) / (2 * 0.5**2))
                logits[:new] = np.log(near @ weights) - bell_logits(new, degree, after)
                logits[:new] -= logits[:new].mean()
        return pack(named._replace(spread=xp.maximum(abs(named.spread), 0.1)))

    def climb(self, probit: SieveFit) -> Iterator[SieveFit]:
        """Enlarge one sieve at a time, for as long as that clearly lowers the AIC.

        The largest size grows as the cube root of the number of people.
        """
        largest = max(FEWEST_SLOTS, 2.5 * self.blocks.people.sampling.size ** (1 / 3))
        ladder = [size for size in _LADDERS[self.resolution.degree > 1] if size <= largest]
        best = self.fit((ladder[0], ladder[0]), self.resized(probit, (ladder[0], ladder[0])), ROUGH)
        yield best
        growing = [0, 1]
        while growing:
            which = growing.pop(0)
            larger = ladder[ladder.index(best.sizes[which]) + 1]
            sizes = (larger, best.sizes[1]) if which == 0 else (best.sizes[0], larger)
            if self.refine_for(sizes):  # both must be judged on the same grids
                best = self.fit(best.sizes, best.coords, ROUGH, best.information)
                yield best
            trial = self.fit(sizes, self.resized(best, sizes), ROUGH)
            yield trial
            if chosen([best, trial]) is trial:
                best = trial
                growing += [which] if larger < ladder[-1] else []

    def polish(self, fit: SieveFit, n_starts: int, seed: int) -> SieveFit:
        """Try other shapes as starts, one with two modes and the rest random; then converge."""
        starts = np.tile(fit.coords, (n_starts, 1))
        rng = np.random.default_rng(seed)
        for number, start in enumerate(Coordinates.of(s, slots_for(fit.sizes)) for s in starts[1:]):
            for logits, size in zip((start.heterogeneity, start.error), fit.sizes, strict=True):
                logits[:size] = 0.5 * logits[:size] + 0.7 * rng.normal(size=size)
            if not number:
                start.heterogeneity[: fit.sizes[0]] = (
                    3 * np.abs(np.linspace(-1, 1, fit.sizes[0])) - 1.5
                )
        if n_starts > 1:
            limits = Limits(cast(ROUGH), np.int32(min(_STEPS_PER_METRIC // 2, self.max_steps)))
            found = self._solve(
                fit.sizes, None, fit.information + np.eye(len(fit.coords)), limits, starts
            )
            if found.value < fit.solution.value - 0.01:
                return self.fit(fit.sizes, found.params, TIGHT)
        return self.fit(fit.sizes, fit.coords, TIGHT, fit.information)

    def quadrature_error(self, fit: SieveFit) -> Values:
        """The mean change in a person's log-likelihood when both grids are twice as fine."""
        own = self.resolution_at(fit.sizes)
        finer = own._replace(fineness=2 * own.fineness)
        arguments = (self.blocks.panel, self.shape(fit.sizes), self.blocks.wide(fit.coords))
        coarse, fine = (
            self.blocks.collected(programs.posterior(r, *arguments)[2]) for r in (own, finer)
        )
        return total(abs(fine - coarse).sum()) / self.blocks.people.sampling.size


def chosen(fits: list[SieveFit]) -> SieveFit:
    """The last fit that improved on the AIC of the best before it by more than chance would."""
    return reduce(lambda best, trial: trial if trial.aic < best.aic - 2 else best, fits)


def check_sizes(sizes: Any) -> Sizes | None:
    if isinstance(sizes, str) and sizes == "auto":
        return None
    pair = tuple(sizes) if isinstance(sizes, tuple | list) else (sizes,)
    pair = pair * 2 if len(pair) == 1 else pair
    if len(pair) != 2 or not all(
        isinstance(size, Integral) and 3 <= int(size) <= MAX_SIZE for size in pair
    ):
        raise DataError(
            f"sizes={sizes!r} must be 'auto', or one or two whole numbers from 3 to {MAX_SIZE}."
        )
    return int(pair[0]), int(pair[1])
