"""Several fits in one table, on one normalisation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, IdentificationWarning, suggestion, warn
from jaxsemi._inference.algebra import quadratic_forms
from jaxsemi._report.result import Result
from jaxsemi._report.tables import Table, TableText, number


def _rescaled(label: str, fit: Result, term: str | None) -> tuple[pd.Series, pd.Series]:
    """Coefficients over the size of `term`'s, with delta-method errors."""
    params, errors = fit.params, fit.bse
    if term is None:
        return params, errors
    if term not in params:
        hint = suggestion(term, list(params.index))
        raise DataError(f"{label} has no coefficient {term!r} to normalise on. {hint}")
    lead = params[term]
    if abs(lead) < 2 * errors[term]:
        warn(
            f"In {label}, {term!r} is within two standard errors of zero, so ratios to it are "
            "unreliable. Pass another normalize=.",
            IdentificationWarning,
        )
    jacobian = (np.eye(len(params)) - np.outer(params / lead, params.index == term)) / abs(lead)
    errors = pd.Series(
        np.sqrt(quadratic_forms(jacobian, fit.cov_params().to_numpy())), params.index
    )
    return params / abs(lead), errors.mask(params.index == term)


def compare(
    fits: Sequence[Result] | Mapping[str, Result], *, normalize: str | bool | None = None
) -> TableText:
    """Fits side by side, with standard errors in parentheses.

    Args:
        fits: A list of results, or a dict from column headings to results.
        normalize: The term whose coefficient is set to +1 or -1 in every fit. By default,
            that of the first normalised fit, or else the first slope. False rescales nothing.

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
    if normalize is None or normalize is True:
        pivots = [e.names[e.pivot] for e in estimates if e.pivot is not None]
        shared = [
            t for t in pivots + terms if t != "Intercept" and all(t in e.names for e in estimates)
        ]
        if not shared:
            raise DataError("The fits share no regressor to normalise on. Pass normalize=False.")
        term = shared[0]

    columns = [_rescaled(label, fit, term) for label, fit in zip(labels, results, strict=True)]
    rows = []
    for name in terms:
        rows.append([name, *(number(params.get(name, np.nan)) for params, _ in columns)])
        errors = [number(bse.get(name, np.nan)) for _, bse in columns]
        if any(errors):
            rows.append(["", *(f"({error})" if error else "" for error in errors)])
    rows.append(["Observations", *(f"{fit.nobs:,}" for fit in results)])
    notes = [
        "Standard errors in parentheses."
        + (f" Coefficients are relative to that of {term}." if term else "")
    ]
    notes += [
        f"Warning, {label}: {note}"
        for label, fit in zip(labels, results, strict=True)
        for note in fit.notes
    ]
    outcomes = ", ".join(dict.fromkeys(fit._sample.describe()["Outcome"] for fit in results))
    return Table(f"Outcome: {outcomes}", ["", *labels], rows, notes=notes).as_str()
