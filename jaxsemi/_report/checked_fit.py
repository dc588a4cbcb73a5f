"""The checks that every fit passes: does a row's value or weight drive it, and is it finite?"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._data.stray_values import Stray, find_strays
from jaxsemi._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    recorded_so_far,
    unheard,
    warn,
)
from jaxsemi._inference.joint import JointEstimates
from jaxsemi._inference.sampling import HEAVY_WEIGHTS
from jaxsemi._runtime import many_hosts

_MOVED = 0.5  # standard errors
_ERROR_RATIO = 1.25


def _warn_of_weights(sample: Sample) -> None:
    sampling = sample.sampling
    each = sampling.weights / sampling.counts.each
    if sampling.freedom_of_weights < min(HEAVY_WEIGHTS, sampling.nobs / 3):
        row, column = int(each.argmax()), sample.extras["weights"]
        warn(
            f"A few rows carry the weights {column.name!r}: row {column.index[row]} has "
            f"{float(column.iloc[row]):.6g}, which is {each[row] / np.median(each):,.0f} times the "
            f"median, and the {sampling.nobs:,} rows are worth about "
            f"{sampling.effective_size(sampling.weights):,.0f} of equal weight. Intervals allow "
            "for that by the t distribution, but may still be too short. Check the largest "
            "weights, or trim them.",
            DataWarning,
        )


def _other_rows(sample: Sample, strays: list[Stray]) -> np.ndarray:
    others = np.ones(len(sample.y), bool)
    others[np.concatenate([stray.rows for stray in strays])] = False
    return others


def _warn_of_change(strays: list[Stray], change: str) -> None:
    several = len({row for stray in strays for row in stray.rows[:2]}) > 1
    warn(
        f"{'; '.join(stray.description for stray in strays)}. Without "
        f"{'those rows' if several else 'that row'}, {change}. If a value is a code for no answer "
        "or a slip, make it missing or correct it.",
        DataWarning,
    )


def _difference(fit: Any, other: Any) -> str | None:
    """The first number of the summary that differs by much, in words."""
    mine, theirs = (result._summary_rows(0.05) for result in (fit, other))
    for name in mine.index.intersection(theirs.index):
        (a, a_error), (b, b_error) = (
            t.loc[name, ["estimate", "std_error"]] for t in (mine, theirs)
        )
        least, most = np.sort([a_error, b_error])
        if abs(a - b) > _MOVED * (least if np.isfinite(least) else max(abs(a), abs(b))):
            return f"the estimate of {name!r} is {b:.4g} and not {a:.4g}"
        if most > _ERROR_RATIO * least:
            return f"the standard error of {name!r} is {b_error:.3g} and not {a_error:.3g}"
    statistics = other._statistics()
    for name, a in fit._statistics().items():
        # The root of a chi-squared statistic is about normal, with a deviation under one.
        roots = np.sqrt([a, statistics.get(name, a)])
        if np.ptp(roots) > max(1, (_ERROR_RATIO - 1) * roots.min()):
            return f"the statistic of {name} is {statistics[name]:.4g} and not {a:.4g}"
    return None


def _kinds(notes: list[str]) -> set[str]:
    return {re.sub(r"[-+\d.,%]+", "", note) for note in notes}


def _warn_of_strays(procedure: Any, sample: Sample, fit: Any, notes: list[str]) -> None:
    """Only a fit without the rows can tell: a far row leaves itself no residual."""
    if not (strays := find_strays(sample)):
        return
    with unheard() as later:
        try:
            other = procedure.fit(sample.subset(_other_rows(sample, strays)))
            gone = _kinds(notes) - _kinds(later)
            change = _difference(fit, other) or "a warning above does not arise" * bool(gone)
        except DataError:
            change = "the model cannot be fitted"
    if change:
        _warn_of_change(strays, change)


def review_averages(
    sample: Sample,
    joint: JointEstimates,
    names: list[str],
    averaged_over: Callable[[Sample, np.ndarray], np.ndarray],
) -> None:
    """A far row that leaves the fit alone may still drive a mean over the rows."""
    if not (strays := find_strays(sample)):
        return
    with unheard():
        try:
            kept = _other_rows(sample, strays)
            others = averaged_over(sample.subset(kept), kept)
        except DataError:  # the other rows do not have this effect
            return
    errors = np.sqrt(joint.covariance.diagonal())
    for name, a, b, error in zip(names, joint.values, others, errors, strict=True):
        if abs(a - b) > _MOVED * error + 1e-9 * abs(a):
            _warn_of_change(strays, f"the {name} is {b:.4g} and not {a:.4g}")
            return


def checked_fit(procedure: Any, sample: Sample) -> Any:
    """The result of a `Procedure`."""
    if not many_hosts():
        _warn_of_weights(sample)
    known = len(recorded_so_far())
    fit = procedure.fit(sample)
    estimate, covariance = fit._inference.estimate, fit._inference.uncertainty.covariance
    count = 0 if estimate.influence is None else len(estimate.names)
    if not (np.isfinite(estimate.values).all() and np.isfinite(covariance[:count, :count]).all()):
        warn(
            "The fit did not converge: some estimates or errors are not finite. Centre and rescale "
            "the regressors, or remove some.",
            ConvergenceWarning,
        )
        return replace(fit, converged=False)
    if not many_hosts():
        _warn_of_strays(procedure, sample, fit, recorded_so_far()[known:])
    return fit
