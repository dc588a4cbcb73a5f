"""Censored and truncated outcomes, and durations, as intervals for index + error."""

from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import Values, assigned, is_traced, namespace
from jaxsemi._inference.sampling import Sampling
from jaxsemi.pure._intervals.fit import IntervalFit, IntervalSolver
from jaxsemi.pure._intervals.likelihood import Brackets


def _beside(values: Values, places: Values, beyond: Values) -> Values:
    """`values` at some places, which may be one past either end."""
    inside = (places >= 0) & (places < len(values))
    return namespace(values, places).where(inside, values[places.clip(0, len(values) - 1)], beyond)


def ties_as_intervals(lower: Values, upper: Values, copies: Values) -> tuple[Values, Values]:
    """A value that several rows share was rounded: it stands for all nearer to it than to others.

    Taken as exact, ties would draw the slopes to zero, where a free density can pile up on them.
    The least and the greatest value have an open end. A censored row begins where the interval of
    any tied value at or next to its limit ends, so that none overlap and no gap is left.
    """
    xp = namespace(lower, upper, copies)
    recorded = xp.where(xp.isfinite(lower), lower, upper)
    order = xp.argsort(xp.where(copies > 0, recorded, np.inf))
    values, copies = xp.where(copies > 0, recorded, np.inf)[order], copies[order]
    low, high = lower[order], upper[order]
    first, after = (xp.searchsorted(values, values, side) for side in ("left", "right"))

    def sharing(chosen: Values) -> Values:
        running = xp.append(0, xp.cumsum(copies * chosen))
        return running[after] - running[first]

    tied = sharing(low == high) > 1
    if not (is_traced(tied) or tied.any()):
        return lower, upper
    below, above = (
        (values + _beside(values, *next_)) / 2 for next_ in ((first - 1, -np.inf), (after, np.inf))
    )
    # Past the last value there may be censored rows, and then its interval must have an end.
    closed = [xp.isinf(e) & (sharing(xp.isinf(r)) > 0) for e, r in ((below, low), (above, high))]
    below, above = (
        xp.where(closed[0], 2 * values - xp.where(xp.isinf(above), values, above), below),
        xp.where(closed[1], 2 * values - xp.where(xp.isinf(below), values, below), above),
    )
    past = xp.where(tied, above, xp.where(_beside(tied, first - 1, False), below, values))
    short = xp.where(tied, below, xp.where(_beside(tied, after, False), above, values))
    grouped = tied & (low == high) & xp.isfinite(xp.minimum(values - below, above - values))
    ends = (
        xp.where(grouped, below, xp.where(xp.isinf(high) & (copies > 0), past, low)),
        xp.where(grouped, above, xp.where(xp.isinf(low) & (copies > 0), short, high)),
    )
    return assigned(lower, order, ends[0]), assigned(upper, order, ends[1])


class LimitedOutcome(NamedTuple):
    """What is known of each row's latent outcome, in the units of the data."""

    lower: Values
    upper: Values
    window: tuple[Values, Values] | None = None  # the limits of a truncated sample
    log: bool = False  # whether it is its logarithm that is index + error

    @classmethod
    def of(
        cls, y: Values, floor: Values, ceiling: Values, truncated: bool = False, log: bool = False
    ) -> "LimitedOutcome":
        xp = namespace(y, floor, ceiling)
        if truncated:
            return cls(y, y, (floor + 0 * y, ceiling + 0 * y), log)
        return cls(xp.where(y == floor, -np.inf, y), xp.where(y == ceiling, np.inf, y), None, log)

    def rounded(self, sampling: Sampling) -> "LimitedOutcome":
        copies = sampling.counts.each * (sampling.weights > 0)
        ends = ties_as_intervals(self.lower, self.upper, copies)
        if self.window is not None:
            ends = ends[0].clip(*self.window), ends[1].clip(*self.window)
        return self._replace(lower=ends[0], upper=ends[1])

    def brackets(self, x: Values) -> Brackets:
        xp, ends = namespace(self), (self.lower, self.upper)
        if self.log:
            lower, upper = (xp.where(e > 0, xp.log(xp.where(e > 0, e, 1)), -np.inf) for e in ends)
            return Brackets(lower, upper, x)
        return Brackets(*ends, x, window=self.window)

    def fit(self, x: Values, solver: IntervalSolver) -> IntervalFit:
        """Its objective is of the outcome's own density, averaged over a rounded value's width."""
        xp, weights = namespace(self, x), solver.sampling.weights
        found = solver.fit(self.brackets(x), xp.zeros(x.shape[1]), observed=True)
        width = self.upper - self.lower
        units = xp.where(width == 0, self.lower if self.log else 1.0, width)
        units = xp.log(xp.where(xp.isfinite(units) & (units > 0), units, 1))
        return found._replace(objective=found.objective + weights @ units / weights.sum())
