"""Where the spline of an unknown error has its knots, and how smooth it is taken to be."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import softmax

from jaxsemi._inference.counts import Counts

_UNSEEN = 0.002  # share of the limits that may lie beyond each end of the knots
_MARGIN = 0.25  # standard deviations of the error
# The prior's standard deviations for the log slope's bend: from all but normal to all but free.
_BENDS = np.geomspace(0.05, 10, 20)


def knot_count(size: float) -> int:
    return 20 if size <= 20_000 else 32


def _finite_quantiles(limits: np.ndarray, counts: Counts, shares: Any) -> Any:
    finite = np.isfinite(limits)
    return counts.subset(finite).quantile(limits[finite], shares)


def _of_all_limits(lower: np.ndarray, upper: np.ndarray, counts: Counts, shares: Any) -> np.ndarray:
    twice = None if counts.frequencies is None else np.tile(counts.frequencies, 2)
    return _finite_quantiles(np.append(lower, upper), Counts(2 * counts.rows, twice), shares)


def seen_range(lower: np.ndarray, upper: np.ndarray, counts: Counts) -> np.ndarray:
    """That of all but stray limits."""
    return _of_all_limits(lower, upper, counts, [_UNSEEN, 1 - _UNSEEN])


def place_knots(
    lower: np.ndarray, upper: np.ndarray, counts: Counts, center: float, scale: float, count: int
) -> np.ndarray:
    """Where errors are known to lie: half of the knots evenly, and half where limits are dense."""
    likely = np.clip(center + scale * np.array([-2, 2]), *seen_range(lower, upper, counts))
    low = min(_finite_quantiles(upper, counts, _UNSEEN), likely[0], center - scale)
    high = max(_finite_quantiles(lower, counts, 1 - _UNSEEN), likely[1], center + scale)
    low, high, shares = low - _MARGIN * scale, high + _MARGIN * scale, np.linspace(0, 1, 41)
    limits = _of_all_limits(lower, upper, counts, shares)
    limits = np.concatenate([[low], np.clip(limits[1:-1], low, high), [high]])
    # Smoothed, or knots would pile up on each of a few bids.
    for _ in range(2):
        limits = np.convolve(
            np.pad(limits, 4, "reflect", reflect_type="odd"), np.ones(9) / 9, "valid"
        )
    blend = (shares + (limits - low) / (high - low)) / 2
    knots = np.interp(np.linspace(0, 1, count), blend, limits)
    return 0.99 * knots + 0.01 * np.linspace(low, high, count)


def roughness(count: int, spacing: float) -> np.ndarray:
    """The precision of a Matern process for the log slopes, less their mean, which is free.

    `spacing` is in standard deviations of the error. Over about one of those the process turns
    back to its mean, so a tail that the bids do not show tends to a normal one.
    """
    first, second = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    level = np.eye(count) - 1 / count
    return second.T @ second / spacing**3 + first.T @ first / spacing + level * spacing / 4


class Stiffness(NamedTuple):
    value: float  # the multiple of the roughness that is the penalty
    doubt: np.ndarray  # the covariance of the estimate over the values that are plausible


def likely_stiffness(
    information: np.ndarray, gradient: np.ndarray, coords: np.ndarray, rough: np.ndarray, rank: int
) -> Stiffness:
    """By marginal likelihood, in a quadratic model of the loss about `coords`.

    It is the posterior mean of the multiple's log. The most likely value would often be infinite,
    and then intervals would take the normal law for certain.
    """
    units = np.diag(information + rough) ** -0.5
    pull = units * (information @ coords - gradient)
    information, rough = (m * np.outer(units, units) for m in (information, rough))
    shares, axes = eigh(rough, information + rough + 1e-12 * np.eye(len(coords)))
    shares, axes, candidates = shares[-rank:], axes[:, -rank:], _BENDS**-2

    def precision(stiffness: Any) -> np.ndarray:
        return np.maximum(1 - shares, 0) + stiffness * shares

    each, pull = precision(candidates[:, None]), pull @ axes
    chances = softmax(((pull**2 / each - np.log(each)).sum(axis=1) + rank * np.log(candidates)) / 2)
    chosen = float(np.exp(chances @ np.log(candidates)))
    moves = (pull / each - pull / precision(chosen)) @ axes.T * units
    return Stiffness(chosen, (moves.T * chances) @ moves)
