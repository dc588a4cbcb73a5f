"""Turnbull's estimator for single answers."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import chdtrc

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, quoted, warn
from jaxsemi._inference.algebra import membership
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.options import Options, estimate
from jaxsemi._models.valuation.bids import (
    are_continuous,
    count_levels,
    describe_truncation,
    review_trend,
)
from jaxsemi._models.valuation.turnbull_result import StepLaw, TurnbullResult
from jaxsemi._runtime import bucket, fetch, pad
from jaxsemi._smoothing.isotonic import pool_adjacent
from jaxsemi._types import Data, PerRow

_MOST_REPORTED = 100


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


def floor_below(bids: np.ndarray) -> float:
    """The least possible threshold: zero, unless a bid shows that it can be lower."""
    return min(0.0, float(np.nextafter(bids[0] - 1e-12 * np.ptp(bids), -np.inf)))


def step_result(sample: Sample, bids: np.ndarray, found: Estimate, **fields: Any) -> TurnbullResult:
    shares, found = found.values, replace(found, names=[f"{level:.12g}" for level in bids])
    truncation = describe_truncation(
        1 - shares[0] if bids[0] < 0 else 0.0, shares[-1], bids[0], bids[-1]
    )
    if truncation:
        warn(truncation, IdentificationWarning)
    return TurnbullResult(
        _sample=sample,
        _inference=Inference.of(sample.sampling, found, "influence functions"),
        _law=StepLaw(bids, shares, floor_below(bids)),
        _truncation=truncation,
        **fields,
    )


def _review_pooling(bid: str, answers: Answers, shares: np.ndarray, sampling: Sampling) -> None:
    mass = np.bincount(answers.level, answers.weights)
    raw = np.bincount(answers.level, answers.weights * answers.y) / mass
    effective = mass**2 / np.bincount(
        answers.level, answers.weights * sampling.per_copy(answers.weights)
    )
    misfit = effective @ ((raw - shares) ** 2 / np.maximum(shares * (1 - shares), 1e-12))
    if chdtrc(len(raw) - 1, misfit) < 0.01:
        warn(
            f"Acceptance rises with the bid {bid!r} over part of its range, by more than chance "
            "explains. Those bids were pooled; check that they were assigned at random.",
            IdentificationWarning,
        )


@dataclass(frozen=True, kw_only=True)
class TurnbullOptions(Options):
    bid: str | None = None  # given by `valuation`, whose sample may have covariates too

    def fit(self, sample: Sample) -> TurnbullResult:
        if self.bid is None and (
            len(sample.names) != 1 or sample.names != sample.encoder.variables
        ):
            raise DataError(
                "turnbull takes one numeric bid column and nothing else, as in 'yes ~ bid', not "
                f"{quoted(sample.names)}. For covariates or a log bid, use valuation."
            )
        bid = self.bid or sample.names[0]
        offered = sample.frame[bid].to_numpy(float)
        levels = count_levels(bid, offered)
        bids, level = np.unique(offered, return_inverse=True)
        answers = Answers(level, sample.y, sample.weights, slice(None))
        shares = answers.shares(np.ones((1, len(level))))[0]
        if review_trend(bid, offered, sample) and not are_continuous(levels):
            _review_pooling(bid, answers, shares, sample.sampling)

        # A pooled block is one proportion, with that proportion's sampling error.
        steps = np.diff(shares) < 0
        block = np.append(0, np.cumsum(steps))
        own, fitted = block[level], shares[level]
        scores = sample.weights * (sample.y - fitted) / np.bincount(own, sample.weights)[own]
        kept = np.append(True, steps) | np.append(steps, True) | (levels <= _MOST_REPORTED)
        influence = Influence(membership(own, scores), np.eye(block[-1] + 1)[block[kept]])
        return step_result(
            sample,
            bids[kept],
            Estimate([], shares[kept], influence, replace(answers, reported=kept)),
            model="Turnbull",
            converged=True,
            objective=sample.log_loss(fitted),
            _bid=bid,
            _cell=self if self.bid else None,
            _details={"Bids": f"{bid}, {levels} levels"},
        )


def turnbull(
    formula: str,
    data: Data,
    *,
    weights: PerRow = None,
    cluster: PerRow = None,
    strata: PerRow = None,
    frequencies: PerRow = None,
    trials: PerRow = None,
    missing: str = "drop",
) -> TurnbullResult:
    """The distribution of a threshold from single yes/no answers, with no assumption on it.

    Args:
        formula: The answer and the bid alone, as in "yes ~ bid".
        weights: Survey weights, as a column or array. The rest is as for `sls`.
    """
    return estimate(turnbull, TurnbullOptions, locals())
