"""The order of an outcome's levels: from its categories, its numbers, or `levels=`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.outcome import yes_or_no
from jaxsemi._data.scenarios import value_text
from jaxsemi._data.stray_values import codes_at_ends
from jaxsemi._data.table import as_numbers, is_text
from jaxsemi._errors import DataError, DataWarning, quoted, warn
from jaxsemi._files.labels import NO_ANSWER
from jaxsemi.pure._outcomes.ordered import MOST_LEVELS

_NEUTRAL = re.compile(r"not sure|declin", re.IGNORECASE)  # which may be a point of a scale


def _as_given(column: pd.Series, levels: Any) -> tuple[pd.Series, list[Any]]:
    """A level may be given as its text, as it is on the command line."""
    listed = isinstance(levels, Sequence | np.ndarray | pd.Index) and not isinstance(levels, str)
    texts = [value_text(level) for level in levels] if listed else []
    if len(set(texts)) < max(len(texts), 2):
        raise DataError(f"levels={levels!r} must list two or more levels, each once, lowest first.")
    places, found = pd.factorize(column)
    if unknown := [level for level in found if value_text(level) not in texts]:
        raise DataError(
            f"The outcome {column.name!r} has {quoted(unknown)}, which levels= lacks. Add each in "
            "its place, or make it missing if it means no answer."
        )
    own = {value_text(level): level for level in found}
    order = [own.get(text, level) for text, level in zip(texts, levels, strict=True)]
    return pd.Series(np.array(found, object)[places], column.index), order


def _of_numbers(column: pd.Series) -> tuple[pd.Series, list[Any]]:
    """Whole numbers bring the levels that they skip."""
    values = as_numbers(column)
    found = np.unique(values)
    if (found != found.round()).any() or abs(found).max() > 2**53:
        return pd.Series(values, column.index), found.tolist()
    values, found = values.astype(int), found.astype(int)
    if (codes := codes_at_ends(found)).any():
        _warn_of_no_answer(column, found[codes])
    step = max(np.gcd.reduce(np.diff(found), initial=0), 1)
    if np.ptp(found) // step < 1.5 * len(found):
        found = np.arange(found[0], found[-1] + 1, step)
    return pd.Series(values, column.index), found.tolist()


def _warn_of_no_answer(column: pd.Series, levels: Any) -> None:
    warn(
        f"In {column.name!r}, {quoted(levels)} may mean no answer, but was fitted as a level in "
        "its place. If so, make it missing. To keep it, list the levels in levels=.",
        DataWarning,
    )


def _found_in(column: pd.Series) -> tuple[pd.Series, list[Any]]:
    if getattr(column.dtype, "ordered", False):
        used = column.unique().tolist()
        labels = [s for s in used if NO_ANSWER.search(_NEUTRAL.sub("", str(s)))]
        if labels:
            _warn_of_no_answer(column, labels)
        kept = [
            s for s in column.cat.categories.tolist() if s in used or not NO_ANSWER.search(str(s))
        ]
        return column, kept
    if column.dtype.kind == "b":
        return column, [False, True]
    found = pd.Series(column.unique(), dtype=object)
    if not is_text(column) or pd.to_numeric(found, errors="coerce").notna().all():
        return _of_numbers(column)
    if len(found) == 2 and (truth := yes_or_no(found)) is not None and truth.sum() == 1:
        return column, found[np.argsort(truth)].tolist()
    if len(found) == 1 or len(found) > MOST_LEVELS:
        return column, found.tolist()
    raise DataError(
        f"The outcome {column.name!r} is text with no order: {quoted(found, 12)}. List them from "
        "lowest to highest in levels=[...], or make the column an ordered category."
    )


def ordered_outcome(column: pd.Series, levels: Any) -> pd.Series:
    """As an ordered category, each of whose levels some row has."""
    values, order = _found_in(column) if levels is None else _as_given(column, levels)
    found = set(values.unique().tolist())
    if len(found) == 1:
        raise DataError(
            f"The outcome {column.name!r} is constant: every row is {quoted(found)}. "
            "Use data in which it varies."
        )
    if len(found) > MOST_LEVELS:
        raise DataError(
            f"The outcome {column.name!r} has {len(found):,} levels; the limit is {MOST_LEVELS}. "
            "Merge levels, or for an amount use sls or censored."
        )
    if empty := [level for level in order if level not in found]:
        warn(
            f"No row of {column.name!r} is {quoted(empty)}, so the fit has no cut and no "
            f"prediction for {'that level' if len(empty) == 1 else 'those levels'}.",
            DataWarning,
        )
    order = [level for level in order if level in found]
    places, seen = pd.factorize(values)
    codes = np.array([order.index(level) for level in seen])[places]
    return pd.Series(pd.Categorical.from_codes(codes, order, True), column.index, name=column.name)
