"""Refusing interval answers whose likelihood has no maximum."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from jaxsemi._data.checks import blamed
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import NoEstimateError, quoted
from jaxsemi.pure._identification import separating_columns


def refuse_separated_intervals(
    sample: Sample, lower: np.ndarray, upper: np.ndarray, linear: bool
) -> None:
    """Each finite limit is a yes or a no, so the condition is that of a binary model."""
    white = whiten(sample.x[:, 1:], sample.sampling, sample.names[1:])
    accepted, refused = np.isfinite(lower), np.isfinite(upper)
    limits = np.append(lower[accepted], upper[refused])
    if not (accepted.any() and refused.any() and np.ptp(limits)):
        raise NoEstimateError(
            "The answers show no distribution: some must lie above an amount, some below one, and "
            "at least two amounts must differ. Check the limits or the bids."
        )
    used = slice(None if linear else 0)
    covariates = np.vstack([white.z[accepted, used], white.z[refused, used]])
    stacked = replace(
        white,
        z=np.column_stack([(limits - limits.mean()) / limits.std(), covariates]),
        spread=np.append(1.0, white.spread[used]),
        transform=block_diag(1.0, white.transform[used, used]),
    )
    by_amount, *involved = separating_columns(np.arange(len(limits)) < accepted.sum(), stacked)
    names = [
        name for name, is_involved in zip(sample.names[1:], involved, strict=False) if is_involved
    ]
    if by_amount or names:
        names = blamed(sample, names, np.where(accepted & refused, 0.5, accepted))
        predictors = " and ".join(["the amounts"] * bool(by_amount) + [quoted(names)] * bool(names))
        raise NoEstimateError(
            f"Perfect separation: {predictors} can predict the answers without error, in all rows "
            "or within a category, so the model has no finite estimate. Remove the column, merge "
            "that category with another, or use Turnbull's bounds."
        )
