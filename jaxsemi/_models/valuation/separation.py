"""Refusing interval answers whose likelihood has no maximum."""

import numpy as np

from jaxsemi._data.checks import blamed
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import NoEstimateError, quoted
from jaxsemi.pure._identification import separating_limits


def refuse_separated_intervals(
    sample: Sample, lower: np.ndarray, upper: np.ndarray, linear: bool
) -> None:
    """The sample's regressors are the covariates alone."""
    white = whiten(sample.x, sample.sampling, sample.names)
    accepted, refused = np.isfinite(lower), np.isfinite(upper)
    limits = np.append(lower[accepted], upper[refused])
    if not (accepted.any() and refused.any() and np.ptp(limits)):
        raise NoEstimateError(
            "The answers show no distribution: some must lie above an amount, some below one, and "
            "at least two amounts must differ. Check the limits or the bids."
        )
    by_amount, *involved = separating_limits(lower, upper, white, linear)
    names = [name for name, is_involved in zip(sample.names, involved, strict=False) if is_involved]
    if by_amount or names:
        names = blamed(sample, names, np.where(accepted & refused, 0.5, accepted))
        predictors = " and ".join(["the amounts"] * bool(by_amount) + [quoted(names)] * bool(names))
        raise NoEstimateError(
            f"Perfect separation: {predictors} can predict the answers without error, in all rows "
            "or within a category, so the model has no finite estimate. Remove the column, merge "
            "that category with another, or use Turnbull's bounds."
        )
