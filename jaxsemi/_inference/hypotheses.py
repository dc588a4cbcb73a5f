"""Functions of the coefficients, and tests of hypotheses about them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, IdentificationWarning, quoted, warn
from jaxsemi._inference.delta import (
    DrawnTest,
    HypothesisTest,
    on_vector,
    output_labels,
    value_and_jacobian,
    wald,
)
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.intervals import Uncertainty, p_value
from jaxsemi._inference.joint import JointEstimates
from jaxsemi._inference.restrictions import linear_restrictions

Hypothesis = str | Sequence[str] | Mapping[str, float] | Callable[[Any], Any]


_LEAST_NEW_VARIANCE = 1e-8  # the share of a statistic's that earlier ones do not explain
_LARGEST_Z = 8.0  # at which an interval is sought; its p-value is 1e-15


def _coefficients(inference: Inference) -> tuple[list[str], np.ndarray]:
    if not inference.estimate.names:
        raise DataError("This fit has no coefficients. Use a method that models them.")
    return inference.estimate.names, inference.estimate.coefficients


def _free(inference: Inference, jacobian: np.ndarray) -> np.ndarray:
    """The derivatives in the coefficients that were estimated."""
    return jacobian * (np.arange(jacobian.shape[1]) != inference.estimate.pivot)


def _bounded(inference: Inference, jacobian: np.ndarray) -> np.ndarray:
    """Which coefficients of each function have no standard error."""
    profiles = inference.estimate.profiles
    return (jacobian != 0) & (False if profiles is None else profiles.used)


def _warn_of_bounds(inference: Inference, bounded: np.ndarray) -> None:
    if bounded.any():
        warn(
            f"The data only bound {quoted(np.array(inference.estimate.names)[bounded.any(axis=0)])}"
            ", so nothing that involves it has an error, and it cannot count against a "
            "hypothesis on the side where its interval has no end. See conf_int().",
            IdentificationWarning,
        )


def _ends(inference: Inference, alpha: float) -> np.ndarray:
    """(coefficients, 2): the ends of their own intervals."""
    table = inference.value_table(alpha)[: len(inference.estimate.names)]
    return table[["lower", "upper"]].to_numpy()


def _with_open_ends(
    inference: Inference, table: pd.DataFrame, jacobian: np.ndarray, alpha: float
) -> pd.DataFrame:
    """A function has no limit in a direction in which one of its coefficients has none."""
    at, slopes = inference.estimate.coefficients, _free(inference, jacobian)
    reaches, bounded = _ends(inference, alpha) - at[:, None], _bounded(inference, jacobian)
    _warn_of_bounds(inference, bounded)
    # A ratio of two free coefficients does not depend on the normalising term, however weak.
    scale_free = np.abs(slopes @ at) <= 1e-9 * (np.abs(slopes) @ np.abs(at))
    own_limits = bounded | np.isin(np.arange(len(at)), inference.estimate.unlimited)
    for row, slope in enumerate(slopes):
        used = np.flatnonzero(slope)
        moves = np.sort(slope[used, None] * reaches[used], axis=1)
        open_ended = np.isinf(moves).any(axis=1) & (own_limits[row, used] | ~scale_free[row])
        if len(used) == 1 and (open_ended.any() or bounded[row].any()):
            table.loc[row, ["lower", "upper"]] = table["estimate"][row] + moves[0]
        elif bounded[row].any():
            table.loc[row, ["lower", "upper"]] = -np.inf, np.inf
        else:
            for end, reach in zip(("lower", "upper"), moves[open_ended].sum(axis=0), strict=True):
                table.loc[row, end] = reach if np.isinf(reach) else table[end][row]
    table.loc[bounded.any(axis=1), "std_error"] = np.inf
    return table


def _resampled_errors(
    own: Uncertainty, function: Callable[[Any], Any], at: np.ndarray, jacobian: np.ndarray
) -> np.ndarray | None:
    if own.errors is None:
        return None
    errors = own.errors[:, : len(at)]
    if own.shape != "percentile":
        return errors @ jacobian.T
    errors = np.asarray(jax.vmap(function)(at + errors)) - np.asarray(function(at))
    if not np.isfinite(errors).all():
        raise DataError("The function is undefined at some resampled coefficients. Check it.")
    return errors


def delta_method(
    inference: Inference, function: Callable[[Any], Any], alpha: float
) -> pd.DataFrame:
    (names, at), own = _coefficients(inference), inference.uncertainty
    wrapped = on_vector(function, names)
    value, jacobian = value_and_jacobian(wrapped, at)
    errors = _resampled_errors(own, wrapped, at, jacobian)
    covariance = jacobian @ inference.coefficient_covariance @ jacobian.T
    if errors is not None and inference.resamples is not None and own.shape == "percentile":
        covariance = np.atleast_2d(np.cov(errors, rowvar=False))
    table = replace(own, covariance=covariance, errors=errors).table(value, alpha)
    table = _with_open_ends(inference, table, jacobian, alpha)
    return table.set_axis(output_labels(function, names, at) or table.index)


def _by_interval(inference: Inference, text: str, term: int, target: float) -> HypothesisTest:
    """The p-value is the level at which the coefficient's interval just reaches `target`."""

    def covers(z: float) -> float:
        lower, upper = _ends(inference, float(p_value(z, 1.0, np.inf)))[term]
        return 1.0 if lower <= target <= upper else -1.0

    z = 0.0 if covers(1e-6) > 0 else _LARGEST_Z
    if z and covers(z) > 0:
        from scipy.optimize import bisect  # slow to import

        z = bisect(covers, 1e-6, _LARGEST_Z, xtol=1e-9)
    return HypothesisTest(text, z**2, None, float(p_value(z, 1.0, np.inf)))


