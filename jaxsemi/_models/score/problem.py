"""A score model's problem from a sample, and the checks on both."""

import numpy as np

from jaxsemi._data.checks import find_pivot, require_continuous, review_pivot
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten_with_intercept
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, quoted, warn
from jaxsemi.pure._identification import separating_columns
from jaxsemi.pure._score.problem import ScoreProblem, discrete_first

_FEW_ON_ONE_SIDE = 20
_HOPELESS = 1.4  # log-odds; a chance that stays under a fifth, or over four fifths


def review_normalization(problem: ScoreProblem, coords: np.ndarray, covariance: np.ndarray) -> None:
    """Warn of a weak normalising term, given the covariance of the coordinates."""
    first, basis = int(problem.design.constant), problem.design.basis
    errors = np.sqrt(np.einsum("ij,jk,ik->i", basis, covariance, basis))[first:]
    if len(errors) > 1 and np.isfinite(errors).all():
        ratios = (basis @ coords)[first:] / np.maximum(errors, 1e-300)
        review_pivot(problem.design.slopes, problem.pivot - first, problem.distinct, ratios)


def require_both_sides(problem: ScoreProblem, coords: np.ndarray, outcome: str) -> None:
    above = problem.design.z @ coords > 0
    fewer = min(map(problem.sampling.counts.count, (above, ~above)))
    cause = (
        f"Score estimators locate where the chance of {outcome!r} crosses one half, and the "
        f"best index puts only {fewer} rows on one side of that"
    )
    log_odds = problem.some_rows()[0] @ problem.logit
    if fewer <= 1 and max(log_odds.min(), -log_odds.max()) > _HOPELESS:
        raise NoEstimateError(f"{cause}. Use klein_spady, which needs no such crossing.")
    if fewer < _FEW_ON_ONE_SIDE:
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
