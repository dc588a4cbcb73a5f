"""A factor as it was fitted, so that its value in a row depends on that row alone."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsemi._data.evaluation import Run, variables_outside
from jaxsemi._data.expression import BUILT_IN, Expression
from jaxsemi._data.factor_values import Coding, Number, choose_coding
from jaxsemi._data.table import frame_of
from jaxsemi._data.variables import STORAGE, Kind
from jaxsemi._errors import DataError, DataWarning, first_line, quoted, warn
from jaxsemi._inference.counts import Counts
from jaxsemi._user_functions import changed_since_fit

Reading = Literal["floats", "natural", "stored"]
"""How a factor sees numbers: all as floats; whole numbers and truth values as such; or, with
Python's own operators too, just as a result of format 1 stored them."""

_PROBED_ROWS = 16
_MOST_WRITTEN_OUT = 2**23


@dataclass(frozen=True)
class FittedFactor:
    expression: Expression
    kinds: dict[str, Kind]  # of the variables that it reads, outside its statistics
    reading: Reading
    coding: Coding = field(default_factory=Number)
    statistics: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    row_wise: bool = True
    # Fitted rows and their numbers: all of them if it is not row-wise, and otherwise a few
    # if it calls a function of the user's, by which to tell that the function has changed.
    known_rows: pd.DataFrame | None = None
    known_numbers: np.ndarray | None = None

    @property
    def text(self) -> str:
        return self.expression.text

    @property
    def learns_from_data(self) -> bool:
        return bool(self.statistics or self.states or not self.row_wise)

    def _shown(self, column: pd.Series, kind: Kind, index: pd.Index) -> pd.Series:
        """A copy, as a user's function may write to its argument."""
        if kind == "label" or self.reading == "stored":
            values = column.array.copy()
        elif self.reading == "natural" and column.dtype == STORAGE[kind]:
            values = column.to_numpy(copy=True)
        else:
            values = column.to_numpy(np.float64, copy=True)
            if self.reading == "natural" and (values.astype(STORAGE[kind]) == values).all():
                values = values.astype(STORAGE[kind])
        return pd.Series(values, index, values.dtype, column.name, copy=False)

    def run(
        self, frame: pd.DataFrame, steps: Mapping[str, Any] | None = None, labelled: bool = False
    ) -> tuple[Any, Run]:
        """The expression's value, and the run that knows those of its parts."""
        index = frame.index if labelled else pd.RangeIndex(len(frame))
        given = {**self.statistics, **(steps or {})}
        run = Run(len(frame), given, self.states, self.reading == "stored")
        with np.errstate(all="ignore"):
            columns = {f"`{n}`": self._shown(frame[n], k, index) for n, k in self.kinds.items()}
        value = run.evaluate(self.expression.source, {**self.expression.namespace(), **columns})
        if isinstance(value, pd.Series) and (labelled or _is_shuffled(value.index, index)):
            value = value.reindex(index) if not value.index.equals(index) else value
        return value, run

    def _computed(self, frame: pd.DataFrame, steps: Mapping[str, Any] | None = None) -> np.ndarray:
        name = self.expression.bare_variable
        try:
            value = self.run(frame, steps)[0] if name is None else frame[name]
            return self.coding.numbers(value, len(frame))
        except (DataError, MemoryError):
            raise
        except Exception as error:
            raise cannot_evaluate(self.text, error) from error

    def numbers(self, frame: pd.DataFrame, steps: Mapping[str, Any] | None = None) -> np.ndarray:
        """The factor's columns for complete rows of typed variables; NaN where undefined."""
        if not self.row_wise:
            return self._recalled(frame)
        if self.known_rows is not None and not self.reproduces(self.known_rows, self.known_numbers):
            raise changed_since_fit(f"The term {self.text!r}")
        return self._computed(frame, steps)

    def _recalled(self, frame: pd.DataFrame) -> np.ndarray:
        """The fitted numbers: for all of the fitted rows, or by category if that settles them."""
        known, numbers = self.known_rows, self.known_numbers
        assert known is not None
        assert numbers is not None
        if set(self.kinds.values()) == {"label"}:
            cells, fitted = pd.MultiIndex.from_frame(known).factorize()
            table = numbers[np.unique(cells, return_index=True)[1]]
            asked = fitted.get_indexer(pd.MultiIndex.from_frame(frame[list(known)]))
            if np.array_equal(table[cells], numbers) and (asked >= 0).all():
                return table[asked]
        orders = [np.arange(len(known))] if len(frame) == len(known) else []
        if _is_shuffled(frame.index, known.index):
            orders.insert(0, known.index.get_indexer(frame.index))
        for order in orders:
            if all(_same(known[n].to_numpy()[order], frame[n].to_numpy()) for n in known):
                return numbers[order]
        raise DataError(
            f"The term {self.text!r} gives a row a value that depends on the other rows, so it "
            "has none for new rows, and no effect. Compute it as a column of the data before "
            "fitting, or leave its variables out of effects with variables=."
        )

    def reproduces(self, rows: pd.DataFrame, numbers: Any) -> bool:
        try:
            found = self._computed(rows)
        except DataError:
            return False
        size = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
        return np.allclose(found, numbers, 1e-7, 1e-12 * max(size, 1e-3), equal_nan=True)


