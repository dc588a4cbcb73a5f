"""The rows and columns that a model is fitted on."""

import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from jaxsemi._data import row_options
from jaxsemi._data.amounts import computed_with, with_any_amounts
from jaxsemi._data.formula import INTERCEPT, Encoder, evaluate_outcome, fit_encoder
from jaxsemi._data.gaps import gaps_of_columns, gaps_of_terms
from jaxsemi._data.other_columns import OtherColumns
from jaxsemi._data.outcome import binary_outcome, numeric_outcome
from jaxsemi._data.parsing import Side, read_formula
from jaxsemi._data.row_options import RowOptions, whole_counts
from jaxsemi._data.survey_design import SurveyDesign, grouped, warn_of_few_clusters
from jaxsemi._data.table import (
    as_column,
    as_frame,
    as_numbers,
    frame_of,
    matched_by_label,
    per_row,
    row_values,
)
from jaxsemi._errors import DataError, DataWarning, suggestion, warn
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._limits import check_size
from jaxsemi._runtime import each_host, many_hosts, total
from jaxsemi._types import Data, PerRow

_PLAIN_DESIGN = SurveyDesign()
InOrder = Callable[[pd.Series], pd.Series]  # from an outcome to an ordered category


@dataclass(frozen=True)
class Sample:
    outcome: str
    success: str | None  # the outcome's level that counts as 1
    y: np.ndarray
    x: np.ndarray
    sampling: Sampling
    frame: pd.DataFrame  # the regressors' variables, before encoding
    extras: dict[str, pd.Series]  # the values of options, by option
    encoder: Encoder
    kept: np.ndarray  # which rows of the user's table these are
    generated: tuple[str, ...] = ()  # columns of x after the formula's
    # Under trials=, a kept row's successes and failures are two rows here. Which kept row each is:
    origins: np.ndarray | None = None
    notes: tuple[str, ...] = ()  # warnings about the table, which hold however it is regrouped
    design: SurveyDesign = _PLAIN_DESIGN
    others: OtherColumns | None = None

    @property
    def names(self) -> list[str]:
        return [*self.encoder.names, *self.generated]

    @property
    def weights(self) -> np.ndarray:
        return self.sampling.weights

    @property
    def is_binary(self) -> bool:
        return self.success is not None or not total(np.sum((self.y != 0) & (self.y != 1)))

    @property
    def counts(self) -> Counts:
        return self.sampling.counts

    @property
    def listed(self) -> np.ndarray | slice:
        """One row for each kept row of the table."""
        return slice(None) if self.origins is None else np.diff(self.origins, prepend=-1) > 0

    def describe(self) -> dict[str, str]:
        outcome = self.outcome if self.success is None else f"{self.outcome} (1 = {self.success})"
        return {"Outcome": outcome, "Observations": f"{self.sampling.nobs:,}"}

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
        labels = self.frame.index[self.listed]
        has_labels = isinstance(source, pd.Series) and matched_by_label(source, labels) is not None
        if not has_labels and np.shape(source) == self.kept.shape:
            source = source if isinstance(source, pd.Series) else as_column(source)
            source = (np.array(source, object) if isinstance(source, list) else source)[self.kept]
        column = per_row(f"{option}=", source, labels, or_by_position=True)
        return column if self.origins is None else column.iloc[self.origins]

    def columns_for(self, option: str, source: Any) -> tuple[list[str], np.ndarray]:
        """Numbers for each row: all regressors, those named, or the columns of another table."""
        if source is None:
            source = [name for name in self.names if name != INTERCEPT]
        source = [source] if isinstance(source, str) else source
        columns: dict[str, np.ndarray] = {}
        if not isinstance(source, list | tuple | pd.Index):
            table = source.to_frame() if isinstance(source, pd.Series) else as_frame(source)
            for name, values in table.items():
                columns[str(name)] = as_numbers(self.beside_rows(option, values).rename(name))
            source = []
        for wanted in map(str, source):
            named = [n for n in self.names if n == wanted or n.startswith(f"{wanted}[")]
            columns.update({name: self.x[:, self.names.index(name)] for name in named})
            if not named and wanted in self.frame:
                levels = pd.get_dummies(self.frame[wanted], prefix=wanted, drop_first=True)
                is_category = wanted in self.encoder.levels
                found = levels if is_category else self.frame[[wanted]]
                columns.update({name: column.to_numpy(float) for name, column in found.items()})
            elif not named:
                raise DataError(
                    f"{option}={wanted!r} is not in the model. {suggestion(wanted, self.names)} "
                    f"For another column, pass {option}=data[[{wanted!r}]]."
                )
        if not columns:
            raise DataError(f"There is no regressor for {option}=. Name at least one.")
        return list(columns), np.column_stack(list(columns.values()))

    def _beside_left_out(self, source: Any, rows: pd.DataFrame) -> Any:
        """The same source's values for the rows that were left out, if it has any."""
        if isinstance(source, str):
            kept_as = (k for k, c in self.extras.items() if c.name == source and k in rows)
            return next((rows[option].array for option in kept_as), None)
        if isinstance(source, pd.Series):
            whole = source.iloc[~self.kept] if source.shape == self.kept.shape else source
            for candidate in (whole, source):
                if (matched := matched_by_label(candidate, rows.index)) is not None:
                    return matched.array
        if np.shape(source) == self.kept.shape:
            return pd.Series(as_column(source)).array[~self.kept]
        return None

    def regrouped(
        self, cluster: PerRow, strata: PerRow, nest: bool, lonely_psu: str | None
    ) -> "Sample":
        """The sample as if these options had been given at the fit."""
        sources = {k: v for k, v in {"cluster": cluster, "strata": strata}.items() if v is not None}
        extras = {**self.extras, **{k: self.beside_rows(k, v) for k, v in sources.items()}}
        if (rows := self.design.left_out) is not None:
            values = {k: self._beside_left_out(source, rows) for k, source in sources.items()}
            if (
                "strata" in extras
                and rows["copies"].any()
                and any(v is None for v in values.values())
            ):
                warn(
                    f"The groups of the {len(rows):,} rows that the fit left out are not given, so "
                    "those rows are not counted in the strata, and the errors may be too small. "
                    "Pass values for every row of the data.",
                    DataWarning,
                )
            rows = rows.assign(**values)
        design = SurveyDesign(nest or self.design.nest, lonely_psu or self.design.lonely_psu, rows)
        x = self.x[:, : len(self.encoder.names)]
        sampling = grouped(self.sampling, extras, design, x, self.y)
        warn_of_few_clusters(sampling, extras.get("cluster"))
        return replace(self, extras=extras, sampling=sampling, design=design)

    def subset(self, chosen: np.ndarray) -> "Sample":
        rows = {name: getattr(self, name)[chosen] for name in ("y", "x", "frame")}
        rows["extras"] = {name: column[chosen] for name, column in self.extras.items()}
        return replace(
            self, sampling=self.sampling.subset(chosen), origins=None, others=None, **rows
        )

    def amounts(self) -> Iterator[tuple[pd.Series, np.ndarray]]:
        """Each column of numbers that the user gave the model, and the rows that it is for."""
        rows = np.arange(len(self.y))
        yield from amounts_among(self.frame, self.encoder, rows)
        if limits := [self.extras[name] for name in ("lower", "upper") if name in self.extras]:
            yield pd.concat(limits).rename(f"a limit of {self.outcome}"), np.tile(rows, 2)
        elif self.success is None:
            yield pd.Series(self.y, self.frame.index, name=self.outcome), rows

    def require_all_rows(self, task: str) -> None:
        if self.counts.written_out < self.sampling.nobs:
            raise DataError(
                f"{task} needs every row, but this fit's rows are spread over several processes. "
                "Use its params and cov_params(), or refit a sample in one process."
            )


