"""Where the spline of an unknown error has its knots, and how smooth it is taken to be."""

from typing import Any, NamedTuple

import numpy as np

from jaxsemi._arrays import Values, is_traced, namespace, rounding
from jaxsemi._inference.algebra import relative_eigh
from jaxsemi._inference.counts import Counts
from jaxsemi.pure._whitening import quantiles_among

_UNSEEN = 0.002  # share of the limits that may lie beyond each end of the knots
_MARGIN = 0.25  # standard deviations of the error
_STRAIGHT = 1.5  # standard deviations, within which a stretched axis is nearly straight
# The prior's standard deviations for the log slope's bend: from all but normal to all but free.
_BENDS = np.geomspace(0.05, 10, 20)


def knot_count(size: float) -> int:
    return 20 if size <= 20_000 else 32


def finite_quantiles(limits: np.ndarray, counts: Counts, shares: Any) -> Any:
    finite = namespace(limits).isfinite(limits)
    if is_traced(limits):
        found = quantiles_among(limits[:, None], finite[:, None], list(np.ravel(shares)))
        return found.reshape(np.shape(shares))
    return counts.subset(finite).quantile(limits[finite], shares)


def _of_all_limits(lower: np.ndarray, upper: np.ndarray, counts: Counts, shares: Any) -> np.ndarray:
    both = namespace(lower).append(lower, upper)
    twice = None if counts.frequencies is None else np.tile(counts.frequencies, 2)
    return finite_quantiles(both, Counts(2 * counts.rows, twice), shares)


def seen_range(lower: np.ndarray, upper: np.ndarray, counts: Counts) -> np.ndarray:
    """That of all but stray limits."""
    return _of_all_limits(lower, upper, counts, [_UNSEEN, 1 - _UNSEEN])


def _place_knots(
    lower: np.ndarray, upper: np.ndarray, counts: Counts, center: float, scale: float, count: int
) -> np.ndarray:
    """Where errors are known to lie: half of the knots evenly, and half where limits are dense."""
    xp = namespace(lower)
    likely = xp.clip(center + scale * np.array([-2, 2]), *seen_range(lower, upper, counts))
    low = xp.stack([finite_quantiles(upper, counts, _UNSEEN), likely[0], center - scale]).min()
    high = xp.stack([finite_quantiles(lower, counts, 1 - _UNSEEN), likely[1], center + scale]).max()
    low, high, shares = low - _MARGIN * scale, high + _MARGIN * scale, np.linspace(0, 1, 41)
    limits = xp.hstack(
        [low, _of_all_limits(lower, upper, counts, shares)[1:-1].clip(low, high), high]
    )
    for _ in range(2):  # smoothed, or knots would pile up on each of a few bids
        padded = xp.pad(limits, 4, "reflect", reflect_type="odd")
        limits = xp.convolve(padded, np.ones(9) / 9, "valid")
    blend, even = (shares + (limits - low) / (high - low)) / 2, np.linspace(0, 1, count)
    return 0.99 * xp.interp(even, blend, limits) + 0.01 * (low + (high - low) * even)


class Knots(NamedTuple):
    places: Values
    spacing: Values  # their mean gap before any stretch, in deviations of the error
    stretch: Values  # of the axis at each

    @classmethod
    def place(
        cls,
        lower: Values,
        upper: Values,
        counts: Counts,
        center: Values,
        scale: Values,
        count: int,
        robust: bool,
    ) -> "Knots":
        """If `robust`, on an axis that is logarithmic far out, so that heavy tails take few."""
        xp, width = namespace(lower), _STRAIGHT * scale
        if not robust:
            places = _place_knots(lower, upper, counts, center, scale, count)
            return cls(places, xp.ptp(places) / scale / (count - 1), np.ones(count))
        lower, upper = (xp.arcsinh((end - center) / width) for end in (lower, upper))
        even = _place_knots(lower, upper, counts, 0.0, 1 / _STRAIGHT, count)
        spacing = xp.ptp(even) * _STRAIGHT / (count - 1)
        return cls(center + width * xp.sinh(even), spacing, xp.cosh(even))


def roughness(count: int, spacing: float) -> np.ndarray:
    """The precision of a Matern process for the log slopes, less their mean, which is free.

    `spacing` is in standard deviations of the error. Over about one of those the process turns
    back to its mean, so a tail that the bids do not show tends to a normal one.
    """
    first, second = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    level = np.eye(count) - 1 / count
    return second.T @ second / spacing**3 + first.T @ first / spacing + level * spacing / 4


class Stiffness(NamedTuple):
    value: Values  # the multiple of the roughness that is the penalty
    variance: Values  # of the estimate, over the values that are plausible


def likely_stiffness(
    information: np.ndarray, gradient: np.ndarray, coords: np.ndarray, rough: np.ndarray, rank: int
) -> Stiffness:
    """By marginal likelihood, in a quadratic model of the loss about `coords`.

    It is the posterior mean of the multiple's log. The most likely value would often be infinite,
    and then intervals would take the normal law for certain.
    """
    xp, candidates = namespace(information), _BENDS**-2
    units = xp.diag(information + rough) ** -0.5
    score = units * (information @ coords - gradient)  # at coordinates of zero
    information, rough = (m * xp.outer(units, units) for m in (information, rough))
    ridge = max(1e-12, 10 * rounding(rough)) * np.eye(len(coords))
    shares, axes = relative_eigh(rough, information + rough + ridge)
    shares, axes = shares[-rank:], axes[:, -rank:]

    def precision(stiffness: Any) -> np.ndarray:
        return xp.maximum(1 - shares, 0) + stiffness * shares

    each, score = precision(candidates[:, None]), score @ axes
    likelihoods = ((score**2 / each - xp.log(each)).sum(axis=1) + rank * np.log(candidates)) / 2
    posterior = xp.exp(likelihoods - likelihoods.max())
    posterior = posterior / posterior.sum()
    chosen = xp.exp(posterior @ np.log(candidates))
    moves = (score / each - score / precision(chosen)) @ axes.T * units
    return Stiffness(chosen, (moves.T * posterior) @ moves)