def cannot_evaluate(text: str, error: Exception) -> DataError:
    return DataError(f"The term {text!r} cannot be evaluated: {first_line(error)}")


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(((a == b) | (pd.isna(a) & pd.isna(b))).all())


def _is_shuffled(index: pd.Index, other: pd.Index) -> bool:
    """Whether two indices hold the same labels, once each, in different orders."""
    if len(index) != len(other) or index.nlevels != other.nlevels or index.equals(other):
        return False
    return index.is_unique and other.is_unique and bool(index.isin(other).all())


def _trial_rows(frame: pd.DataFrame, numbers: np.ndarray) -> Iterator[np.ndarray]:
    """A scattered few in another order, then rows alone: the first, the last, and extremes."""
    yield np.linspace(len(frame) - 1, 0, min(len(frame), _PROBED_ROWS + 1)).astype(int)[:-1]
    numeric = (frame[name].to_numpy() for name in frame if frame[name].dtype.kind in "biuf")
    ends = {int(pick(v)) for v in (numbers[:, 0], *numeric) for pick in (np.argmin, np.argmax)}
    for row in sorted({0, len(frame) - 1, *ends}):
        yield np.array([row, row])  # twice, as some functions drop an axis of length one


def _by_label(factor: FittedFactor, frame: pd.DataFrame, numbers: np.ndarray) -> np.ndarray:
    """The numbers again if the user's function matches the rows with a Series of its own."""
    if factor.expression.functions and not frame.index.equals(pd.RangeIndex(len(frame))):
        with suppress(Exception):
            value, run = factor.run(frame, labelled=True)
            as_returned = run.found[factor.expression.source]
            if len(as_returned) != len(frame) or not np.array_equal(
                factor.coding.numbers(as_returned, len(frame)), numbers, equal_nan=True
            ):
                return factor.coding.numbers(value, len(frame))
    return numbers


def _settled(
    factor: FittedFactor, frame: pd.DataFrame, numbers: np.ndarray, statistics: dict[str, Any]
) -> tuple[FittedFactor, np.ndarray]:
    """The factor with its statistics held, if rows then have the same values alone."""
    rows = frame_of({name: frame[name] for name in factor.kinds}, frame.index)
    trials = [(rows.iloc[chosen], numbers[chosen]) for chosen in _trial_rows(rows, numbers)]
    # Holding nothing is right for len(x) in np.zeros(len(x)), which only looks like a statistic.
    for held in (statistics, {}) if statistics else ({},):
        live = variables_outside(factor.expression.source, factor.kinds, held)
        candidate = replace(factor, kinds={n: factor.kinds[n] for n in live}, statistics=held)
        if all(candidate.reproduces(*trial) for trial in trials):
            if factor.expression.functions:
                candidate = replace(candidate, known_rows=trials[0][0], known_numbers=trials[0][1])
            return candidate, numbers
    numbers = _by_label(factor, rows, numbers)
    return replace(factor, row_wise=False, known_rows=rows, known_numbers=numbers), numbers


