"""The groups of rows that `by=` describes."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._data.equations import SelectedSample
from jaxsemi._data.other_columns import MOST_STORED_LEVELS
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_column, column_names, gaps_of, get_column
from jaxsemi._errors import DataError, DataWarning, quoted, suggestion, warn
from jaxsemi._limits import MAX_LEVELS, check_estimates


class Groups(NamedTuple):
    labels: pd.DataFrame  # a row for each group, and a column for each variable
    codes: np.ndarray  # of each sampled row's group; one past the last if it is in none

    @property
    def rows(self) -> list[np.ndarray]:
        sizes = np.bincount(self.codes, minlength=len(self.labels))
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(sizes))[: len(self.labels)]


def _named(sample: Sample, name: str) -> tuple[pd.Series, Any]:
    """A column at the fitted rows, and its values in all the rows if they are known."""
    others, known = sample.others, {*sample.frame, *(c.name for c in sample.extras.values())}
    in_table = set() if others is None else column_names(others.table)
    if others is not None and name in in_table:
        whole = get_column(others.table, name)
        column = sample.beside_rows("by", whole.array if others.kept is None else whole)
        # The fit has settled which of a regressor's levels count.
        return column, column.astype(object) if name in sample.frame else whole
    if name in known:
        return sample.beside_rows("by", name), ()
    is_whole = others is not None and others.kept is not None
    lacking = f"A stored fit keeps only columns of at most {MOST_STORED_LEVELS} values. "
    raise DataError(
        f"by={name!r} is not a column that the fit has. "
        f"{suggestion(name, [str(column) for column in known | in_table])} "
        f"{lacking * (not is_whole)}For another, pass its values, as in by=data[{name!r}]."
    )


def _sources(by: Any, sample: Sample) -> list[tuple[str, Any]]:
    """Each grouping variable's name, and that name or its values."""
    if isinstance(by, Mapping | pd.DataFrame):
        return [(str(name), source) for name, source in by.items()]
    lengths = len(sample.kept), sample.kept.sum()
    several = isinstance(by, list | tuple | pd.Index) and len(by) not in lengths
    sources = list(by) if several else [list(by) if isinstance(by, tuple) else by]
    unnamed = ["group"] if len(sources) == 1 else [f"group {k + 1}" for k in range(len(sources))]
    return [
        (source if isinstance(source, str) else str(getattr(source, "name", "") or name), source)
        for name, source in zip(unnamed, sources, strict=True)
    ]


def _levels(name: str, column: pd.Series, whole: Any) -> pd.Categorical:
    """In their own order if they have one, or else sorted."""
    try:
        levels = pd.Categorical(column).remove_unused_categories()
    except TypeError as error:
        raise DataError(f"by={name!r} holds lists or records. Give a label in each row.") from error
    if len(levels.categories) > MAX_LEVELS:
        raise DataError(
            f"by={name!r} has {len(levels.categories):,} values; the limit is {MAX_LEVELS}. Cut "
            f"it into classes, as in by=pd.qcut(data[{name!r}], 4)."
        )
    if empty := [v for v in pd.Categorical(whole).categories if v not in levels.categories]:
        raise DataError(
            f"The group {quoted(empty)} of {name!r} is empty: none of its rows was fitted. To "
            f"leave it out, pass by=data[{name!r}].astype(object).replace({{{empty[0]!r}: None}})."
        )
    return levels


def _warn_of_empty_cells(labels: pd.DataFrame) -> None:
    levels = [column.unique() for _, column in labels.items()]
    if lacking := prod(map(len, levels)) - len(labels):
        seen = set(labels.itertuples(index=False, name=None))
        first = next(cell for cell in product(*levels) if cell not in seen)
        example = ", ".join(f"{name} = {value}" for name, value in zip(labels, first, strict=True))
        warn(
            f"{lacking:,} of the combinations of {quoted(labels.columns)} are empty, such as "
            f"{example}, and are not in the table.",
            DataWarning,
        )


def read_groups(sample: Sample, by: Any) -> Groups:
    """Among the selected rows, if only those have an outcome."""
    rows = sample.chosen if isinstance(sample, SelectedSample) else slice(None)
    sources, columns = _sources(by, sample), {}
    if not sources or len(dict(sources)) < len(sources):
        raise DataError("by= is empty, or has a name twice. Name each grouping column once.")
    for name, source in sources:
        if isinstance(source, str):
            column, whole = _named(sample, source)
        else:
            column, whole = sample.beside_rows("by", source), as_column(source)
        columns[name] = _levels(name, column[rows], whole)
        if (gaps := gaps_of(column[rows])).any() and not gaps.all():
            warn(
                f"{gaps.sum():,} of {len(gaps):,} rows have no value of {name!r}, and are in no "
                "group.",
                DataWarning,
            )
    complete = np.all([levels.codes >= 0 for levels in columns.values()], axis=0)
    if not complete.any():
        raise DataError(f"No fitted row has a value of {quoted(columns)}. Group by another column.")
    cells = np.zeros(complete.sum(), np.int64)
    for levels in columns.values():
        cells = cells * len(levels.categories) + levels.codes[complete]
        cells = pd.factorize(cells, sort=True)[0]
    check_estimates(count := cells.max() + 1, "by=")
    codes, example = np.full(len(complete), count, np.int16), np.empty(count, int)
    codes[complete], example[cells] = cells, np.flatnonzero(complete)
    labels = pd.DataFrame({k: v.categories[v.codes[example]] for k, v in columns.items()})
    _warn_of_empty_cells(labels)
    return Groups(labels, codes)
