"""pandas objects as NumPy arrays, since one major version cannot open the next one's pickles."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

KIND = "pandas class"
TABLES = pd.DataFrame, pd.Series, pd.Index, ExtensionArray, ExtensionDtype
_TEXT = "default text"  # objects in pandas 2, and a type of its own in pandas 3


def _plain_dtype(dtype: Any) -> Any:
    if isinstance(dtype, pd.CategoricalDtype):
        return {"categories": plain_table(dtype.categories), "ordered": dtype.ordered}
    if isinstance(dtype, pd.StringDtype):
        return "string" if dtype.na_value is pd.NA else _TEXT
    try:
        return str(dtype) if pd.api.types.pandas_dtype(str(dtype)) == dtype else dtype
    except (TypeError, NotImplementedError):  # one that has no name is left to pickle
        return dtype


def _dtype(state: Any) -> Any:
    if isinstance(state, dict):
        return pd.CategoricalDtype(built_table(state["categories"]), state["ordered"])
    if isinstance(state, str):
        return pd.Series(["a"]).dtype if state == _TEXT else pd.api.types.pandas_dtype(state)
    return state


def _plain_values(values: Any) -> tuple[np.ndarray, Any]:
    dtype = getattr(values.dtype, "numpy_dtype", None)
    dtype = dtype if isinstance(values, pd.arrays.NumpyExtensionArray) else values.dtype
    if isinstance(dtype, np.dtype) and not isinstance(values.dtype, pd.StringDtype):
        return np.asarray(values), dtype
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values).codes, _plain_dtype(values.dtype)
    objects = np.array(values, object)
    objects[np.asarray(pd.isna(values))] = None if _plain_dtype(dtype) != _TEXT else np.nan
    return objects, _plain_dtype(dtype)


def _series(values: np.ndarray, dtype: Any) -> pd.Series:
    if isinstance(dtype := _dtype(dtype), pd.CategoricalDtype):
        return pd.Series(pd.Categorical.from_codes(values, dtype=dtype))
    return pd.Series(values, dtype=dtype, copy=False)


def plain_table(value: Any) -> dict[str, Any]:
    if isinstance(value, pd.DataFrame):
        columns = [_plain_values(column) for _, column in value.items()]
        return {KIND: "frame", "columns": columns, "axes": [*map(plain_table, value.axes)]}
    if isinstance(value, pd.Series):
        index = plain_table(value.index)
        return {KIND: "series", "values": _plain_values(value), "index": index, "name": value.name}
    if isinstance(value, pd.RangeIndex):
        return {KIND: "range", "range": (value.start, value.stop, value.step), "name": value.name}
    if isinstance(value, pd.Index):
        levels = [_plain_values(value.get_level_values(j)) for j in range(value.nlevels)]
        kind = "levels" if isinstance(value, pd.MultiIndex) else "index"
        return {KIND: kind, "levels": levels, "names": list(value.names)}
    if isinstance(value, ExtensionDtype):
        return {KIND: "dtype", "dtype": _plain_dtype(value)}
    return {KIND: "array", "values": _plain_values(value)}


def built_table(state: dict[str, Any]) -> Any:
    match state[KIND]:
        case "frame":
            index, names = map(built_table, state["axes"])
            columns = dict(enumerate(_series(*column) for column in state["columns"]))
            table = pd.DataFrame(columns, pd.RangeIndex(len(index)))
            return table.set_axis(index).set_axis(names, axis=1)
        case "series":
            series = _series(*state["values"]).set_axis(built_table(state["index"]))
            series.name = state["name"]
            return series
        case "range":
            return pd.RangeIndex(*state["range"], name=state["name"])
        case "levels":
            levels = [_series(*level) for level in state["levels"]]
            return pd.MultiIndex.from_arrays(levels, names=state["names"])
        case "index":
            values = _series(*state["levels"][0])
            return pd.Index(values, values.dtype, name=state["names"][0], tupleize_cols=False)
        case "dtype":
            return _dtype(state["dtype"])
    return _series(*state["values"]).array