def _attempts(expression: Expression, readings: list[Reading]) -> Iterator[tuple[Expression, Any]]:
    """With the caller's functions, then with any built-in ones that those hide."""
    yield from ((expression, reading) for reading in readings)
    own = {name: f for name, f in expression.functions.items() if name not in BUILT_IN}
    if len(own) < len(expression.functions):
        yield from ((replace(expression, functions=own), reading) for reading in readings)


def _fit_to_rows(
    expression: Expression, frame: pd.DataFrame, kinds: Mapping[str, Kind], as_stored: bool = False
) -> tuple[FittedFactor, np.ndarray]:
    """The factor and its numbers. Of the ways to read it, the first that works in every row."""
    own = {name: kinds[name] for name in expression.variables}
    readings: list[Reading] = ["stored"] if as_stored else ["floats"]
    if not as_stored and {"whole", "truth"} & set(own.values()):
        # Categories are named after their values, so under C() whole numbers stay whole.
        readings.insert(0 if expression.declares_category else 1, "natural")
    plain = ("real",) if as_stored else ("real", "whole")
    if (name := expression.bare_variable) and own[name] in plain and expression.source[0] == "`":
        factor = FittedFactor(replace(expression, borrowed={}), own, readings[0], Number())
        return factor, factor.numbers(frame)  # a plain column needs no evaluation, nor a copy
    errors: list[Exception] = []
    fits: list[tuple[FittedFactor, np.ndarray, Run]] = []
    for attempt, reading in _attempts(expression, readings):
        if fits and attempt is not expression:
            break
        factor = FittedFactor(replace(attempt, borrowed={}), own, reading)
        try:
            value, run = factor.run(frame)
            coding = choose_coding(expression.bare_variable or factor.text, value, len(frame))
            numbers = coding.numbers(value, len(frame))
        except MemoryError:
            raise
        except Exception as error:
            errors.append(error)
            continue
        fits.append((replace(factor, coding=coding), numbers, run))
        if expression.bare_variable or np.ptp(numbers) > 0:  # which is false of NaN
            fits = fits[-1:]
            break
    if not fits:
        if isinstance(errors[0], DataError):
            raise errors[0]
        raise cannot_evaluate(expression.text, errors[0]) from errors[0]
    factor, numbers, run = fits[0]
    if hidden := set(expression.functions) - set(factor.expression.functions):
        warn(
            f"Your own {quoted(sorted(hidden))} failed in {factor.text!r} "
            f"({first_line(errors[0])}), so the built-in one was used. Rename yours.",
            DataWarning,
        )
    if expression.bare_variable:
        return factor, numbers
    return _settled(factor, frame, numbers, run.statistics(expression.source))


def fit_factor(
    expression: Expression,
    frame: pd.DataFrame,
    kinds: Mapping[str, Kind],
    counts: Counts,
    as_stored: bool = False,
) -> tuple[FittedFactor, np.ndarray]:
    """The factor and its numbers, with any statistics taken from the rows written out."""
    factor, numbers = _fit_to_rows(expression, frame, kinds, as_stored)
    if counts.frequencies is None or not factor.learns_from_data:
        return factor, numbers
    shrink = min(1.0, _MOST_WRITTEN_OUT / counts.written_out)
    if shrink < 1:
        warn(
            f"The statistics in {factor.text!r} come from counts scaled down to about "
            f"{_MOST_WRITTEN_OUT:,} in all, and so are approximate.",
            DataWarning,
        )
    copies = np.maximum(np.round(counts.frequencies * shrink), 1).astype(int)
    rows, origins = frame[list(expression.variables)], np.repeat(np.arange(len(frame)), copies)
    factor, repeated = _fit_to_rows(expression, rows.iloc[origins], kinds, as_stored)
    numbers = repeated[np.cumsum(copies) - 1]
    if not np.allclose(numbers[origins], repeated, equal_nan=True):
        raise DataError(
            f"The term {factor.text!r} differs between the copies of a row that frequencies= or "
            "trials= counts. Compute it as a column of the data before fitting."
        )
    if not factor.row_wise:
        factor = replace(factor, known_rows=rows[list(factor.kinds)], known_numbers=numbers)
    return factor, numbers