def amounts_among(
    frame: pd.DataFrame, encoder: Encoder, rows: np.ndarray
) -> Iterator[tuple[pd.Series, np.ndarray]]:
    categories = encoder.levels
    for name, column in frame.items():
        if name not in categories and column.dtype.kind in "iuf":
            yield column, rows


def _counted_rows(options: Mapping[str, pd.Series], kept: np.ndarray) -> np.ndarray | None:
    """How many rows each kept row stands for. Those that stand for none are cleared from `kept`."""
    remedy = "Use whole numbers from zero up; sampling weights belong in weights=."
    given = [
        whole_counts(options[k][kept], remedy) for k in ("frequencies", "trials") if k in options
    ]
    if not given:
        return None
    counts = np.prod(given, axis=0)
    row_options.require_countable(counts)
    kept[kept] = counts > 0
    return counts[counts > 0]


def _split_by_outcome(
    outcome: pd.Series, trials: pd.Series, counts: np.ndarray
) -> tuple[np.ndarray, pd.Series, np.ndarray]:
    """Each row as its successes and its failures: their origins, outcomes and frequencies."""
    each, remedy = as_numbers(trials), f"With trials=, it counts successes out of {trials.name!r}."
    successes = whole_counts(outcome, remedy, each) * counts / each
    both = np.column_stack([successes, counts - successes]).ravel().round()
    origins, failed = np.divmod(np.flatnonzero(both), 2)
    return origins, pd.Series(1 - failed, name=outcome.name), both[both > 0]


def build_sample(
    formula: str,
    data: Data,
    rows: RowOptions,
    *,
    intercept: bool,
    binary: bool | None = True,
    extras: Mapping[str, PerRow] | None = None,
    reserved: Collection[Any] = (),
    outcome: pd.Series | None = None,
    in_order: InOrder | None = None,
) -> Sample:
    """Check and encode. `extras` are further per-row options, kept in step with the rows.

    A dot in the formula leaves out the columns that options name, and those `reserved`.
    An `outcome` stands for the left of the tilde, if the caller has already made one of it. If
    `binary` is None it is numbers that need not vary. If it is put `in_order`, it is its levels'
    codes, and the extra "levels" has their labels.
    """
    table = as_frame(data)
    check_size(len(table), 1)
    named = {source for source in (extras or {}).values() if isinstance(source, str)}
    sides = read_equation(formula, table, rows, {*named, *reserved}, outcome is not None)
    return encode_sample(
        table, *sides, rows, intercept=intercept, binary=binary, extras=extras, outcome=outcome,
        in_order=in_order,
    )  # fmt: skip


