"""Fitting the panel model at given sieve sizes, and choosing those sizes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxsemi._inference.algebra import inverse_root
from jaxsemi._limits import check_memory
from jaxsemi._runtime import cast, fetch, single_precision, total
from jaxsemi._solve.driver import Optimizer, Solution, Status
from jaxsemi._vectors import pack
from jaxsemi.pure._panel import programs
from jaxsemi.pure._panel.people import Blocks
from jaxsemi.pure._panel.programs import Limits
from jaxsemi.pure._panel.sieve import FEWEST_SLOTS, Coordinates, bell_logits, slots_for

Sizes = tuple[int, int]
NORMAL: Sizes = (0, 0)
FINEST = 8
# By whether the splines are smooth.
_LADDERS = {True: (3, 6, 10, 16, 24, 32, 48, 64), False: (5, 8, 12, 16, 24, 32, 48, 64)}
# In standard errors: for comparing sizes, and for the fit that is reported.
ROUGH, TIGHT = 0.05, 5e-4
_STEPS_PER_METRIC = 40
_ARRIVED = 0.05


class SieveFit(NamedTuple):
    sizes: Sizes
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
    def log_likelihood(self) -> float:
        pull = self.coords @ penalty(self.coords, self.sizes) @ self.coords / 2
        return float(pull - self.solution.value)

    @property
    def parameters(self) -> float:
        """The effective number, which the pull toward normality makes fractional."""
        held = np.linalg.solve(self.information, _regularizer(self.coords, self.sizes))
        return float(len(self.coords) - np.trace(held))

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)


def penalty(coords: np.ndarray, sizes: Sizes) -> np.ndarray:
    named = Coordinates.of(np.zeros(len(coords)), slots_for(sizes))
    shapes = named._replace(heterogeneity=named.heterogeneity + 1, error=named.error + 1)
    return np.diag(programs.SHAPE_PRECISION * pack(shapes))


def _regularizer(coords: np.ndarray, sizes: Sizes) -> np.ndarray:
    # With no heterogeneity, U's sd has no information either.
    return penalty(coords, sizes) + 1e-3 * np.eye(len(coords))


@dataclass
class Fitter:
    blocks: Blocks
    resolution: programs.Resolution
    symmetric: bool
    optimizer: Optimizer
    max_steps: int

    def shape(self, sizes: Sizes) -> programs.SieveShape:
        return programs.SieveShape(cast(sizes), np.bool_(self.symmetric))

    def resolution_at(self, sizes: Sizes) -> programs.Resolution:
        return self.resolution._replace(slots=slots_for(sizes))

    def make_room(self, sizes: Sizes) -> bool:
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
        ) + _regularizer(coords, sizes)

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
        found = fetch([programs.solve(*static, *fixed, start) for start in blocks.wide(starts)])
        best = min(found, key=lambda end: np.nan_to_num(end.value, nan=np.inf))
        return best._replace(params=best.params[blocks.idle :])

    def fit(
        self,
        sizes: Sizes,
        starts: np.ndarray,
        tolerance: float,
        information: np.ndarray | None = None,
    ) -> SieveFit:
        """Solve in rounds, renewing the metric each time, as the shapes are far from linear."""
        information = self.measure(sizes, starts[0])[1] if information is None else information
        tolerance, steps = max(tolerance, 0.02 if single_precision() else 0), 0
        per_round = _STEPS_PER_METRIC if self.optimizer is None else self.max_steps
        while True:
            limits = Limits(cast(tolerance), np.int32(min(per_round, self.max_steps - steps)))
            found = self._solve(sizes, self.optimizer, information, limits, starts)
            starts, steps = found.params[None].astype(np.float64), steps + int(found.steps)
            scores, information = self.measure(sizes, starts[0])
            if (
                found.gradient_norm <= tolerance
                or found.steps < limits.max_steps
                or steps >= self.max_steps
            ):
                break
            per_round *= 2
        if found.status != Status.NOT_FINITE:
            ran_out = steps >= self.max_steps
            status = Status.MAX_STEPS if ran_out else Status.STALLED
            arrived = found.gradient_norm <= (tolerance if ran_out else _ARRIVED)
            found = found._replace(status=np.int32(Status.CONVERGED if arrived else status))
        return SieveFit(sizes, found._replace(params=starts[0], steps=steps), scores, information)

    def resized(self, fit: SieveFit, sizes: Sizes) -> np.ndarray:
        """A start at other sizes, with the shapes of `fit` as nearly as they can be kept."""
        named, more = fit.named, (0, slots_for(sizes) - slots_for(fit.sizes))
        named = named._replace(
            heterogeneity=np.pad(named.heterogeneity, more), error=np.pad(named.error, more)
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
        return pack(named._replace(spread=max(abs(named.spread), 0.1)))

    def climb(self, probit: SieveFit) -> Iterator[SieveFit]:
        """Enlarge one sieve at a time, for as long as that clearly lowers the AIC.

        The largest size grows as the cube root of the number of people.
        """
        largest = max(FEWEST_SLOTS, 2.5 * self.blocks.people.sampling.size ** (1 / 3))
        ladder = [size for size in _LADDERS[self.resolution.degree > 1] if size <= largest]
        best = self.fit(
            (ladder[0], ladder[0]), self.resized(probit, (ladder[0], ladder[0]))[None], ROUGH
        )
        yield best
        growing = [0, 1]
        while growing:
            which = growing.pop(0)
            larger = ladder[ladder.index(best.sizes[which]) + 1]
            sizes = (larger, best.sizes[1]) if which == 0 else (best.sizes[0], larger)
            if self.make_room(sizes):  # both must be judged on the same grids
                best = self.fit(best.sizes, best.coords[None], ROUGH, best.information)
                yield best
            trial = self.fit(sizes, self.resized(best, sizes)[None], ROUGH)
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
                return self.fit(fit.sizes, found.params[None], TIGHT)
        return self.fit(fit.sizes, fit.coords[None], TIGHT, fit.information)

    def quadrature_error(self, fit: SieveFit) -> float:
        """The mean change in a person's log-likelihood when both grids are twice as fine."""
        own = self.resolution_at(fit.sizes)
        finer = own._replace(fineness=2 * own.fineness)
        arguments = (self.blocks.panel, self.shape(fit.sizes), self.blocks.wide(fit.coords))
        coarse, fine = (
            self.blocks.collected(programs.posterior(r, *arguments)[2]) for r in (own, finer)
        )
        return float(total(np.abs(fine - coarse).sum()) / self.blocks.people.sampling.nobs)


def chosen(fits: list[SieveFit]) -> SieveFit:
    """The last fit that improved on the AIC of the best before it by more than chance would."""
    return reduce(lambda best, trial: trial if trial.aic < best.aic - 2 else best, fits)
