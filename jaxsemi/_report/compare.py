"""Several fits in one table, on one normalisation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, IdentificationWarning, suggestion, warn
from jaxsemi._report.result import Result
from jaxsemi._report.tables import Table, TableText, number


def _rescaled(label: str, fit: Result, term: str | None, alpha: float) -> pd.DataFrame:
    """Coefficients over the size of `term`'s, with their errors and intervals."""
    params, own = fit.params, fit.tidy(alpha)
    if term is None:
        return own
    if term not in params:
        hint = suggestion(term, list(params.index))
        raise DataError(f"{label} has no coefficient {term!r} to normalise on. {hint}")
    if abs(own["statistic"][term]) < 2:
        warn(
            f"In {label}, {term!r} is within two standard errors of zero, so ratios to it may "
            "be of any size. Pass another normalize=.",
            IdentificationWarning,
        )
    table = fit._inference.renormalized(list(params.index).index(term), alpha)
    table = table.set_axis(params.index)
    table.loc[term, ["std_error", "lower", "upper"]] = np.nan
    table.loc[fit._beside_index] = own.loc[fit._beside_index, table.columns]
    return table


def _cells(table: pd.DataFrame, name: str) -> tuple[str, str, str]:
    """A coefficient, its error and its interval, as text."""
    if name not in table.index:
        return "", "", ""
    estimate, error, lower, upper = table.loc[name, ["estimate", "std_error", "lower", "upper"]]
    if np.isnan(error):
        return number(estimate), "", ""
    interval = f"[{number(lower)}, {number(upper)}]"
    return number(estimate), "(bounded)" if error == np.inf else f"({number(error)})", interval


def compare(
    fits: Sequence[Result] | Mapping[str, Result],
    *,
    normalize: str | bool | None = None,
    alpha: float = 0.05,
) -> TableText:
    """Fits side by side, with standard errors in parentheses and intervals in brackets.

    Args:
        fits: A list of results, or a dict from column headings to results.
        normalize: The term whose coefficient is set to +1 or -1 in every fit. By default,
            that of the first normalised fit, or else the first slope; but slopes in the outcome's
            units stay as they are unless some fit is normalised. False rescales nothing.
        alpha: One minus the intervals' level.

    Returns:
        The table as text, with `.to_markdown()`, `.to_latex()` and `.to_html()`.
    """
    listed = fits.values() if isinstance(fits, Mapping) else fits
    results = [] if isinstance(listed, Result) else list(listed)
    if not results or not all(isinstance(fit, Result) for fit in results):
        raise DataError("compare takes a list or dict of fitted models, as in compare([a, b]).")
    labels = (
        [str(key) for key in fits] if isinstance(fits, Mapping) else [fit.model for fit in results]
    )
    if len(set(labels)) < len(labels):
        labels = [f"({position}) {label}" for position, label in enumerate(labels, 1)]
    estimates = [fit._inference.estimate for fit in results]
    terms = list(dict.fromkeys(name for estimate in estimates for name in estimate.names))
    term = normalize if isinstance(normalize, str) else None
    pivots = [e.names[e.pivot] for e in estimates if e.pivot is not None]
    comparable = not pivots and any(fit._in_outcome_units for fit in results)
    if normalize is True or (normalize is None and not comparable):
        shared = [
            t for t in pivots + terms if t != "Intercept" and all(t in e.names for e in estimates)
        ]
        if not shared:
            raise DataError("The fits share no regressor to normalise on. Pass normalize=False.")
        term = shared[0]

    tables = [_rescaled(*named, term, alpha) for named in zip(labels, results, strict=True)]
    rows = []
    for name in terms:
        values, *below = zip(*(_cells(table, name) for table in tables), strict=True)
        rows += [[name, *values], *(["", *cells] for cells in below if any(cells))]
    rows.append(["Observations", *(f"{fit.nobs:,}" for fit in results)])
    notes = [
        f"Standard errors in parentheses. {100 * (1 - alpha):g}% intervals in brackets."
        + (f" Coefficients are relative to that of {term}." if term else "")
    ]
    notes += [
        f"Warning, {label}: {note}"
        for label, fit in zip(labels, results, strict=True)
        for note in fit.notes
    ]
    outcomes = ", ".join(dict.fromkeys(fit._sample.describe()["Outcome"] for fit in results))
    return Table(f"Outcome: {outcomes}", ["", *labels], rows, notes=notes).as_str()
