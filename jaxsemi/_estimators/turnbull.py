"""Turnbull's estimator for single answers."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.special import chdtrc

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._estimators.common import estimator
from jaxsemi._estimators.threshold.bids import (
    are_continuous,
    count_levels,
    describe_truncation,
    review_trend,
)
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.resampling import Refit
from jaxsemi._inference.sandwich import sandwich
from jaxsemi._results.turnbull import StepLaw, TurnbullResult
from jaxsemi._runtime import bucket, fetch, pad
from jaxsemi._smoothing.isotonic import pool_adjacent

_MOST_REPORTED = 100


@program()
def _falling(sums: Array, weights: Array) -> Array:
    return -jax.vmap(pool_adjacent)(-sums, weights)


@dataclass(frozen=True)
class _Answers:
    level: np.ndarray  # each row's rank among the bids
    y: np.ndarray
    weights: np.ndarray
    reported: np.ndarray | slice

    def shares(self, counts: np.ndarray) -> np.ndarray:
        """Acceptance at each level, pooled until it falls, for each set of counts."""
        levels = self.level.max() + 1
        totals = (
            np.array([np.bincount(self.level, w * c) for c in counts])
            for w in (self.weights * self.y, self.weights)
        )
        return (
            fetch(_falling(*(pad(a, bucket(levels, 32), axis=1) for a in totals)))[:, :levels] + 0.0
        )

    def resampler(self) -> tuple[Refit, int]:
        return (
            lambda counts: (self.shares(counts)[:, self.reported], np.ones(len(counts), bool))
        ), len(self.y)


def floor_below(bids: np.ndarray) -> float:
    """The least possible threshold: zero, unless a bid shows that it can be lower."""
    return min(0.0, float(np.nextafter(bids[0] - 1e-12 * np.ptp(bids), -np.inf)))


def step_result(
    sample: Sample,
    bid: str,
    bids: np.ndarray,
    shares: np.ndarray,
    covariance: np.ndarray,
    **fields: Any,
) -> TurnbullResult:
    truncation = describe_truncation(
        1 - shares[0] if bids[0] < 0 else 0.0, shares[-1], bids[0], bids[-1]
    )
    if truncation:
        warn(truncation, IdentificationWarning)
    label = sample.errors_label("influence functions")
    return TurnbullResult(
        _sample=sample,
        _names=[f"{level:.12g}" for level in bids],
        _estimate=shares,
        _uncertainty=Uncertainty(covariance, label),
        _law=StepLaw(bids, shares, floor_below(bids)),
        _bid=bid,
        _truncation=truncation,
        **fields,
    )


def _review_pooling(bid: str, answers: _Answers, shares: np.ndarray) -> None:
    mass = np.bincount(answers.level, answers.weights)
    raw = np.bincount(answers.level, answers.weights * answers.y) / mass
    effective = mass**2 / np.bincount(answers.level, answers.weights**2)
    misfit = effective @ ((raw - shares) ** 2 / np.maximum(shares * (1 - shares), 1e-12))
    if chdtrc(len(raw) - 1, misfit) < 0.01:
        warn(
            f"Acceptance rises with the bid {bid!r} over part of its range, by more than chance "
            "explains. Those bids were pooled; check that they were assigned at random.",
            IdentificationWarning,
        )


def fit_turnbull(sample: Sample, bid: str) -> TurnbullResult:
    offered = sample.frame[bid].to_numpy(float)
    levels = count_levels(bid, offered)
    bids, level = np.unique(offered, return_inverse=True)
    answers = _Answers(level, sample.y, sample.weights, slice(None))
    shares = answers.shares(np.ones((1, len(level))))[0]
    if review_trend(bid, offered, sample.y, sample.weights) and not are_continuous(levels):
        _review_pooling(bid, answers, shares)

    # A pooled block is one proportion, with that proportion's sampling error.
    steps = np.diff(shares) < 0
    block = np.append(0, np.cumsum(steps))
    own, fitted = block[level], shares[level]
    scores = sample.weights * (sample.y - fitted) / np.bincount(own, sample.weights)[own]
    covariance = sandwich(sparse.csr_array((scores, own, np.arange(len(own) + 1))), sample.clusters)
    kept = np.append(True, steps) | np.append(steps, True) | (levels <= _MOST_REPORTED)
    return step_result(
        sample,
        bid,
        bids[kept],
        shares[kept],
        covariance[np.ix_(block[kept], block[kept])],
        model="Turnbull",
        converged=True,
        objective=sample.log_loss(fitted),
        _refits=replace(answers, reported=kept),
        _details={"Bids": f"{bid}, {levels} levels"},
    )


@estimator
def turnbull(
    formula: str, data: Any, *, weights: Any = None, cluster: Any = None, missing: str = "drop"
) -> TurnbullResult:
    """The distribution of a threshold from single yes/no answers, with no assumption on it.

    Args:
        formula: The answer and the bid alone, as in "yes ~ bid".
        weights: Survey weights, as a column or array. The rest is as for `sls`.
    """
    sample = build_sample(
        formula, data, intercept=False, weights=weights, cluster=cluster, missing=missing
    )
    if len(sample.names) != 1 or sample.names != sample.encoder.variables:
        raise DataError(
            "turnbull takes one numeric bid column and nothing else, as in 'yes ~ bid', not "
            f"{formula!r}. For covariates or a log bid, use valuation."
        )
    return fit_turnbull(sample, sample.names[0])
