"""The values at which users ask for predictions: `at=`, and the pairs of `contrasts`."""

from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.changes import Changes, chosen_variables
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame, get_column
from jaxsemi._errors import DataError
from jaxsemi._limits import check_estimates

_PLOTTED = 25  # points along a curve


def value_text(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _grid(at: Mapping[str, Any]) -> pd.DataFrame:
    """Every combination, with the last variable changing fastest."""
    axes: dict[str, Any] = {
        name: values if np.iterable(values) and not isinstance(values, str) else [values]
        for name, values in at.items()
    }
    for name, values in axes.items():
        if not hasattr(values, "__len__") or isinstance(values, Mapping | set):
            raise DataError(f"at= must give {name!r} a value, or a list of values.")
    check_estimates(prod(map(len, axes.values())), "at=")
    columns = {name: as_frame({name: values})[name] for name, values in axes.items()}
    places = np.array(list(product(*(range(len(c)) for c in columns.values()))), int)
    places = places.reshape(-1, len(columns)).T
    return pd.DataFrame({k: c.array[p] for (k, c), p in zip(columns.items(), places, strict=True)})


def read_settings(sample: Sample, at: Any, crossed: bool) -> pd.DataFrame:
    """A row for each scenario, and a column for each variable that is set."""
    if isinstance(at, str) and at != "mean":
        raise DataError(f"at={at!r} is not known. Use None, 'mean', or a table of values.")
    if at is None or isinstance(at, str) or (crossed and isinstance(at, Mapping) and not at):
        return pd.DataFrame(index=[0])
    variables = sample.encoder.variables
    if crossed and isinstance(at, Mapping):
        chosen_variables(sample, list(at))
        at = _grid(at)
    elif not isinstance(at, Mapping) and not hasattr(at, "columns"):
        raise DataError(f"at= must be a dict such as {{'age': [30, 50]}}, or a table, not {at!r}.")
    settings = as_frame(at)
    given = {name: get_column(settings, name) for name in settings if name in variables}
    if len(given) < len(variables):
        chosen_variables(sample, list(settings.columns))
    if any(column.isna().any() for column in given.values()) or not len(settings):
        raise DataError("at= is empty or has missing values. Give a value in every cell.")
    for name, column in given.items():
        sample.encoder.types[name].conform(column)  # refuses an unknown level before any work
    return pd.DataFrame({name: column.array for name, column in given.items()}, settings.index)


def _pairs(changes: Changes, name: str, given: Any) -> list[tuple[Any, Any]]:
    if given is None and name not in changes.continuous:
        reference, *levels = changes.levels(name).values()
        return [(reference, level) for level in levels]

    def is_pair(ends: Any) -> bool:
        listed = isinstance(ends, list | tuple | np.ndarray | pd.Series | pd.Index)
        return listed and len(ends) == 2 and all(np.ndim(e) == 0 and not pd.isna(e) for e in ends)

    pairs = [given] if is_pair(given) else given
    if (
        not isinstance(pairs, list | tuple | np.ndarray)
        or not len(pairs)
        or not all(map(is_pair, pairs))
    ):
        example = (0, 1) if isinstance(given, Real) or given is None else "(from, to)"
        raise DataError(
            f"A contrast of {name!r} needs two values, from and to, or a list of such pairs, as "
            f"in contrasts({{{name!r}: {example}}})."
        )
    return [(first, second) for first, second in pairs]


def read_changes(changes: Changes, wanted: Any) -> Iterator[tuple[str, str, tuple[Any, Any]]]:
    """Each contrast's label, variable and ends. A category alone goes from its reference level."""
    if not isinstance(wanted, str | Mapping | list | tuple) or not len(wanted):
        raise DataError("contrasts needs a variable and two values, as in {'age': (30, 50)}.")
    for name in chosen_variables(changes.sample, wanted):
        for ends in _pairs(changes, name, wanted[name] if isinstance(wanted, Mapping) else None):
            changes.encoder.types[name].conform(pd.Series(ends, name=name))
            yield f"{name}: {value_text(ends[0])} to {value_text(ends[1])}", name, ends


def grid_along(changes: Changes, name: str, values: Any, at: Any) -> tuple[dict[str, Any], bool]:
    """The `at` of a plot, with the variable of its axis first; and whether that is continuous."""
    if not isinstance(name, str):
        raise DataError(f"along={name!r} must be one variable's name. Give its grid as values=.")
    sample, is_continuous = changes.sample, name in changes.continuous
    chosen_variables(sample, name)
    if at is not None and not isinstance(at, Mapping):
        raise DataError("Along a variable, at= must be a dict. For the means, use others='mean'.")
    values = (at or {}).get(name) if values is None else values
    if values is None and is_continuous:
        fitted = sample.frame[name].to_numpy(float)
        counts, fitted = sample.counts.subset(~np.isnan(fitted)), fitted[~np.isnan(fitted)]
        values = np.unique(fitted)
        if len(values) > _PLOTTED:
            low, high = counts.quantile(fitted, [0.025, 0.975])
            low, high = (low, high) if low < high else values[[0, -1]]
            values = np.linspace(low, high, _PLOTTED)
    elif values is None:
        values = changes.encoder.levels.get(name, [0, 1])
    return {name: values, **{k: v for k, v in (at or {}).items() if k != name}}, is_continuous
