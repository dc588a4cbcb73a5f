"""Samples for models of two equations: on the same rows, or one on rows that the other selects."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.expression import as_written
from jaxsemi._data.formula import Encoder, Steps, evaluate_outcome, fit_encoder
from jaxsemi._data.gaps import gaps_of_terms
from jaxsemi._data.outcome import numeric_outcome
from jaxsemi._data.parsing import Side
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, columns_of, encode_sample
from jaxsemi._data.table import frame_of
from jaxsemi._errors import DataError, DataWarning, quoted, require_choice, warn
from jaxsemi._inference.counts import Counts
from jaxsemi.pure._identification import beyond_span

Sides = tuple[Side, Side]


def _own_fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}


@dataclass(frozen=True, kw_only=True)
class PairedEncoder(Encoder):
    """The columns of one equation and then the other's. A term that both have comes twice."""

    parts: tuple[Encoder, ...]

    def matrix(self, frame: pd.DataFrame, steps: Steps | None = None) -> np.ndarray:
        return np.hstack([part.matrix(frame, steps) for part in self.parts])


def paired_sample(
    table: pd.DataFrame, left: Side, sides: Sides, rows: RowOptions, binary: bool = False
) -> Sample:
    """The rows that are complete for both lists of regressors."""
    sample = encode_sample(table, left, sides[0] + sides[1], rows, intercept=False, binary=binary)
    parts, columns = zip(*sample.encoder.split(sides, sample.frame), strict=True)
    names = [*parts[0].names, *parts[1].names]
    encoder = PairedEncoder(**{**_own_fields(sample.encoder), "names": names}, parts=parts)
    return replace(sample, x=np.hstack(columns), encoder=encoder)


def equation(sample: Sample, which: int) -> Sample:
    """A paired sample, with only the regressors of its first (0) or second (1) equation."""
    assert isinstance(sample.encoder, PairedEncoder)
    part, count = sample.encoder.parts[which], len(sample.encoder.parts[0].names)
    x = sample.x[:, count:] if which else sample.x[:, :count]
    return replace(sample, x=x, encoder=part, frame=sample.frame[part.variables])


def own_columns(sample: Sample, other: Sample) -> np.ndarray:
    """Which columns involve a variable that the `other` equation lacks, under any name."""
    encoder, lacking = sample.encoder, set(sample.encoder.variables) - set(other.encoder.variables)
    return encoder.involving(lacking, sample.frame) & beyond_span(sample.x, other.x, sample.weights)


@dataclass(frozen=True)
class OutcomeEquation:
    """Encoded on the selected rows alone, as it may be undefined in the others."""

    name: str
    y: np.ndarray
    x: np.ndarray
    frame: pd.DataFrame
    encoder: Encoder
    everyone: pd.DataFrame  # its variables in all the rows, as they were given


@dataclass(frozen=True, kw_only=True)
class SelectedSample(Sample):
    """The sample of the selection equation, whose `y` marks the selected rows."""

    inner: OutcomeEquation

    @property
    def chosen(self) -> np.ndarray:
        return self.y == 1

    @property
    def plain(self) -> Sample:
        return Sample(**{field.name: getattr(self, field.name) for field in fields(Sample)})

    @property
    def selected(self) -> Sample:
        own, rows = self.inner, self.plain.subset(self.chosen)
        return replace(
            rows, outcome=own.name, success=None, y=own.y, x=own.x, frame=own.frame,
            encoder=own.encoder,
        )  # fmt: skip

    def subset(self, chosen: np.ndarray) -> Sample:
        own, seen = self.inner, chosen[self.chosen]
        rows = {name: getattr(own, name)[seen] for name in ("y", "x", "frame")}
        inner = replace(own, everyone=own.everyone[chosen], **rows)
        return SelectedSample(**_own_fields(self.plain.subset(chosen)), inner=inner)

    def amounts(self) -> Iterator[tuple[pd.Series, np.ndarray]]:
        yield from super().amounts()
        for column, _ in self.selected.amounts():
            yield column, np.flatnonzero(self.chosen)

    def describe(self) -> dict[str, str]:
        selected = self.counts.count(self.chosen)
        return {
            "Outcome": f"{self.inner.name}, seen where {self.outcome} = {self.success}",
            "Observations": f"{self.sampling.nobs:,}, of which {selected:,} selected",
        }


def _selected_rows(sample: Sample) -> np.ndarray:
    """Among those of the user's table."""
    chosen = sample.kept.copy()
    chosen[sample.kept] = sample.y == 1
    return chosen


def _refuse_selection_with_gaps(table: pd.DataFrame, outcome: Side, selected: Side) -> None:
    """I(wage > 0) has no value where the wage has none, so no row would be left unselected."""
    if len(table) and (shared := sorted(set(outcome.variables) & set(selected.variables))):
        columns = columns_of(selected, table)
        gaps = gaps_of_terms(selected.expressions.values(), columns)
        lost = np.any(list(gaps.values()), axis=0)
        kept = frame_of(columns, table.index)[~lost]
        if lost.any() and len(kept):
            marks = evaluate_outcome(selected, selected.terms[0], kept, Counts(len(kept)))
            if marks.nunique() == 1:
                raise DataError(
                    f"{str(selected.terms[0])!r} has no value where {shared[0]!r} is missing, and "
                    f"is constant elsewhere. Write {as_written(f'`{shared[0]}`')}.notna() there."
                )


def selected_sample(
    table: pd.DataFrame, outcome: Sides, selection: Sides, rows: RowOptions
) -> SelectedSample:
    """A selected row must be complete in both equations; any other only in the selection's."""
    require_choice("missing", rows.missing, ("drop", "raise"))
    left, right = outcome
    _refuse_selection_with_gaps(table, left, selection[0])
    whole = encode_sample(table, *selection, rows, intercept=False)
    columns, chosen = columns_of(left + right, table), _selected_rows(whole)
    gaps = gaps_of_terms((left + right).expressions.values(), columns)
    gaps = {name: gap & chosen for name, gap in gaps.items() if (gap & chosen).any()}
    if gaps:
        lost = np.any(list(gaps.values()), axis=0)
        found = (
            f"{lost.sum():,} of the {chosen.sum():,} rows where {whole.outcome!r} is "
            f"{whole.success} have missing values in {quoted(gaps)}"
        )
        if lost.sum() == chosen.sum():
            raise DataError(f"{found}. It must be 1 or true where the outcome is seen.")
        if rows.missing == "raise":
            raise DataError(f"{found}. Fill them in, or pass missing='drop' to leave them out.")
        warn(f"{found}; they were dropped from both equations.", DataWarning)
        whole = encode_sample(table, *selection, rows, intercept=False, without=lost)
        chosen = _selected_rows(whole)
    given, counts = frame_of(columns, table.index), whole.counts.subset(whole.y == 1)
    seen = given[chosen].infer_objects()
    values = evaluate_outcome(left, left.terms[0], seen, counts)
    encoder, frame, x = fit_encoder(right, seen, counts, intercept=False)
    everyone = given[encoder.variables][whole.kept].copy()
    inner = OutcomeEquation(
        str(values.name), numeric_outcome(values)[0], x, frame, encoder, everyone
    )
    return SelectedSample(**_own_fields(whole), inner=inner)
