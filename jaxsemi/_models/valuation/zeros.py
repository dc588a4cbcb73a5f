"""A mass at zero in two parts: a logit for who would pay nothing, and a law for the rest.

P(W > bid | x) = P(W > 0 | x) P(W > bid | W > 0, x), as in Cragg (1971).
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, warn
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.parts import joined
from jaxsemi._models.parametric.estimators import baseline
from jaxsemi._models.valuation.limits import without_bid
from jaxsemi._models.valuation.threshold import LOG_OF_ZERO, Acceptance


def floor_of(log: bool) -> float:
    return LOG_OF_ZERO if log else 0.0


def from_zero(
    floor: float | None, bids: np.ndarray, curves: np.ndarray, positive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With a mass at zero, curves start there, at the share who would pay something."""
    if floor is None:
        return bids, curves
    bids = np.column_stack([np.full(len(bids), floor), bids[:, 0], bids])
    curves = np.column_stack([positive, positive, np.minimum(curves, positive[:, None])])
    return np.maximum(bids, floor), np.where(bids > floor, curves, positive[:, None])


@dataclass(frozen=True)
class Reordered:
    order: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.order]


def require_varied_rest(sample: Sample, zero: np.ndarray) -> None:
    """A covariate that varies only among the zeros cannot shift anyone else's value."""
    rest = without_bid(sample.subset(~zero))
    try:
        whiten(rest.x, rest.sampling, rest.names)
    except DataError as error:
        raise type(error)(f"Among the people who are not marked as zeros: {error}") from error


def _zero_logit(sample: Sample, zero: np.ndarray) -> Estimate:
    marked = replace(without_bid(sample), y=1.0 * zero, outcome="zero")
    try:
        fit = baseline("logit", marked, marked.x, marked.names)
    except NoEstimateError as error:
        warn(
            "The chance of a zero is taken to be the same for everyone, so estimates at given "
            f"covariates may be off. Its logit failed: {error}",
            IdentificationWarning,
        )
        fit = baseline("logit", marked, sample.x[:, :0], [])
    return fit._inference.estimate


def in_two_parts(
    sample: Sample, zero: np.ndarray, model: Acceptance, positive: Estimate, log: bool
) -> tuple[Acceptance, Estimate]:
    """From the model of those who would pay something, that of everyone."""
    logit, count = _zero_logit(sample, zero), len(positive.values)
    both = joined([(positive, ~zero), (logit, np.ones(len(zero), bool))])
    order = np.insert(np.arange(count), model.shown, count + np.arange(len(logit.values)))
    names = [*positive.names, *(f"zero: {name}" for name in logit.names)]
    model = replace(model, floor=floor_of(log), zero_terms=len(logit.values))
    return model, both.transformed(names, Reordered(order))
