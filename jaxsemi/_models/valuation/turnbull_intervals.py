"""Turnbull's estimator for thresholds known to lie in intervals, as in double-bounded surveys."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._compile import program
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.table import as_frame, row_values
from jaxsemi._errors import ConvergenceWarning, DataError, warn
from jaxsemi._inference.algebra import membership
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._models.options import Options, estimate
from jaxsemi._models.valuation.turnbull import step_result
from jaxsemi._models.valuation.turnbull_result import TurnbullResult
from jaxsemi._report.result import Result
from jaxsemi._runtime import bucket, fetch, pad
from jaxsemi._solve.fixed_point import iterate
from jaxsemi._types import Data, PerRow

MAX_LIMITS = 2_000
_MAX_STEPS = 200_000


@program()
def _self_consistent(first: Array, past: Array, shares: Array, start: Array) -> tuple[Array, Array]:
    """EM for the mass of each cell, given intervals that hold the cells first to past - 1."""

    def solve(share: Array) -> tuple[Array, Array]:
        def step(mass: Array) -> tuple[Array, Array]:
            below = jnp.cumsum(jnp.append(0, mass))
            pull = share / jnp.maximum(below[past] - below[first], 1e-300)
            gain = jnp.cumsum(jnp.zeros(len(below)).at[first].add(pull).at[past].add(-pull))[:-1]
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


def _limits(table: pd.DataFrame, name: str, source: Any, open_end: float) -> np.ndarray:
    column = row_values(table, name, source)
    numbers = pd.to_numeric(column, errors="coerce")
    if (stray := numbers.isna() & column.notna()).any():
        raise DataError(
            f"{column.name!r} holds {column[stray].iloc[0]!r}. Use numbers, and NaN for an open "
            "end."
        )
    return numbers.astype(float).fillna(open_end).to_numpy()


def _distinct_limits(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    finite = np.unique(np.append(low[np.isfinite(low)], high[np.isfinite(high)]))
    limits = finite[1:] if len(finite) and finite[0] == 0 and high.min() > 0 else finite
    if not 2 <= len(limits) <= MAX_LIMITS:
        remedy = (
            "The survey needs at least two bid levels"
            if len(limits) < 2
            else f"Round them to at most {MAX_LIMITS:,}"
        )
        raise DataError(f"The intervals have {len(limits):,} distinct bids. {remedy}.")
    return limits


@dataclass(frozen=True, kw_only=True)
class IntervalOptions(Options):
    lower: PerRow
    upper: PerRow

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        if data is None and (np.asarray(self.lower).ndim != 1 or isinstance(self.upper, str)):
            raise DataError("Pass lower and upper as arrays, or as names of the columns of data=.")
        table = as_frame({"lower": self.lower} if data is None else data)
        low = _limits(table, "lower", self.lower, -np.inf)
        high = _limits(table, "upper", self.upper, np.inf)
        if (wrong := low >= high).any():
            row = int(wrong.argmax())
            raise DataError(
                f"lower must be below upper, but {wrong.sum():,} rows break that, such as row "
                f"{table.index[row]} ({low[row]:g}, {high[row]:g}). Give an exact value a narrow "
                "interval."
            )
        _distinct_limits(low, high)
        # A row with neither limit is missing. Its outcome orders an interval among the others.
        bid = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, np.nan))
        rank = sum(np.unique(ends, return_inverse=True)[1] for ends in (low, high))
        given = {k: v for k, v in vars(rows).items() if k != "missing" and v is not None}
        rows = replace(rows, **{k: row_values(table, k, v) for k, v in given.items()})
        described = pd.DataFrame({"rank": rank, "bid": bid}, table.index)
        extras = {"lower": low, "upper": high}
        sample = build_sample(
            "rank ~ bid", described, rows, intercept=False, binary=False, extras=extras
        )
        return replace(sample, outcome="threshold between two limits")

    def for_refits(self, result: Result) -> Self:
        return replace(self, lower=None, upper=None)

    def fit(self, sample: Sample) -> TurnbullResult:
        low, high = (sample.extras[name].to_numpy() for name in ("lower", "upper"))
        limits = _distinct_limits(low, high)
        first, past = np.searchsorted(limits, low, "right"), np.searchsorted(limits, high) + 1
        codes, which = np.unique(first * (len(limits) + 2) + past, return_inverse=True)
        intervals = Intervals(
            *np.divmod(codes, len(limits) + 2), which, sample.weights, len(limits) + 1
        )
        (mass,), (converged,) = intervals.masses(np.ones((1, len(which))))
        if not converged:
            warn(
                "The EM iteration did not converge. Round the limits to fewer values.",
                ConvergenceWarning,
            )
        mass /= mass.sum()
        influence, loss = _influence(intervals, mass, sample)
        return step_result(
            sample,
            limits,
            Estimate([], _above(mass), influence, intervals),
            model="Turnbull, from intervals",
            converged=bool(converged),
            objective=loss,
            _bid="bid",
            _answers=False,
            _details={"Bids": f"{len(limits)} levels"},
        )


def turnbull_intervals(
    lower: PerRow,
    upper: PerRow,
    data: Data | None = None,
    *,
    weights: PerRow = None,
    cluster: PerRow = None,
    strata: PerRow = None,
    frequencies: PerRow = None,
    missing: str = "drop",
) -> TurnbullResult:
    """The distribution of a threshold that each row places between two limits.

    Args:
        lower: The highest bid accepted; 0, -inf or NaN if none was.
        upper: The lowest bid refused; inf or NaN if none was.
        data: A table, if the other arguments name its columns.
        weights: Survey weights. The rest is as for `sls`.
    """
    return estimate(turnbull_intervals, IntervalOptions, locals(), formula="")