def read_equation(
    formula: str,
    table: pd.DataFrame,
    rows: RowOptions,
    reserved: Collection[Any] = (),
    several_outcomes: bool = False,
) -> tuple[Side, Side]:
    named = {source for source in rows.per_row.values() if isinstance(source, str)}
    left, right = read_formula(formula, table, {*named, *reserved})
    if len(left.terms) > 1 and not several_outcomes:
        raise DataError(f"The formula {formula!r} has {len(left.terms)} outcomes. Use one.")
    for term in left.terms:
        if term in right.terms:
            raise DataError(f"The outcome {str(term)!r} is also a regressor. Remove it there.")
    return left, right


def columns_of(side: Side, table: pd.DataFrame) -> dict[str, pd.Series]:
    """The terms' variables. Labels that a term computes with are read as amounts."""
    columns = side.columns(table)
    amounts = computed_with(side.expressions.values(), columns)
    return side.columns(with_any_amounts(table, amounts)) if amounts else columns


def encode_sample(
    table: pd.DataFrame,
    left: Side,
    right: Side,
    rows: RowOptions,
    *,
    intercept: bool,
    binary: bool | None = True,
    extras: Mapping[str, PerRow] | None = None,
    outcome: pd.Series | None = None,
    without: np.ndarray | None = None,
    also: Side | None = None,
    in_order: InOrder | None = None,
) -> Sample:
    """`build_sample` for a formula that has been read, `without` rows that the caller dropped.

    The terms of `also`, another equation's, must have values in the rows too.
    """
    check_size(len(table), 1)
    sources = {**rows.per_row, **(extras or {})}
    if isinstance(rows.trials, Real):
        sources["trials"] = np.full(len(table), rows.trials)
    options = {k: row_values(table, k, v) for k, v in sources.items() if v is not None}
    sides = right if outcome is not None else left + right
    columns = columns_of(sides, table)
    if also is not None:
        columns, sides = columns | columns_of(also, table), sides + also
    beside = {
        str(c.name) if isinstance(sources[k], str) else f"{k}=": c for k, c in options.items()
    }
    gaps = {} if outcome is None else gaps_of_columns({str(outcome.name): outcome})
    if len(table):
        gaps |= gaps_of_terms(sides.expressions.values(), columns)
    kept = row_options.usable_rows(gaps | gaps_of_columns(beside), len(table), rows.missing)
    kept = kept if without is None else kept & ~without
    if "weights" in options:
        kept[kept] = row_options.has_weight(options["weights"][kept])
    frequencies, used = _counted_rows(options, kept), frame_of(columns, table.index)
    left_out = row_options.left_out_rows(options, kept, table.index)
    design = SurveyDesign(rows.nest, rows.lonely_psu, left_out)
    if not kept.all():
        used, options = used[kept], {name: column[kept] for name, column in options.items()}

    counts, origins = Counts(len(used), frequencies), None
    if outcome is None:
        outcome = evaluate_outcome(left, left.terms[0], used, counts)
    else:
        outcome = outcome[kept]
    if in_order is not None:
        options["levels"] = in_order(outcome)
        outcome = options["levels"].cat.codes.rename(outcome.name)
    encoder, frame, x = fit_encoder(right, used, counts, intercept)
    if "trials" in options:
        origins, outcome, frequencies = _split_by_outcome(outcome, options["trials"], counts.each)
        counts, frame, x = Counts(len(origins), frequencies), frame.iloc[origins], x[origins]
        options = {name: column.iloc[origins] for name, column in options.items()}
    read = binary_outcome if binary else numeric_outcome
    y, success = (as_numbers(outcome), None) if binary is None else read(outcome)
    success = success if origins is None else "success"
    if many_hosts():
        _require_same_encoding(encoder, success)
    weights = as_numbers(options["weights"]) if "weights" in options else None
    sampling = grouped(Sampling.independent(counts, weights), options, design, x, y)
    return Sample(
        str(outcome.name), success, y, x, sampling, frame, options, encoder, kept,
        origins=origins, design=design, others=OtherColumns.of(table, kept),
    )  # fmt: skip


def _require_same_encoding(encoder: Encoder, success: str | None) -> None:
    fingerprint = zlib.crc32(repr((encoder.names, encoder.levels, success)).encode())
    if np.ptp(each_host(fingerprint)) or encoder.learns_from_data:
        raise DataError(
            "The processes would encode the formula differently. Give each one rows of every "
            "category, and compute terms such as scale() or poly() before splitting the data."
        )