def _for_joint_test(inference: Inference) -> Uncertainty:
    """With clusters, the jackknife's covariance: the sandwich's shortfall grows with each term."""
    estimate, own, sampling = inference.estimate, inference.uncertainty, inference.sampling
    influence, refits = estimate.influence, estimate.refits
    clustered = sampling.clusters is not None and sampling.has_groups and sampling.corrects_tests
    if own.errors is not None or not clustered:
        return own
    if influence is None or influence.rows is None or (refits and refits.deletes_units):
        return own
    count = max(len(estimate.names), len(estimate.scale.weights) if estimate.scale else 0)
    rows, covariance = influence.of(slice(count)).by_row(), own.covariance.copy()
    covariance[:count, :count] += sampling.jackknife_covariance(rows) - sampling.covariance(rows)
    return replace(own, covariance=covariance)


def _restriction_covariance(
    inference: Inference, own: Uncertainty, value: np.ndarray, jacobian: np.ndarray
) -> np.ndarray:
    """For ratios, as for their intervals: of the restrictions times the pivot's size."""
    estimate, count = inference.estimate, jacobian.shape[1]
    if (moves := estimate.natural_covariance(own)) is None:
        slopes = _free(inference, jacobian)
        return slopes @ own.covariance[:count, :count] @ slopes.T
    at, pivot, times_size = estimate.coefficients, estimate.pivot, jacobian.copy()
    times_size[:, pivot] += (value - jacobian @ at) / at[pivot]
    return times_size @ moves[:count, :count] @ times_size.T


def _by_percentiles(inference: Inference, value: np.ndarray, errors: np.ndarray) -> float:
    """Twice the share of draws on the far side of one restriction, as for `pvalues`."""
    estimate, own = inference.estimate, inference.uncertainty
    assert own.errors is not None
    if estimate.scale is not None:  # ratios change sign with the normalising term
        draws = (estimate.values + own.errors)[:, : len(estimate.scale.weights)]
        errors = (value + errors) * np.sign(draws @ estimate.scale.weights)[:, None] - value
    return float(replace(own, errors=errors).p_values(value)[0])


