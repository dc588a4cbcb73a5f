"""The rows and columns that a model is fitted on."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from jaxsemi._data.formula import Encoder, evaluate_outcome, fit_encoder
from jaxsemi._data.outcome import binary_outcome, numeric_outcome
from jaxsemi._data.parsing import read_formula
from jaxsemi._data.stored import upgraded
from jaxsemi._data.table import (
    as_column,
    as_frame,
    as_numbers,
    frame_of,
    matched_by_label,
    per_row,
    row_values,
)
from jaxsemi._errors import DataError, DataWarning, require_choice, warn
from jaxsemi._limits import check_size
from jaxsemi._runtime import each_host, many_hosts, total

_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Sample:
    outcome: str
    success: str | None  # the outcome's level that counts as 1
    y: np.ndarray
    x: np.ndarray
    weights: np.ndarray  # positive, with mean one
    weighted: bool
    clusters: np.ndarray | None  # codes from zero
    frame: pd.DataFrame  # the regressors' variables, before encoding
    extras: dict[str, pd.Series]
    encoder: Encoder
    kept: np.ndarray  # which rows of the user's table these are
    nobs: int  # over all processes
    generated: tuple[str, ...] = ()  # columns of x after the formula's

    def __setstate__(self, state: dict[str, Any]) -> None:
        encoder, frame = upgraded(state["encoder"], state["frame"], state["x"])
        vars(self).update(state, encoder=encoder, frame=frame)

    @property
    def names(self) -> list[str]:
        return [*self.encoder.names, *self.generated]

    def describe(self) -> dict[str, str]:
        outcome = self.outcome if self.success is None else f"{self.outcome} (1 = {self.success})"
        return {"Outcome": outcome, "Observations": f"{self.nobs:,}"}

    def errors_label(self, kind: str) -> str:
        return kind if self.clusters is None else f"{kind}, clustered"

    def log_loss(self, chance: np.ndarray) -> float:
        """Minus the mean log-likelihood of the outcomes, given each row's chance of a 1."""
        rows = xlogy(self.y, chance) + xlogy(1 - self.y, 1 - chance)
        return float(-np.average(rows, weights=self.weights))

    def beside_rows(self, option: str, source: Any) -> pd.Series:
        """A column that the fit kept, or values for the fitted rows or for the whole table."""
        if isinstance(source, str):
            known = {**{c.name: c for c in self.extras.values()}, **dict(self.frame.items())}
            if source not in known:
                raise DataError(
                    f"The fit did not keep a column {source!r}. Pass its values, as in "
                    f"{option}=data[{source!r}], or fit with {option}={source!r}."
                )
            return known[source]
        labels = self.frame.index
        has_labels = isinstance(source, pd.Series) and matched_by_label(source, labels) is not None
        if not has_labels and np.shape(source) == self.kept.shape:
            source = source if isinstance(source, pd.Series) else as_column(source)
            source = (np.array(source, object) if isinstance(source, list) else source)[self.kept]
        return per_row(f"{option}=", source, labels, or_by_position=True)

    def require_all_rows(self, task: str) -> None:
        if len(self.y) < self.nobs:
            raise DataError(
                f"{task} needs every row, but this fit's rows are spread over several processes. "
                "Use its params and cov_params(), or refit a sample in one process."
            )


def usable_rows(columns: Mapping[str, pd.Series], rows: int, missing: str) -> np.ndarray:
    """Which rows are complete. The rest are counted in a warning, or refused."""
    require_choice("missing", missing, ("drop", "raise"))
    if not rows:
        raise DataError("The data have no rows. Check the filter or the file that produced them.")
    gaps = {name: gap for name, c in columns.items() if (gap := c.isna().to_numpy()).any()}
    if not gaps:
        return np.ones(rows, bool)
    incomplete = np.any(list(gaps.values()), axis=0)
    where = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
    found = f"{incomplete.sum():,} of {rows:,} rows have missing values, in {where}"
    if incomplete.all():
        raise DataError(f"No row is complete: {found}. Remove those columns from the model.")
    if missing == "raise":
        raise DataError(f"{found}. Fill them in, or pass missing='drop' to leave them out.")
    warn(f"{found}; they were dropped.", DataWarning)
    return ~incomplete


