"""Whether the thresholds beyond the bids matter to the mean, in people or in money."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxsemi._data.sample import Sample
from jaxsemi._newton import ridge_logit

BELOW, ABOVE = 0, 1
MANY_PEOPLE = 0.05
_MUCH_MONEY = 0.01  # of the mean
_MANY_ERRORS = 0.5  # a bias of so many standard errors takes coverage from 95% to 92%
_MUCH_GUESSED, _MOSTLY_GUESSED = 0.05, 0.25  # of the mean


def matters(money: float, mean: float, std_error: float) -> bool:
    """Whether a reader could tell a mean from one that lacks this much."""
    return not abs(money) <= min(_MUCH_MONEY * abs(mean), _MANY_ERRORS * std_error)


class Tail(NamedTuple):
    share: float  # of the people, beyond the end of the bids
    decay: float = 0.0  # the distance over which that share falls by a factor of e

    def money(self, end: float, log: bool, side: int) -> float:
        """The share times its mean distance beyond `end`, on the upper (+1) or lower side."""
        if not log or not self.share:
            return self.share and self.share * self.decay
        if side < 0:
            return self.share * end * (1 - 1 / (1 + self.decay))
        return self.share * end * self.decay / (1 - self.decay) if self.decay < 1 else np.inf


def _counted_share(bids: np.ndarray, yes: np.ndarray, sample: Sample) -> float:
    rows = sample.counts.written_out
    count = min(max(20, int(0.6 * np.sqrt(rows))), rows // 3)
    high = sample.counts.ranked(bids, np.array([rows - 1 - count]))
    highest = bids > high if bids.max() > high else bids >= high
    return float(np.average(yes[highest], weights=sample.weights[highest]))


def upper_tail(bids: np.ndarray, yes: np.ndarray, sample: Sample) -> tuple[float, Tail]:
    """The share who accept the highest bids; and the tail, by a logit through the last to accept.

    A few percent cannot be counted among the few highest bids, yet may hold much of the money.
    """
    accepted, counted = yes > 0.5, _counted_share(bids, yes, sample)
    if not accepted.any():
        return counted, Tail(0.0)
    among = sample.counts.subset(accepted)
    last = max(among.written_out - 1 - max(20, int(2 * np.sqrt(among.written_out))), 0)
    start = min(among.ranked(bids[accepted], np.array([last]))[0], bids[bids < bids.max()].max())
    rows, reach = bids >= start, bids.max() - start
    terms = np.stack([np.ones(rows.sum()), (bids[rows] - bids.max()) / reach])
    line = ridge_logit(terms, yes[rows], sample.weights[rows], [1e-9, 1e-9])
    # Noise can make a short stretch look flat, so no tail falls more slowly than all the bids show.
    decay = min(reach / max(-line[1], 1e-9), np.ptp(bids))
    return counted, Tail(float(expit(line[0])), float(decay))


def describe_truncation(tails: list[tuple[str, float, float]], whose: str = "") -> str | None:
    """A sentence on where the mean is truncated, from each side's name, end and share."""
    verbs = {"above": "still accept the highest", "below": "refuse the lowest"}
    parts = [
        f"{side} at {end:.6g} ({share:.{0 if share > MANY_PEOPLE else 1}%} {verbs[side]} bids)"
        for side, end, share in tails
    ]
    if not parts:
        return None
    return (
        f"The bids do not cover the distribution, so the mean is truncated{whose} "
        f"{' and '.join(parts)}. Quantiles within the bids are unaffected."
    )


class Reach(NamedTuple):
    """Single answers, and how far their bids reach."""

    sample: Sample
    net_bids: np.ndarray
    ends: np.ndarray  # on the model's scale
    moves: bool  # whether they move with the covariates

    def truncation(self, log: bool, has_zero: bool, mean: float, std_error: float) -> str | None:
        found, y = [], self.sample.y
        low, high = np.exp(self.ends) if log else self.ends
        for name, side, end, yes in (("above", 1, high, y), ("below", -1, low, 1 - y)):
            counted, tail = upper_tail(side * self.net_bids, yes, self.sample)
            if side < 0 and has_zero and end <= 0:
                continue
            if counted > MANY_PEOPLE:
                found.append((name, end, counted))
            elif matters(tail.money(end, log, side), mean, std_error):
                found.append((name, end, tail.share))
        return describe_truncation(found, ", at average covariates," * self.moves)


class Unseen(NamedTuple):
    """What an unknown law puts below and above every amount that the answers show."""

    shares: np.ndarray
    money: np.ndarray
    size: float  # of a typical threshold

    def dominates(self, side: int) -> bool:
        """Whether a tail is too much of the mean for a guess at it to be reported."""
        return not (
            self.money[side] <= _MOSTLY_GUESSED * self.size and self.shares[side] <= _MOSTLY_GUESSED
        )

    def describe(self, log: bool) -> str | None:
        sentences = []
        for side, name in ((ABOVE, "above"), (BELOW, "below")):
            who = (
                f"{self.shares[side]:.1%} of people lie {name} all amounts asked of anyone, net of "
                "covariates"
            )
            remedy = "The median needs no such guess."
            if side == BELOW and not log:
                remedy = "If no value can be negative, use log=True or zero=."
            if self.dominates(side) and (side == ABOVE or not log):
                where = "at the highest bid" if side == ABOVE else "below"
                sentences.append(f"The mean is truncated {where}: {who}, by an unknown amount.")
            elif self.money[side] > _MUCH_GUESSED * self.size:
                sentences.append(
                    f"The mean is extrapolated: {who}, and move it by {self.money[side]:.3g}."
                )
            else:
                continue
            sentences.append(remedy)
        return " ".join(dict.fromkeys(sentences)) or None
