"""A score model's problem from a sample, and the checks on both."""

import numpy as np

from jaxsemi._data.checks import find_pivot, require_continuous, review_pivot
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten_with_intercept
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, quoted, warn
from jaxsemi.pure._identification import separating_columns
from jaxsemi.pure._score.problem import FEW_ON_ONE_SIDE, ScoreProblem, discrete_first
from jaxsemi.pure._score.smooth_fit import SmoothFit


def review_normalization(problem: ScoreProblem, coords: np.ndarray, covariance: np.ndarray) -> None:
    """Warn of a weak normalising term, given the covariance of the coordinates."""
    design, ratios = problem.design, problem.statistics(coords, covariance)
    if len(ratios) > 1 and np.isfinite(covariance).all() and not np.isnan(ratios).any():
        review_pivot(design.slopes, problem.pivot - design.constant, problem.distinct, ratios)


def review_rows_near_threshold(
    smooth: SmoothFit, rows: str = "rows", remedy: str = "vcov='bootstrap_t'"
) -> None:
    (count, too_few), free = smooth.near_threshold(), len(smooth.coords) - 1
    if too_few:
        warn(
            f"Only about {count:.0f} {rows} lie within a bandwidth of the threshold, for {free} "
            f"free coefficients, so the intervals may be too short. Use {remedy}.",
            IdentificationWarning,
        )


def require_both_sides(problem: ScoreProblem, coords: np.ndarray, outcome: str) -> None:
    fewer = problem.on_smaller_side(coords)
    cause = (
        f"Score estimators locate where the chance of {outcome!r} crosses one half, and the "
        f"best index puts only {fewer} rows on one side of that"
    )
    if problem.never_crosses(coords):
        raise NoEstimateError(f"{cause}. Use klein_spady, which needs no such crossing.")
    if fewer < FEW_ON_ONE_SIDE:
        warn(f"{cause}. klein_spady is more reliable here.", IdentificationWarning)


def score_problem(
    sample: Sample, normalize: str | None, trim: np.ndarray | float = 1.0
) -> ScoreProblem:
    design = whiten_with_intercept(sample.x, sample.sampling, sample.names)
    first = int(design.constant)
    pivot = first + find_pivot(design.slopes, normalize)
    distinct = require_continuous(sample.x[:, first:], design.slopes, sample.counts)
    if len(sample.names) < 2:
        raise DataError(
            "The model has no free coefficient. Keep the intercept, or add a regressor."
        )
    involved = separating_columns(sample.y, design.white, design.constant)
    if involved.any():
        warn(
            f"Perfect separation: {quoted(np.array(design.slopes)[involved])} can predict "
            f"{sample.outcome!r} without error, in all rows or within a category. A whole range of "
            "coefficients fits as well as those reported; merge that category or add data.",
            IdentificationWarning,
        )
    design, continuous = discrete_first(design, distinct)
    return ScoreProblem(
        design, sample.y, sample.weights * trim, sample.sampling, pivot, distinct, continuous
    )
