"""Turnbull's estimator for thresholds known to lie in intervals, as in double-bounded surveys."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.table import as_frame, row_values
from jaxsemi._errors import ConvergenceWarning, DataError, warn
from jaxsemi._estimators.common import estimator
from jaxsemi._estimators.turnbull import step_result
from jaxsemi._inference.resampling import Refit
from jaxsemi._inference.sandwich import sandwich
from jaxsemi._results.turnbull import TurnbullResult
from jaxsemi._runtime import bucket, fetch, pad
from jaxsemi._solve.fixed_point import iterate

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
class _Intervals:
    """Cell j holds the thresholds from limit j - 1 up to, but not including, limit j."""

    first: np.ndarray  # per distinct interval
    past: np.ndarray
    which: np.ndarray  # each row's distinct interval
    weights: np.ndarray
    cells: int

    def masses(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = np.array([np.bincount(self.which, self.weights * count) for count in counts])
        shares = shares / shares.sum(axis=1, keepdims=True)
        # Mass can lie only where an interval starts and no other starts before one ends.
        starts, ends = np.unique(self.first), np.unique(self.past)
        innermost = np.unique(starts[np.searchsorted(starts, ends) - 1])
        start = np.bincount(innermost, minlength=bucket(self.cells, 32)) / len(innermost)
        length = bucket(len(self.first), 32)
        limits = pad(self.first, length, "edge"), pad(self.past, length, "edge")
        mass, gap = fetch(_self_consistent(*limits, pad(shares, length, axis=1), start))
        return np.where(mass > 1e-7, mass, 0)[:, : self.cells], gap <= 1e-6

    def resampler(self) -> tuple[Refit, int]:
        def refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mass, ok = self.masses(counts)
            return _above(mass / mass.sum(axis=1, keepdims=True)), ok

        return refit, len(self.which)


def _above(mass: np.ndarray) -> np.ndarray:
    return np.cumsum(mass[..., :0:-1], axis=-1)[..., ::-1]


def _covariance(
    intervals: _Intervals, mass: np.ndarray, sample: Sample
) -> tuple[np.ndarray, float]:
    """Of the shares above each limit, with empty cells held empty; and the mean loss."""
    held = np.flatnonzero(mass)
    inside = (intervals.first[:, None] <= held) & (held < intervals.past[:, None])
    probability = inside @ mass[held]
    scores = (inside[:, :-1].astype(float) - inside[:, -1:]) / probability[:, None]
    totals = np.bincount(intervals.which, sample.weights)
    inverse = np.linalg.pinv((scores.T * totals) @ scores, hermitian=True)
    moves = _above(np.eye(len(mass))[held[:-1]] - np.eye(len(mass))[held[-1]])
    effects = scores @ inverse @ moves
    if sample.clusters is None:
        covariance = sandwich(
            effects * np.sqrt(np.bincount(intervals.which, sample.weights**2))[:, None]
        )
    else:
        members = sparse.csr_array((sample.weights, (sample.clusters, intervals.which)))
        covariance = sandwich(members @ effects, np.arange(members.shape[0]))
    return covariance, float(-totals @ np.log(probability) / totals.sum())


def _limits(table: pd.DataFrame, name: str, source: Any, open_end: float) -> np.ndarray:
    column = row_values(table, name, source)
    numbers = pd.to_numeric(column, errors="coerce")
    if (stray := numbers.isna() & column.notna()).any():
        raise DataError(
            f"{column.name!r} holds {column[stray].iloc[0]!r}. Use numbers, and NaN for an open "
            "end."
        )
    return numbers.astype(float).fillna(open_end).to_numpy()


@estimator
def turnbull_intervals(
    lower: Any,
    upper: Any,
    data: Any = None,
    *,
    weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
) -> TurnbullResult:
    """The distribution of a threshold that each row places between two limits.

    Args:
        lower: The highest bid accepted; 0, -inf or NaN if none was.
        upper: The lowest bid refused; inf or NaN if none was.
        data: A table, if the other arguments name its columns.
        weights: Survey weights. The rest is as for `sls`.
    """
    if data is None and (np.ndim(lower) != 1 or isinstance(upper, str)):
        raise DataError("Pass lower and upper as arrays, or as names of the columns of data=.")
    table = as_frame({"lower": lower} if data is None else data)
    low, high = _limits(table, "lower", lower, -np.inf), _limits(table, "upper", upper, np.inf)
    if (wrong := low >= high).any():
        row = int(wrong.argmax())
        raise DataError(
            f"lower must be below upper, but {wrong.sum():,} rows break that, such as row "
            f"{table.index[row]} ({low[row]:g}, {high[row]:g}). Give an exact value a narrow "
            "interval."
        )
    finite = np.unique(np.append(low[np.isfinite(low)], high[np.isfinite(high)]))
    limits = finite[1:] if len(finite) and finite[0] == 0 and high.min() > 0 else finite
    if not 2 <= len(limits) <= MAX_LIMITS:
        remedy = (
            "The survey needs at least two bid levels"
            if len(limits) < 2
            else f"Round them to at most {MAX_LIMITS:,}"
        )
        raise DataError(f"The intervals have {len(limits):,} distinct bids. {remedy}.")

    # A row with neither limit is missing; the others are described by their rank and a limit.
    bid = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, np.nan))
    options = {
        k: row_values(table, k, v).to_numpy()
        for k, v in (("weights", weights), ("cluster", cluster))
        if v is not None
    }
    rows = pd.DataFrame({"interval": np.arange(len(bid)), "bid": bid}, table.index)
    sample = build_sample(
        "interval ~ bid", rows, intercept=False, binary=False, missing=missing, **options
    )
    first = np.searchsorted(limits, low[sample.kept], "right")
    past = np.searchsorted(limits, high[sample.kept]) + 1
    codes, which = np.unique(first * (len(limits) + 2) + past, return_inverse=True)
    intervals = _Intervals(
        *np.divmod(codes, len(limits) + 2), which, sample.weights, len(limits) + 1
    )
    (mass,), (converged,) = intervals.masses(np.ones((1, len(which))))
    if not converged:
        warn(
            "The EM iteration did not converge. Round the limits to fewer values.",
            ConvergenceWarning,
        )
    mass /= mass.sum()
    covariance, loss = _covariance(intervals, mass, sample)
    return step_result(
        replace(sample, outcome="threshold between two limits"),
        "bid",
        limits,
        _above(mass),
        covariance,
        model="Turnbull, from intervals",
        converged=bool(converged),
        objective=loss,
        _refits=intervals,
        _answers=False,
        _details={"Bids": f"{len(limits)} levels"},
    )
