"""Where users' tables enter: any kind of table as a pandas frame, and its columns by name."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, DataWarning, NoColumnError, quoted, suggestion, warn
from jaxsemi._types import Data


def _is_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars")


def as_frame(data: Data) -> pd.DataFrame:
    """The table as a frame, which may still share the caller's memory."""
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: as_column(column) for column in data.get_columns()})
    if not isinstance(data, Mapping):
        raise DataError(
            f"The data must be a pandas or polars DataFrame or a dict of arrays, not a "
            f"{type(data).__name__}. To read a file, use jaxsemi.read_table(path)."
        )
    columns = {name: as_column(values) for name, values in data.items()}
    shapes = {name: np.shape(values) for name, values in columns.items() if np.ndim(values)}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise DataError(f"Columns must be one-dimensional and equally long, but they are {shapes}.")
    return pd.DataFrame(columns, index=None if shapes else [0])


def as_column(values: Any) -> Any:
    """Values in a form that pandas takes whole, with their categories and their gaps."""
    if _is_polars(values):
        return _from_polars(values)
    if np.ma.is_masked(values):
        kind = np.float64 if values.dtype.kind == "f" else object
        return np.where(values.mask, np.nan, values.data.astype(kind))
    if isinstance(values, pd.Index) and values.nlevels == 1:
        return values.array
    whole = isinstance(values, pd.Series | pd.api.extensions.ExtensionArray | list)
    return values if whole or np.isscalar(values) else np.asarray(values)


def _from_polars(column: Any) -> Any:
    kind = str(column.dtype)
    if kind.startswith("Enum"):
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if column.dtype.is_nested():
        # Converting these is slow, and a model that uses one refuses it anyway.
        return np.full(len(column), {}, object)
    return (column.cast(float) if "Int128" in kind else column).to_numpy()


def column_names(frame: pd.DataFrame) -> set[Any]:
    """What a formula or an option may name: the columns, and named levels of the index."""
    return {*frame.columns, *frame.index.names} - {None}


def _stored_values(column: pd.Series) -> Any:
    """Plain numbers as a NumPy array, which pandas takes several times as fast as its own."""
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
    return column.to_numpy() if is_plain else column.array


def gaps_of(column: pd.Series) -> np.ndarray:
    return np.asarray(pd.isna(_stored_values(column)))


def _with_plain_gaps(column: pd.Series) -> Any:
    """The values in a storage whose `isna` finds every gap."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense().array
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(np.float64, na_value=np.nan)  # these tell NaN from missing
    return _stored_values(column)


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns and name not in column_names(frame):
        raise no_such_column(name, frame)
    column = frame[name] if name in frame.columns else frame.index.get_level_values(name)
    if isinstance(column, pd.DataFrame):
        raise DataError(f"More than one column is named {quoted([name])}. Rename or drop one.")
    column = column.to_series() if isinstance(column, pd.Index) else column
    return pd.Series(_with_plain_gaps(column), frame.index, name=name, copy=False)


def no_such_column(name: str, frame: pd.DataFrame) -> DataError:
    known = [str(column) for column in frame.columns]
    error = NoColumnError(f"The data have no column {name!r}. {suggestion(name, known)}")
    error.name = name
    return error


def select_columns(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    return frame_of({name: get_column(frame, name) for name in names}, frame.index)


def frame_of(columns: Mapping[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    """Columns that are already in step, side by side. Labels may repeat, so none is matched."""
    frame = pd.DataFrame(dict(enumerate(map(_stored_values, columns.values()))), index, copy=False)
    frame.columns = _headings(*columns).view()
    return frame


@lru_cache(maxsize=64)
def _headings(*names: str) -> pd.Index:
    """An index of text takes pandas as long to make as the rest of a small table."""
    return pd.Index(names)


def matched_by_label(values: pd.Series, index: pd.Index) -> pd.Series | None:
    """`values` in the order of `index`, or None unless it has each of those labels once."""
    if values.index.equals(index):
        return values
    if not values.index.is_unique or values.index.nlevels != index.nlevels:
        return None
    positions = values.index.get_indexer(index)
    return None if (positions < 0).any() else values.iloc[positions]


def per_row(name: str, values: Any, index: pd.Index, or_by_position: bool = False) -> pd.Series:
    """A copy of values that came beside a table: a Series by its labels, others by position."""
    matched = matched_by_label(values, index) if isinstance(values, pd.Series) else None
    values = as_column(values if matched is None else matched)
    if np.ndim(values) != 1 or len(values) != len(index):
        raise DataError(
            f"{name} must be a column's name or one value for each of the {len(index):,} rows, "
            f"but it has shape {np.shape(values)}."
        )
    if isinstance(values, pd.Series) and matched is None:
        differs = f"{name} is a Series whose index differs from the data's"
        remedy = "Add it to the data as a column, or pass its .to_numpy()"
        if not or_by_position:
            raise DataError(f"{differs}. {remedy} to match rows by position.")
        warn(f"{differs}, so its rows were matched by position. {remedy}.", DataWarning)
    column = _with_plain_gaps(pd.Series(values))
    return pd.Series(column, index.copy(), name=name.removesuffix("="), copy=True)


def row_values(frame: pd.DataFrame, option: str, source: Any) -> pd.Series:
    """An option given as a column's name or as one value per row, as a copy."""
    if isinstance(source, str):
        return get_column(frame, source).copy()
    return per_row(f"{option}=", source, frame.index)


def is_text(column: pd.Series) -> bool:
    dtype = column.dtype
    return not pd.api.types.is_numeric_dtype(dtype) or isinstance(dtype, pd.CategoricalDtype)


def as_numbers(column: pd.Series) -> np.ndarray:
    """A complete column as finite floats, in memory of their own."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce") if is_text(column) else column
    values = numbers.to_numpy(np.float64, copy=True)
    finite = np.isfinite(values)
    if not finite.all():
        first = int(finite.argmin())
        raise DataError(
            f"Column {column.name!r} must hold finite numbers, but {(~finite).sum():,} of its "
            f"values do not, such as {str(column.iloc[first])!r} in row {column.index[first]}. "
            "Correct them, or mark them as missing."
        )
    return values
