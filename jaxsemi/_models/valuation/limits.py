"""What a valuation's sample says of each threshold: its limits, and whether it is zero."""

from dataclasses import replace

import numpy as np

from jaxsemi._data.sample import Sample

NO_ANSWER = -1.0  # in place of a follow-up that was not given


def without_bid(sample: Sample) -> Sample:
    """With the covariates as its only regressors. Answers have a bid, and intervals have none."""
    if sample.success is None:
        return sample
    return replace(
        sample, x=sample.x[:, 1:], encoder=replace(sample.encoder, names=sample.names[1:])
    )


def has_limits(sample: Sample) -> bool:
    return "lower" in sample.extras


def zeros_of(sample: Sample) -> np.ndarray | None:
    return sample.extras["zero"].to_numpy(bool) if "zero" in sample.extras else None


def without_zeros(sample: Sample) -> Sample:
    zero = zeros_of(sample)
    return sample if zero is None else sample.subset(~zero)


def limits_of(sample: Sample, log: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each threshold is above the first and at most the second; in logs, if the model is."""
    if not has_limits(sample):
        bids, accepted = sample.x[:, 0], sample.y > 0.5
        return np.where(accepted, bids, -np.inf), np.where(accepted, np.inf, bids)
    lower, upper = (sample.extras[name].to_numpy() for name in ("lower", "upper"))
    if not log:
        return lower, upper
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(lower, 0)), np.log(upper)
