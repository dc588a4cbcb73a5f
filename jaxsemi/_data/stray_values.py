"""Values that lie apart from all the others in their column, as a code such as 999 does."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._errors import quoted

_CODE = re.compile(r"-\d|-?(9+[5-9]?|7{2,}|8{2,})(\.9+)?")
_END_VALUES, _CODE_STEPS, _MANY_VALUES = 5, 3, 10
# How many times further from the median than the rest, and in how large a share of rows at most.
# A value that is less far out and is shared by many rows is a design's, as a top bid is.
_FAR, _VERY_FAR = (3, 0.005), (10, 0.05)
_GLANCE = 4096  # rows

Finder = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a column's distinct values in order, and their counts, to which of them are stray."""


class Stray(NamedTuple):
    rows: np.ndarray  # positions in the sample
    description: str


def _are_codes(values: np.ndarray) -> bool:
    return all(_CODE.fullmatch(f"{value:.15g}") for value in values)


def _leading_codes(levels: np.ndarray) -> int:
    """How many usual codes come first, apart by their sign or by thrice the next values' steps."""
    if not _are_codes(levels[:1]):
        return 0
    for count in range(min(_END_VALUES, len(levels) - 2), 0, -1):
        gap, *steps = np.abs(np.diff(levels[count - 1 : count + _END_VALUES]))
        only_negative = levels[count - 1] < 0 <= levels[count] and len(levels) > _MANY_VALUES
        if (only_negative or gap >= _CODE_STEPS * max(steps)) and _are_codes(levels[:count]):
            return count
    return 0


def _far_out(levels: np.ndarray, counts: np.ndarray, *limits: tuple[int, float]) -> np.ndarray:
    """Those beyond a wide gap in the distances from the median."""
    middle = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
    distances, varied = np.abs(levels - levels[middle]), counts.sum() - counts[middle]
    ratios, shares = zip(*limits, strict=True)
    inner = max(len(levels) - 2 - int(max(shares) * varied), 0)  # no gap lies nearer than this rank
    if distances.max() <= min(ratios) * np.partition(distances, inner)[inner]:
        return np.zeros(len(levels), bool)
    order = np.argsort(-distances, kind="stable")[:-1]
    beyond, rest = np.cumsum(counts[order])[:-1], distances[order[1:]]
    wide = np.zeros(len(rest), bool)
    for ratio, share in limits:
        wide |= (distances[order[:-1]] > ratio * rest) & (beyond <= max(share * varied, 1))
    return distances > (rest[wide][-1] if wide.any() else np.inf)


def codes_at_ends(levels: np.ndarray) -> np.ndarray:
    """Which of a column's distinct values, in order, look like codes for no answer."""
    places = np.arange(len(levels))
    return (places < _leading_codes(levels)) | (places[::-1] < _leading_codes(levels[::-1]))


def _of_variable(levels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    stray = codes_at_ends(levels)
    rest = ~stray
    stray[rest] = _far_out(levels[rest], counts[rest], _FAR, _VERY_FAR)
    return stray


def _of_term(levels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Squares and products have long tails of their own."""
    return _far_out(levels, counts, _VERY_FAR)


def _of_weights(levels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A large weight or count may well be meant, unless it is a usual code too."""
    is_code = len(levels) > 1 and levels[-1] > _VERY_FAR[0] * levels[-2] and _are_codes(levels[-1:])
    return (levels == levels[-1]) & is_code


def _is_surely_clean(values: np.ndarray) -> bool:
    """By its ends and a subsample, which spares sorting a long column."""
    if len(values) < 2 * _GLANCE or not np.isfinite(ends := [values.min(), values.max()]).all():
        return False
    some = values[:: len(values) // _GLANCE]
    distances = np.abs(np.append(some, ends) - np.quantile(some, 0.5, method="lower"))
    # The rows that are not far out reach past these quantiles.
    reach = np.quantile(distances[distances > 0], [0.9, 0.98]) if distances.any() else 0
    is_near = distances.max() <= np.min(np.multiply(reach, [_VERY_FAR[0], _FAR[0]]))
    return bool(is_near) and not any(_are_codes(np.array([end])) for end in ends)


def _columns(sample: Sample) -> Iterator[tuple[pd.Series, np.ndarray, Finder]]:
    for column, rows in sample.amounts():
        yield column, rows, _of_variable
    rows = np.arange(len(sample.y))
    for name, values in zip(sample.names, sample.x.T, strict=False):
        if name not in sample.frame and ((values != 0) & (values != 1)).any():
            yield pd.Series(values, sample.frame.index, name=name), rows, _of_term
    for option in ("weights", "frequencies"):
        if option in sample.extras:
            yield sample.extras[option], rows, _of_weights


def _described(column: pd.Series, values: np.ndarray, stray: np.ndarray) -> str:
    labels, found, rest = column.index[stray].unique(), np.unique(values[stray]), values[~stray]
    listed = ", ".join(f"{value:.10g}" for value in found[:_END_VALUES])
    listed += " and so on" * (len(found) > _END_VALUES)
    rows = f"row {labels[0]}" if len(labels) == 1 else f"{len(labels):,} rows ({quoted(labels, 5)})"
    low, high = np.min(rest[np.isfinite(rest)]), np.max(rest[np.isfinite(rest)])
    return f"{column.name!r} is {listed} in {rows}, and otherwise from {low:.4g} to {high:.4g}"


def find_strays(sample: Sample) -> list[Stray]:
    """In the variables, then in any other rows of the terms and the weights."""
    strays: list[Stray] = []
    named = np.zeros(len(sample.y), bool)
    for column, rows, finder in _columns(sample):
        values = column.to_numpy(float, na_value=np.nan)
        if _is_surely_clean(values):
            continue
        levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        if len(levels) > 1 and len(found := levels[finder(levels, counts)]):
            stray = np.isin(values, found)
            description = _described(column, values, stray)
            is_new = all(description != known.description for known in strays)
            if is_new if finder is _of_variable else not named[rows[stray]].all():
                strays.append(Stray(rows[stray], description))
                named[rows[stray]] = True
    return strays