def positive_weights(column: pd.Series, kept: np.ndarray) -> np.ndarray:
    """Weights of mean one for the kept rows. Rows of weight zero are cleared from `kept`."""
    weights = as_numbers(column[kept])
    if (weights < 0).any():
        raise DataError(
            f"The weights {column.name!r} are negative in {(weights < 0).sum():,} rows. "
            "Weights must be zero or positive."
        )
    if not weights.any():
        raise DataError(f"The weights {column.name!r} are all zero. Give some rows weight.")
    if not weights.all():
        warn(f"{(weights == 0).sum():,} rows have weight zero and were left out.", DataWarning)
        kept[kept] = weights > 0
    weights = weights[weights > 0]
    return weights * total(len(weights)) / total(weights.sum())


def cluster_codes(column: pd.Series) -> np.ndarray:
    codes, found = pd.factorize(column)
    count = total(len(found))
    if (codes < 0).any():
        raise DataError(f"The clusters {column.name!r} have missing values. Fill them in.")
    if count < 2:
        raise DataError(f"{column.name!r} has one cluster; clustered errors need many. Omit it.")
    if count < _FEW_CLUSTERS:
        warn(
            f"{column.name!r} has only {count} clusters, so standard errors are likely too "
            f"small. They can be relied on from about {_FEW_CLUSTERS}.",
            DataWarning,
        )
    return codes


def build_sample(
    formula: str,
    data: Any,
    *,
    intercept: bool,
    binary: bool = True,
    weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    extras: Mapping[str, Any] | None = None,
    leading: str | None = None,
) -> Sample:
    """Check and encode. `extras` are further per-row options, kept in step with the rows.

    A dot in the formula leaves out the columns that options name, and `leading`.
    """
    table = as_frame(data)
    check_size(len(table), 1)
    sources = {"weights": weights, "cluster": cluster, **(extras or {})}
    options = {k: row_values(table, k, v) for k, v in sources.items() if v is not None}
    reserved = {source for source in sources.values() if isinstance(source, str)} | {leading}
    left, right = read_formula(formula, table, reserved)
    if len(left.terms) > 1:
        raise DataError(f"The formula {formula!r} has {len(left.terms)} outcomes. Use one.")
    if left.terms[0] in right.terms:
        raise DataError(f"The outcome {str(left.terms[0])!r} is also a regressor. Remove it there.")
    columns = {**left.columns(table), **right.columns(table)}

    named = {c.name: c for k, c in options.items() if isinstance(sources[k], str)}
    unnamed = {f"{k}=": c for k, c in options.items() if not isinstance(sources[k], str)}
    kept = usable_rows({**columns, **named, **unnamed}, len(table), missing)
    row_weights = np.ones(kept.sum())
    if weights is not None:
        row_weights = positive_weights(options["weights"], kept)
    used = frame_of(columns, table.index)
    if not kept.all():
        used, options = used[kept], {name: column[kept] for name, column in options.items()}

    outcome = evaluate_outcome(left, left.terms[0], used)
    y, success = (binary_outcome if binary else numeric_outcome)(outcome)
    encoder, frame, x = fit_encoder(right, used, intercept)
    if many_hosts():
        _require_same_encoding(encoder, success)
    return Sample(
        outcome=str(outcome.name),
        success=success,
        y=y,
        x=x,
        weights=row_weights,
        weighted=weights is not None,
        clusters=None if cluster is None else cluster_codes(options["cluster"]),
        frame=frame,
        extras=options,
        encoder=encoder,
        kept=kept,
        nobs=int(total(len(y))),
    )


def _require_same_encoding(encoder: Encoder, success: str | None) -> None:
    fingerprint = zlib.crc32(repr((encoder.names, encoder.levels, success)).encode())
    if np.ptp(each_host(fingerprint)) or encoder.learns_from_data:
        raise DataError(
            "The processes would encode the formula differently. Give each one rows of every "
            "category, and compute terms such as scale() or poly() before splitting the data."
        )
