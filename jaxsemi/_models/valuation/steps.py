"""The nonparametric maximum likelihood estimate of P(W > bid) at each bid.

Single answers are pooled until acceptance falls (Ayer and others, 1955). Intervals are solved by
the self-consistency algorithm of Turnbull (1976).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import ConvergenceWarning, DataError, warn
from jaxsemi._inference.algebra import membership
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.valuation.limits import limits_of
from jaxsemi._runtime import bucket, fetch, pad
from jaxsemi._smoothing.isotonic import pool_adjacent
from jaxsemi._solve.fixed_point import iterate

MOST_REPORTED = 100
MAX_LIMITS = 2_000
_MOST_PLOTTED = 25
_MAX_STEPS = 200_000


class Steps(NamedTuple):
    bids: np.ndarray
    estimate: Estimate
    trials: np.ndarray  # behind a share of 0 or 1, for its exact binomial interval
    loss: float
    converged: bool = True
    pooling_pvalue: float = 1.0  # against the hypothesis that acceptance falls


@program()
def _falling(sums: Array, weights: Array) -> Array:
    return -jax.vmap(pool_adjacent)(-sums, weights)


@dataclass(frozen=True)
class Answers(Refits):
    level: np.ndarray  # each row's rank among the bids
    y: np.ndarray
    weights: np.ndarray
    reported: np.ndarray | slice

    def shares(self, multipliers: np.ndarray) -> np.ndarray:
        """Acceptance at each level, pooled until it falls, for each resample."""
        levels = self.level.max() + 1
        totals = (
            np.array([np.bincount(self.level, w * c) for c in multipliers])
            for w in (self.weights * self.y, self.weights)
        )
        return (
            fetch(_falling(*(pad(a, bucket(levels, 32), axis=1) for a in totals)))[:, :levels] + 0.0
        )

    def resampler(self) -> Resampler:
        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.shares(multipliers)[:, self.reported], np.ones(len(multipliers), bool)

        return Resampler(refit, len(self.y))


def _pooling_pvalue(answers: Answers, shares: np.ndarray, sampling: Sampling) -> float:
    mass = np.bincount(answers.level, answers.weights)
    raw = np.bincount(answers.level, answers.weights * answers.y) / mass
    effective = mass**2 / np.bincount(
        answers.level, answers.weights * sampling.per_copy(answers.weights)
    )
    misfit = effective @ ((raw - shares) ** 2 / np.maximum(shares * (1 - shares), 1e-12))
    return float(chdtrc(len(raw) - 1, misfit))


def _trials_among_answers(answers: Answers, shares: np.ndarray, sampling: Sampling) -> np.ndarray:
    """A no to one bid is a no to any higher one, and a yes is a yes to any lower one."""
    weights, level = answers.weights, answers.level
    sums = np.array(
        [np.bincount(level, w) for w in (weights, weights * sampling.per_copy(weights))]
    )
    none, every = shares < 1e-12, shares > 1 - 1e-12
    mass, squares = np.cumsum(sums * none, 1) + np.cumsum((sums * every)[:, ::-1], 1)[:, ::-1]
    return np.where(none | every, mass**2 / np.maximum(squares, 1e-300), np.inf)


def steps_from_answers(sample: Sample, offered: np.ndarray) -> Steps:
    bids, level = np.unique(offered, return_inverse=True)
    answers = Answers(level, sample.y, sample.weights, slice(None))
    shares = answers.shares(np.ones((1, len(level))))[0].clip(0, 1)
    # A pooled block is one proportion, with that proportion's sampling error.
    steps = np.diff(shares) < -1e-12
    block = np.append(0, np.cumsum(steps))
    own, fitted = block[level], shares[level]
    scores = sample.weights * (sample.y - fitted) / np.bincount(own, sample.weights)[own]
    kept = np.append(True, steps) | np.append(steps, True) | (len(bids) <= MOST_REPORTED)
    influence = Influence(membership(own, scores), np.eye(block[-1] + 1)[block[kept]])
    return Steps(
        bids[kept],
        Estimate([], shares[kept], influence, replace(answers, reported=kept)),
        _trials_among_answers(answers, shares, sample.sampling)[kept],
        sample.log_loss(fitted),
        pooling_pvalue=_pooling_pvalue(answers, shares, sample.sampling),
    )


@program()
def _self_consistent(first: Array, past: Array, shares: Array, start: Array) -> tuple[Array, Array]:
    """EM for the mass of each cell, given intervals that hold the cells first to past - 1."""

    def solve(share: Array) -> tuple[Array, Array]:
        def step(mass: Array) -> tuple[Array, Array]:
            below = jnp.cumsum(jnp.append(0, mass))
            ratio = share / jnp.maximum(below[past] - below[first], 1e-300)
            gain = jnp.cumsum(jnp.zeros(len(below)).at[first].add(ratio).at[past].add(-ratio))[:-1]
            # The log-likelihood is concave, and within this much of its maximum.
            return mass * gain, jnp.where(start > 0, gain, 0).max() - 1

        found = iterate(step, start, tolerance=1e-9, max_steps=_MAX_STEPS)
        return found.params, found.gradient_norm

    return jax.vmap(solve)(shares)


@dataclass(frozen=True)
class Intervals(Refits):
    """Cell j holds the thresholds from limit j - 1 up to, but not including, limit j."""

    first: np.ndarray  # per distinct interval
    past: np.ndarray
    which: np.ndarray  # each row's distinct interval
    weights: np.ndarray
    cells: int

    def masses(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = np.array(
            [np.bincount(self.which, self.weights * factors) for factors in multipliers]
        )
        shares = shares / shares.sum(axis=1, keepdims=True)
        # Mass can lie only where an interval starts and no other starts before one ends.
        starts, ends = np.unique(self.first), np.unique(self.past)
        innermost = np.unique(starts[np.searchsorted(starts, ends) - 1])
        start = np.bincount(innermost, minlength=bucket(self.cells, 32)) / len(innermost)
        length = bucket(len(self.first), 32)
        limits = pad(self.first, length, "edge"), pad(self.past, length, "edge")
        mass, gap = fetch(_self_consistent(*limits, pad(shares, length, axis=1), start))
        return np.where(mass > 1e-7, mass, 0)[:, : self.cells], gap <= 1e-6

    def resampler(self) -> Resampler:
        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mass, ok = self.masses(multipliers)
            return _above(mass / mass.sum(axis=1, keepdims=True)), ok

        return Resampler(refit, len(self.which))


def _above(mass: np.ndarray) -> np.ndarray:
    return np.cumsum(mass[..., :0:-1], axis=-1)[..., ::-1]


def _influence(intervals: Intervals, mass: np.ndarray, sample: Sample) -> tuple[Influence, float]:
    """On the shares above each limit, with empty cells held empty; and the mean loss."""
    held = np.flatnonzero(mass)
    inside = (intervals.first[:, None] <= held) & (held < intervals.past[:, None])
    probability = inside @ mass[held]
    scores = (inside[:, :-1].astype(float) - inside[:, -1:]) / probability[:, None]
    totals = np.bincount(intervals.which, sample.weights)
    inverse = np.linalg.pinv((scores.T * totals) @ scores, hermitian=True)
    moves = _above(np.eye(len(mass))[held[:-1]] - np.eye(len(mass))[held[-1]])
    influence = Influence(membership(intervals.which, sample.weights), (scores @ inverse @ moves).T)
    return influence, float(-totals @ np.log(probability) / totals.sum())


def _trials_among_intervals(intervals: Intervals, mass: np.ndarray, sample: Sample) -> np.ndarray:
    """How fast the likelihood falls as mass moves out from the first or the last cell with any."""
    below, totals = np.append(0, np.cumsum(mass)), np.bincount(intervals.which, sample.weights)
    ratio = totals / (below[intervals.past] - below[intervals.first]) / totals.sum()
    changes = np.bincount(intervals.first, ratio, len(below)) - np.bincount(
        intervals.past, ratio, len(below)
    )
    cost = sample.sampling.effective_size(sample.weights) * np.maximum(
        1 - np.cumsum(changes)[:-1], 0
    )
    (lowest, highest), limit = np.flatnonzero(mass)[[0, -1]], np.arange(len(mass) - 1)
    return np.select([limit >= highest, limit < lowest], [cost[1:], cost[:-1]], np.inf)


def distinct_limits(low: np.ndarray, high: np.ndarray, fewest: int = 2) -> np.ndarray:
    finite = np.unique(np.append(low[np.isfinite(low)], high[np.isfinite(high)]))
    limits = finite[1:] if len(finite) > 1 and finite[0] == 0 and high.min() > 0 else finite
    if not fewest <= len(limits) <= MAX_LIMITS:
        remedy = (
            "The survey needs at least two bid levels"
            if len(limits) < 2
            else f"Round them to at most {MAX_LIMITS:,}"
        )
        raise DataError(f"The intervals have {len(limits):,} distinct bids. {remedy}.")
    return limits


def _intervals(
    low: np.ndarray, high: np.ndarray, limits: np.ndarray, weights: np.ndarray
) -> Intervals:
    first, past = np.searchsorted(limits, low, "right"), np.searchsorted(limits, high) + 1
    first = np.minimum(first, past - 1)  # an exact value lies in the cell that it ends
    codes, which = np.unique(first * (len(limits) + 2) + past, return_inverse=True)
    return Intervals(*np.divmod(codes, len(limits) + 2), which, weights, len(limits) + 1)


def steps_from_intervals(sample: Sample) -> Steps:
    low, high = limits_of(sample)
    limits = distinct_limits(low, high, fewest=1)
    intervals = _intervals(low, high, limits, sample.weights)
    (mass,), (converged,) = intervals.masses(np.ones((1, len(low))))
    if not converged:
        warn(
            "The EM iteration did not converge. Round the limits to fewer values.",
            ConvergenceWarning,
        )
    mass /= mass.sum()
    influence, loss = _influence(intervals, mass, sample)
    found = Estimate([], _above(mass).clip(0, 1), influence, intervals)
    return Steps(
        limits, found, _trials_among_intervals(intervals, mass, sample), loss, bool(converged)
    )


def rough_steps(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Limits and the shares above them, for a plot. Many limits are rounded to a few."""
    both = np.array(limits_of(sample))
    finite = np.isfinite(both)
    limits = np.unique(both[finite])
    if len(limits) > _MOST_PLOTTED:
        limits = np.unique(
            np.quantile(both[finite], np.linspace(0, 1, _MOST_PLOTTED), method="nearest")
        )
        # An interval narrower than the rounding goes to the cell that holds its middle.
        nearest = limits[np.searchsorted((limits[1:] + limits[:-1]) / 2, both)]
        narrow = finite.all(axis=0) & (nearest[0] == nearest[1])
        nearest[:, narrow] = limits[np.searchsorted(limits, both[:, narrow].mean(axis=0))]
        both = np.where(finite, nearest, both)
    mass = _intervals(both[0], both[1], limits, sample.weights).masses(np.ones((1, len(sample.y))))[
        0
    ][0]
    shown = limits > 0 if limits[0] == 0 and both[1].min() > 0 else slice(None)
    return limits[shown], _above(mass / mass.sum())[shown]
