"""Users' tables as pandas frames, and columns that a model can use."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, quoted, suggestion

_MOST_NUMERIC_LABELS = 10


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if not isinstance(data, Mapping):
        raise DataError(
            f"The data must be a pandas or polars DataFrame or a dict of arrays, not a "
            f"{type(data).__name__}. To read a file, use jaxsemi.read_table(path)."
        )
    columns = {
        name: values if isinstance(values, pd.Series | pd.Categorical) else _as_array(values)
        for name, values in data.items()
    }
    shapes = {name: np.shape(values) for name, values in columns.items() if np.ndim(values)}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise DataError(f"Columns must be one-dimensional and equally long, but they are {shapes}.")
    return pd.DataFrame(columns, index=None if shapes else [0])


def _as_array(values: Any) -> Any:
    return values if isinstance(values, list) or np.isscalar(values) else np.asarray(values)


def _from_polars(column: Any) -> Any:
    if hasattr(column.dtype, "categories") and str(column.dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_numpy()


def select_columns(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    for name in names:
        if name not in frame.columns:
            known = [str(column) for column in frame.columns]
            raise DataError(f"The data have no column {name!r}. {suggestion(name, known)}")
    selected = frame[list(names)]
    repeated = selected.columns[selected.columns.duplicated()]
    if len(repeated):
        raise DataError(f"More than one column is named {quoted(repeated)}. Rename or drop one.")
    return selected


def row_values(frame: pd.DataFrame, option: str, source: Any) -> pd.Series:
    """An option given as a column's name or as one value per row."""
    if isinstance(source, str):
        return select_columns(frame, [source])[source]
    if np.ndim(source) != 1 or len(source) != len(frame):
        raise DataError(
            f"{option}= must be a column's name or one value for each of the {len(frame):,} "
            f"rows, but it has shape {np.shape(source)}."
        )
    if isinstance(source, pd.Series) and not source.index.equals(frame.index):
        if not (source.index.is_unique and frame.index.isin(source.index).all()):
            raise DataError(
                f"{option}= is a Series whose index differs from the data's. Add it to the data "
                "as a column, or pass its .to_numpy() to match rows by position."
            )
        source = source.loc[frame.index]
    return pd.Series(np.asarray(source), index=frame.index, name=option)


def is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) or isinstance(
        column.dtype, pd.CategoricalDtype
    )


def as_numbers(column: pd.Series) -> np.ndarray:
    """A complete column as finite floats."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce") if is_text(column) else column
    values = numbers.to_numpy(np.float64)
    finite = np.isfinite(values)
    if not finite.all():
        first = int(finite.argmin())
        raise DataError(
            f"Column {column.name!r} must hold finite numbers, but {(~finite).sum():,} of its "
            f"values do not, such as {str(column.iloc[first])!r} in row {column.index[first]}. "
            "Correct them, or mark them as missing."
        )
    return values


def plain_column(column: pd.Series, declared_category: bool) -> pd.Series:
    """A complete column as numbers or as a category, refusing text that looks like numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind in "mMc":
        raise DataError(
            f"Column {column.name!r} holds {column.dtype} values. Convert it to plain numbers, "
            "such as days since a fixed date."
        )
    if column.dtype == object:
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) in ("decimal", "mixed-integer-float"):
            column = column.astype(float)
    if not is_text(column):
        if declared_category:
            return column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
        return pd.Series(as_numbers(column), column.index, name=column.name, copy=False)
    column = column.astype(str).astype(object)
    if not declared_category:
        _refuse_numbers_as_text(column)
    return column


def _refuse_numbers_as_text(column: pd.Series) -> None:
    counts = column.value_counts()
    labels = counts.index.to_series()
    numeric = labels.str.fullmatch(r"\W{0,3}\d[\d\s.,']*([eE][-+]?\d+)?\W{0,2}").to_numpy(bool)
    mixed = 0 < numeric.sum() < len(labels) and counts[numeric].sum() >= len(column) / 2
    if not mixed and numeric.sum() <= _MOST_NUMERIC_LABELS:
        return
    stray = (
        labels[~numeric] if not numeric.all() else labels[pd.to_numeric(labels, "coerce").isna()]
    )
    cause = "they are stored as text"
    if len(stray):
        row = column.index[column.isin(stray).to_numpy().argmax()]
        cause = f"it also holds {quoted(stray, 3)} (first in row {row})"
    raise DataError(
        f"Column {column.name!r} looks like numbers, but {cause}. Make it numeric, with such "
        f"values corrected or missing, or write C({column.name}) if these are categories."
    )
