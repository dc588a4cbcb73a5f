"""The table of an estimate's own values: errors, tests of zero, and intervals that agree."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxsemi._inference.algebra import quadratic_forms
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.intervals import Uncertainty, critical_value
from jaxsemi._inference.ratios import endless, fieller

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]


def _lift_limits(
    values: np.ndarray, unlimited: Iterable[int], lower: np.ndarray, upper: np.ndarray
) -> None:
    for j in unlimited:
        (upper if values[j] > 0 else lower)[j] = np.copysign(np.inf, values[j])


def value_table(estimate: Estimate, own: Uncertainty, alpha: float) -> pd.DataFrame:
    """One row for each of `estimate.values`."""
    values, moves, pivot = estimate.values, estimate.natural_covariance(own), estimate.pivot or 0
    by_draws, tested = own.errors is not None and own.shape == "percentile", values.copy()
    if by_draws and estimate.scale is not None:
        own = estimate.scale.past_infinity(values, own, pivot)
    error, (lower, upper) = own.std_error, values + own.ends(alpha)
    with np.errstate(divide="ignore", invalid="ignore"):
        if moves is not None:
            ratios = slice(len(moves))
            # As many errors from zero as the coefficient is at its natural size.
            tested[ratios] *= error[ratios] / np.sqrt(np.diag(moves))
            if not by_draws:
                critical = ((upper - lower) / (2 * error))[ratios]
                lower[ratios], upper[ratios] = fieller(values[ratios], moves, pivot, critical)
        _lift_limits(values, estimate.unlimited, lower, upper)
        p_values = own.p_values(values if by_draws else tested)
        columns = values, error, tested / error, p_values, *endless([lower, upper])
    table = pd.DataFrame(np.column_stack(columns), columns=COLUMNS)
    return table if estimate.profiles is None else estimate.profiles.into(table, alpha, own.df)


def renormalized(estimate: Estimate, own: Uncertainty, lead: int, alpha: float) -> pd.DataFrame:
    """The coefficients over the size of another, with their errors and intervals."""
    count = len(estimate.names)
    if lead == estimate.pivot:
        return value_table(estimate, own, alpha)[:count]
    values, covariance = estimate.coefficients, own.covariance[:count, :count]
    moves = covariance
    if estimate.scale is not None:
        moves = estimate.scale.moves(estimate.values, estimate.linear_covariance(own))
    lower, upper = fieller(values, moves[:count, :count], lead, critical_value(alpha, own.df))
    jacobian = np.eye(count) - np.outer(values / values[lead], np.arange(count) == lead)
    error = np.sqrt(quadratic_forms(jacobian, covariance)) / abs(values[lead])
    _lift_limits(values, set(estimate.unlimited) - {lead}, lower, upper)
    if lead in estimate.unlimited:  # over it, the others may be next to nothing
        lower, upper = np.minimum(lower, 0), np.maximum(upper, 0)
    if estimate.profiles is not None:  # a ratio of coefficients that have no errors has none
        lost = estimate.profiles.used | estimate.profiles.used[lead]
        error[lost], lower[lost], upper[lost] = np.inf, -np.inf, np.inf
    ratios = values / abs(values[lead])
    return pd.DataFrame({"estimate": ratios, "std_error": error, "lower": lower, "upper": upper})