def wald_test(inference: Inference, hypothesis: Hypothesis) -> HypothesisTest:
    (names, at), own, sampling = _coefficients(inference), inference.uncertainty, inference.sampling
    inference.variances(np.zeros((0, len(own.covariance))))  # refuses a fit without errors
    if callable(hypothesis):
        text, function = "f(params) = 0", on_vector(hypothesis, names)
        value, jacobian = value_and_jacobian(function, at)
    else:
        text, jacobian, target = linear_restrictions(hypothesis, names)
        value, function = jacobian @ at - target, partial(jnp.dot, jacobian)
    slopes, bounded = _free(inference, jacobian), _bounded(inference, jacobian)
    # A restriction that a larger coefficient would meet, where its size has no limit.
    outward = -value[:, None] * slopes * at > 0
    bounded |= outward & np.isin(np.arange(len(at)), inference.estimate.unlimited)
    _warn_of_bounds(inference, bounded)
    if (lost := bounded.any(axis=1)).all():
        if np.count_nonzero(slopes) > 1:
            return HypothesisTest(text, 0.0, None, 1.0)
        (term,) = np.flatnonzero(slopes)
        test = _by_interval(inference, text, int(term), at[term] - value[0] / slopes[0, term])
        reach = _ends(inference, 0.05)[term, int(value[0] * slopes[0, term] < 0)]
        return test._replace(statistic=0.0, pvalue=1.0) if np.isinf(reach) else test
    value, jacobian = value[~lost], jacobian[~lost]
    covariance = jacobian @ inference.coefficient_covariance @ jacobian.T
    wald(text, value, covariance, sampling)  # refuses restrictions on the pivot alone
    plain, joint = (
        _restriction_covariance(inference, source, value, jacobian)
        for source in (own, _for_joint_test(inference) if len(value) > 1 else own)
    )
    test = wald(text, value, plain, sampling, joint)
    if own.errors is not None and own.shape == "symmetric":
        # These estimators are not normal in samples of any usual size; compare with the draws.
        draws = own.errors[:, : len(at)] @ jacobian.T
        null = np.sum(draws * np.linalg.solve(covariance, draws.T).T, axis=1)
        return inference.against_draws(text, test.statistic, null)
    if inference.resamples is not None and len(slopes) == 1:
        errors = _resampled_errors(own, function, at, jacobian)
        assert errors is not None
        return DrawnTest(text, test.statistic, 1, _by_percentiles(inference, value, errors))
    return test


def joint_test(
    inference: Inference, text: str, joint: JointEstimates, own_p_value: float | None
) -> HypothesisTest:
    """That some statistics are all zero. Those that follow from earlier ones are not counted."""
    sizes = np.sqrt(np.maximum(joint.covariance.diagonal(), 0))
    if not np.isfinite(sizes).all():
        raise DataError(f"'{text}' cannot be tested, as the data only bound some. Leave those out.")
    sizes = np.where(sizes > 0, sizes, np.inf)
    left, kept = joint.covariance / np.outer(sizes, sizes), []
    for row in range(len(left)):  # Cholesky's elimination
        if left[row, row] > _LEAST_NEW_VARIANCE:
            kept.append(row)
            left -= np.outer(left[row], left[row]) / left[row, row]
    if not kept:
        raise DataError(f"'{text}' cannot be tested: the model fixes these numbers. Test others.")
    values, covariance, gradients, _ = joint.reordered(np.array(kept))
    for_f = covariance
    if len(kept) > 1 and gradients.size and inference.resamples is None:
        excess = _for_joint_test(inference).covariance - inference.uncertainty.covariance
        for_f = covariance + gradients @ excess @ gradients.T
    test = wald(text, values, covariance, inference.sampling, for_f)
    if inference.resamples is not None and own_p_value is not None:
        return DrawnTest(text, test.statistic, 1, own_p_value)
    return test
