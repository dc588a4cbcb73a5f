"""Whatever a factor evaluates to, as numbers, and those numbers as formulaic takes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec
from formulaic.parser.types import Factor
from formulaic.transforms import C
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.cast import as_columns

from jaxsemi._data.table import is_text
from jaxsemi._data.variables import levels_of, positions_among, unseen_categories
from jaxsemi._errors import DataError, quoted


def unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def as_series(value: Any, rows: int) -> pd.Series:
    value = unwrapped(value)
    if np.shape(value) != (rows,):
        raise ValueError(f"it must give one value for each row, but has shape {np.shape(value)}")
    if not isinstance(value, pd.Series | pd.Categorical | pd.Index | list):
        value = np.asarray(value)
    series = value if isinstance(value, pd.Series) else pd.Series(value, copy=False)
    return series.infer_objects() if series.dtype == object else series


def _floats(series: pd.Series) -> np.ndarray:
    if is_text(series) or series.dtype.kind == "c":
        raise ValueError(f"it must give numbers, not {series.dtype} values")
    if series.dtype == np.float64:
        return series.to_numpy()
    return series.to_numpy(np.float64, na_value=np.nan)


def _has_columns(value: Any) -> bool:
    return isinstance(unwrapped(value), dict) or np.ndim(unwrapped(value)) == 2


def _columns(value: Any) -> dict[Any, Any]:
    if not isinstance(value, dict | pd.DataFrame | np.ndarray):
        value = np.asarray(value)
    return {k: v for k, v in as_columns(value).items() if not str(k).startswith("__")}


@dataclass(frozen=True)
class Number:
    def numbers(self, value: Any, rows: int) -> np.ndarray:
        """A matrix with one column."""
        return _floats(as_series(value, rows))[:, None]

    def for_formulaic(self, numbers: np.ndarray) -> Any:
        return numbers[:, 0]


@dataclass(frozen=True)
class Columns:
    """Several numbers a row, as from a spline."""

    labels: list[Any]
    metadata: dict[str, Any]  # formulaic's: how to name them, and whether they sum to one

    def numbers(self, value: Any, rows: int) -> np.ndarray:
        columns = _columns(value)
        if list(columns) != self.labels:
            raise ValueError(f"it gives the columns {quoted(columns)}, not {quoted(self.labels)}")
        return np.column_stack([_floats(as_series(c, rows)) for c in columns.values()])

    def for_formulaic(self, numbers: np.ndarray) -> Any:
        columns = dict(zip(self.labels, numbers.T, strict=True))
        return FactorValues(columns, kind="numerical", **self.metadata)


@dataclass(frozen=True)
class Category:
    name: str
    levels: list[Any]
    contrasts: Any = None
    spans_intercept: bool = True

    @property
    def has_plain_dummies(self) -> bool:
        """Whether, beside an intercept, it has one for each level but the first."""
        plain = self.contrasts is None or self.contrasts == TreatmentContrasts()
        named_as_is = all(type(level) in (str, int, bool) for level in self.levels)
        return plain and named_as_is and self.spans_intercept and len(self.levels) > 1

    @property
    def reference(self) -> Any:
        """The level that the coefficients compare with, or else the first."""
        if isinstance(self.contrasts, TreatmentContrasts):
            others = self.contrasts.get_coding_column_names(self.levels)
            return next(level for level in self.levels if level not in others)
        return self.levels[0]

    def numbers(self, value: Any, rows: int) -> np.ndarray:
        """Each row's position among the levels; NaN where the value is missing."""
        series = as_series(value, rows)
        positions = positions_among(self.levels, series)
        if (positions < 0).any() and (unseen := (positions < 0) & series.notna().to_numpy()).any():
            raise unseen_categories(f"The term {self.name!r}", series[unseen], self.levels)
        return np.where(positions < 0, np.nan, positions)[:, None]

    def for_formulaic(self, numbers: np.ndarray) -> Any:
        values = pd.Series(pd.Categorical.from_codes(numbers[:, 0].astype(int), self.levels))
        return C(values, self.contrasts, spans_intercept=self.spans_intercept)


Coding = Number | Columns | Category


def choose_coding(name: str, value: Any, rows: int) -> Coding:
    metadata = getattr(value, "__formulaic_metadata__", None)
    declared = metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL
    if _has_columns(value) and not declared:
        kept = ("format", "format_reduced", "spans_intercept", "drop_field") if metadata else ()
        return Columns(list(_columns(value)), {key: getattr(metadata, key) for key in kept})
    series = as_series(value, rows)
    if metadata is None or not declared:
        return Category(name, levels_of(name, series)) if is_text(series) else Number()
    # C() keeps its levels= and its contrasts inside its encoder, which reports them on no rows.
    state: dict[str, Any] = {}
    if metadata.encoder is not None:
        settings = {"drop_rows": [], "model_spec": ModelSpec(formula=[], output="numpy")}
        metadata.encoder(np.empty(0, object), reduced_rank=False, encoder_state=state, **settings)
    found = levels_of(name, series)
    levels = list(state.get("categories", ())) or found
    if stray := [level for level in found if level not in levels]:
        raise DataError(f"The term {name!r} has {quoted(stray)}, which levels= lacks. Add them.")
    contrasts = state["contrasts"].contrasts if state else None
    return Category(name, levels, contrasts, metadata.spans_intercept)
