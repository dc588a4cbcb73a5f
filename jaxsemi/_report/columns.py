"""The numbers of each column of a comparison: coefficients on one normalisation, or margins."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, IdentificationWarning, suggestion, warn
from jaxsemi._inference.intervals import p_value
from jaxsemi._report.estimate_table import Source, source_of
from jaxsemi._report.result import Result

Key = tuple[tuple[str, Any], ...]  # a row's labels, each with its name


class Column(NamedTuple):
    heading: str
    source: Source
    parts: dict[str, dict[Key, pd.Series]]  # the rows of each equation; the main one has no name
    fit: Result | None = None


def _by_key(table: pd.DataFrame) -> dict[Key, pd.Series]:
    names, rows = [*map(str, table.index.names)], table.iterrows()
    several = table.index.nlevels > 1
    return {tuple(zip(names, key if several else [key], strict=True)): row for key, row in rows}


def _rescaled(label: str, fit: Result, term: str | None, alpha: float) -> pd.DataFrame:
    """Coefficients over the size of `term`'s, with their errors and intervals."""
    params, own, inference = fit.params, fit.tidy(alpha), fit._inference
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
    table = inference.renormalized(list(params.index).index(term), alpha).set_axis(own.index)
    # A ratio is zero just when its numerator is, so the fit's own tests still apply.
    table["p_value"] = own["p_value"]
    pivot, scale = inference.estimate.pivot, inference.estimate.scale
    if pivot is not None and pivot < len(own) and own.index[pivot] != term:
        estimate, error = table.iloc[pivot][["estimate", "std_error"]]
        if scale is not None and np.isfinite(error):
            estimate, error = inference.scale_free_statistics[pivot], 1.0
        table.loc[own.index[pivot], "p_value"] = p_value(estimate, error, inference.uncertainty.df)
    table.loc[term, ["std_error", "lower", "upper", "p_value"]] = np.nan
    table.loc[fit._beside_index] = own.loc[fit._beside_index, table.columns]
    return table


def _normalizing_term(fits: Sequence[Result], normalize: str | bool | None) -> str | None:
    estimates = [fit._inference.estimate for fit in fits]
    pivots = [e.names[e.pivot] for e in estimates if e.pivot is not None]
    comparable = not pivots and any(fit._in_outcome_units for fit in fits)
    if isinstance(normalize, str) or normalize is False or (normalize is None and comparable):
        return normalize or None
    terms = pivots + [name for estimate in estimates for name in estimate.names]
    shared = [t for t in terms if t != "Intercept" and all(t in e.names for e in estimates)]
    if not shared:
        raise DataError("The fits share no regressor to normalise on. Pass normalize=False.")
    return shared[0]


def coefficient_columns(
    fits: dict[str, Result], normalize: str | bool | None, equations: bool, alpha: float
) -> tuple[list[Column], dict[str, str]]:
    """With the term on which each equation is normalised, if it is."""
    parts: dict[str, dict[str, Result]] = {"": fits}
    for heading, fit in fits.items() if equations else ():
        for name, part in fit._other_equations().items():
            parts.setdefault(name, {})[heading] = part
    columns = {k: Column(k, fit._source("Coefficients", alpha), {}, fit) for k, fit in fits.items()}
    terms = {}
    for name, own in parts.items():
        are_ratios = any(fit._inference.estimate.pivot is not None for fit in own.values())
        asked = are_ratios and normalize is not False if name else normalize
        if (term := _normalizing_term(list(own.values()), asked)) is not None:
            terms[name] = term
        for heading, fit in own.items():
            columns[heading].parts[name] = _by_key(_rescaled(heading, fit, term, alpha))
    return list(columns.values()), terms


def table_column(heading: str, table: pd.DataFrame, fit: Result | None = None) -> Column:
    return Column(heading, source_of(table), {"": _by_key(table)}, fit)
