"""Encoding rows by a formula: once at the fit, and in the same way ever after."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from jaxsemi._data.amounts import with_any_amounts
from jaxsemi._data.factor_values import Category, Number
from jaxsemi._data.factors import FittedFactor, fit_factor
from jaxsemi._data.gaps import gaps_of_factors
from jaxsemi._data.parsing import Side
from jaxsemi._data.table import (
    as_frame,
    as_numbers,
    column_names,
    frame_of,
    get_column,
    matched_by_label,
)
from jaxsemi._data.variables import Variable, typed, widened
from jaxsemi._errors import DataError, DataWarning, first_line, quoted, warn, warn_of_case_variants
from jaxsemi._inference.counts import Counts
from jaxsemi._limits import check_size
from jaxsemi._types import Data

INTERCEPT = "Intercept"

Steps = Mapping[str, Mapping[str, Any]]
"""For some factors, the values at which to hold some of their parts."""


@dataclass(frozen=True)
class Encoder:
    """Turns new rows into the columns that a model was fitted on."""

    terms: list[tuple[str, ...]]  # the texts of each one's factors
    factors: dict[str, FittedFactor]  # all but literal numbers
    types: dict[str, Variable]
    names: list[str]
    borrowed: dict[str, pd.Series] = field(default_factory=dict)  # from the calling code
    fitted_rows: pd.DataFrame | None = None  # if any variable is borrowed
    refusal: str | None = None  # why no new row can be encoded

    @property
    def variables(self) -> list[str]:
        return list(self.types)

    @property
    def levels(self) -> dict[str, list[Any]]:
        """Of the variables that are categories."""
        return {name: v.levels for name, v in self.types.items() if v.levels is not None}

    @property
    def learns_from_data(self) -> bool:
        """Whether a term such as scale(x) or I(x - x.mean()) took constants from the rows."""
        return any(f.learns_from_data for f in self.factors.values())

    def matrix(self, frame: pd.DataFrame, steps: Steps | None = None) -> np.ndarray:
        """The columns for complete rows of typed variables. Undefined numbers are NaN."""
        if self.refusal:
            raise DataError(self.refusal)
        held = steps or {}
        numbers = {text: f.numbers(frame, held.get(text)) for text, f in self.factors.items()}
        x = _assemble(self.terms, self.factors, numbers, frame.index)[0]
        return x[:, x.shape[1] - len(self.names) :]

    def encode(self, frame: pd.DataFrame, steps: Steps | None = None) -> np.ndarray:
        if not len(frame):
            return np.empty((0, len(self.names)))
        return _require_finite(self.matrix(frame, steps), self.names, frame.index)

    def split(
        self, sides: Sequence[Side], frame: pd.DataFrame
    ) -> list[tuple["Encoder", np.ndarray]]:
        """An encoder and its columns for each of some sets of the terms, as if it stood alone."""
        numbers, parts = {text: f.numbers(frame, None) for text, f in self.factors.items()}, []
        for side in sides:
            terms, factors = (
                [("1",), *_slope_terms(side)],
                {t: self.factors[t] for t in side.expressions},
            )
            types = {
                n: v for n, v in self.types.items() if any(n in f.kinds for f in factors.values())
            }
            x, names = _assemble(terms, factors, numbers, frame.index)
            borrowed = {name: values for name, values in self.borrowed.items() if name in types}
            part = replace(self, terms=terms, factors=factors, types=types, borrowed=borrowed)
            parts.append((replace(part, names=names[1:]), x[:, 1:]))
        return parts

    def involving(self, variables: set[str], frame: pd.DataFrame) -> np.ndarray:
        """Which columns come from terms that read any of these variables."""
        reading = {text for text, f in self.factors.items() if variables & set(f.kinds)}
        others = [term for term in self.terms if not reading & set(term)]
        factors = {text: f for text, f in self.factors.items() if text not in reading}
        numbers = {text: f.numbers(frame[:1], None) for text, f in factors.items()}
        return ~np.isin(self.names, _assemble(others, factors, numbers, frame.index[:1])[1])

    def _borrowed_column(self, name: str, table: pd.DataFrame) -> pd.Series:
        """By label, unless the rows only reuse the labels of fitted rows that they differ from."""
        fitted, column = self.fitted_rows, matched_by_label(self.borrowed[name], table.index)
        assert fitted is not None
        if column is not None and not self.borrowed[name].index.equals(table.index):
            shared = table.index[table.index.isin(fitted.index)]
            for other in column_names(table).intersection(fitted):
                theirs = get_column(table, other)[shared].to_numpy(object)
                if (fitted[other][shared].to_numpy(object) != theirs).any():
                    column = None
        if column is None:
            raise DataError(
                f"The formula took {name!r} from your code, and it has no values for these rows. "
                f"Give the new data a column {name!r}."
            )
        return column

    def complete_rows(self, data: Data) -> tuple[pd.DataFrame, np.ndarray]:
        """The complete rows of new data, typed as the fitted ones, and which rows they are."""
        table = as_frame(data)
        absent = set(self.borrowed) - column_names(table)
        table = with_any_amounts(table, set(self.variables) - set(self.levels) - absent)
        columns = {
            name: self._borrowed_column(name, table) if name in absent else get_column(table, name)
            for name in self.variables
        }
        gaps = gaps_of_factors(self.factors.values(), columns) if len(table) else {}
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        complete = ~np.any([np.zeros(len(table), bool), *gaps.values()], axis=0)
        if gaps:
            warn(
                f"{(~complete).sum():,} of {len(table):,} new rows have missing values in "
                f"{quoted(gaps)}; their results are NaN.",
                DataWarning,
            )
            columns = {name: column[complete] for name, column in columns.items()}
        columns.update({name: v.conform(columns[name]) for name, v in self.types.items()})
        return frame_of(columns, table.index[complete]), complete


def _undefined(term: str, bad: np.ndarray, labels: pd.Index) -> DataError:
    return DataError(
        f"The term {term!r} is infinite or undefined in {bad.sum():,} rows, first in row "
        f"{labels[bad.argmax()]}, as the log of zero would be. Change the term, or drop those rows."
    )


def _require_finite(x: np.ndarray, names: list[str], labels: pd.Index) -> np.ndarray:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(x.sum(axis=0)))
    for column in suspects:
        raise _undefined(names[column], ~np.isfinite(x[:, column]), labels)
    return x


def _main_effects(
    terms: list[tuple[str, ...]],
    factors: Mapping[str, FittedFactor],
    numbers: Mapping[str, np.ndarray],
    rows: int,
) -> tuple[np.ndarray, list[str]] | None:
    """The commonest design, an intercept with numbers and dummies, as formulaic would make it.

    It would take a third of a small fit's time to do so.
    """
    if terms[0] != ("1",) or "1" in factors:
        return None
    columns, names = [np.ones(rows)], [INTERCEPT]
    for text, *others in terms[1:]:
        coding = None if others or text not in factors else factors[text].coding
        if isinstance(coding, Number):
            columns.append(numbers[text][:, 0])
            names.append(text)
        elif isinstance(coding, Category) and coding.has_plain_dummies:
            columns += [numbers[text][:, 0] == j for j in range(1, len(coding.levels))]
            names += [f"{text}[T.{level}]" for level in coding.levels[1:]]
        else:
            return None
    return np.array(columns, np.float64).T, names


def _by_formulaic(
    terms: list[tuple[str, ...]],
    factors: Mapping[str, FittedFactor],
    numbers: Mapping[str, np.ndarray],
    rows: int,
) -> tuple[np.ndarray, list[str]]:
    """formulaic's share of the work: contrasts, interactions and the columns' names."""
    methods = {True: "lookup", False: "literal"}
    formula = SimpleFormula(
        [Term([Factor(f, eval_method=methods[f in factors]) for f in term]) for term in terms],
        _ordering="none",
    )
    values = {text: f.coding.for_formulaic(numbers[text]) for text, f in factors.items()}
    empty = pd.DataFrame(index=pd.RangeIndex(rows))
    try:
        with np.errstate(all="ignore"):
            matrix = formula.get_model_matrix(empty, context=values, na_action="ignore")
    except (FormulaicError, ValueError, TypeError) as error:
        raise DataError(f"The formula cannot be evaluated: {first_line(error)}") from error
    return np.asarray(matrix, dtype=np.float64), list(matrix.model_spec.column_names)


def _assemble(
    terms: list[tuple[str, ...]],
    factors: Mapping[str, FittedFactor],
    numbers: Mapping[str, np.ndarray],
    labels: pd.Index,
) -> tuple[np.ndarray, list[str]]:
    """The columns and their names."""
    for text, factor in factors.items():
        if isinstance(factor.coding, Category) and (bad := np.isnan(numbers[text][:, 0])).any():
            raise _undefined(text, bad, labels)
    parts = terms, factors, numbers, len(labels)
    x, names = _main_effects(*parts) or _by_formulaic(*parts)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise DataError(
            f"Two of the model's columns would be named {repeated!r}: the formula makes one, and "
            "the data have another. Rename the column in the data."
        )
    return x, names


def _width(terms: list[tuple[str, ...]], factors: Mapping[str, FittedFactor]) -> int:
    codings = {text: factor.coding for text, factor in factors.items()}
    widths = {
        text: max(len(coding.levels) - 1, 1) if isinstance(coding, Category) else len(coding.labels)
        for text, coding in codings.items()
        if not isinstance(coding, Number)
    }
    return sum(math.prod(widths.get(text, 1) for text in term) for term in terms)


def _slope_terms(side: Side) -> list[tuple[str, ...]]:
    return [tuple(f.expr for f in term.factors) for term in side.terms if term.degree > 0]


def fit_encoder(
    side: Side, rows: pd.DataFrame, counts: Counts, intercept: bool, as_stored: bool = False
) -> tuple[Encoder, pd.DataFrame, np.ndarray]:
    """The encoder, its own copy of the variables, and the columns, from complete rows.

    Without `intercept`, categories still lose a level.
    """
    slopes = _slope_terms(side)
    terms = [("1",)] * (len(slopes) < len(side.terms) or not intercept) + slopes
    if not terms:
        raise DataError("The formula has no terms on its right-hand side. Add one.")
    check_size(len(rows), len(terms))
    declared = [e for e in side.expressions.values() if e.declares_category]
    types, columns = {}, {}
    for name in side.variables:
        types[name], columns[name] = typed(
            rows[name],
            under_c=any(name in e.variables for e in declared),
            is_category=any(name == e.bare_variable for e in declared),
        )
    frame = rows if as_stored else frame_of(columns, rows.index.copy())
    kinds = {name: variable.kind for name, variable in types.items()}
    fitted = {
        text: fit_factor(e, frame, kinds, counts, as_stored) for text, e in side.expressions.items()
    }
    factors = {text: factor for text, (factor, _) in fitted.items()}
    numbers = {text: values for text, (_, values) in fitted.items()}
    for factor in factors.values():
        if isinstance(factor.coding, Category):
            warn_of_case_variants(factor.coding.name, factor.coding.levels)
    check_size(len(frame), _width(terms, factors))
    x, names = _assemble(terms, factors, numbers, frame.index)
    if not intercept:
        x, names = x[:, 1:], names[1:]
    elif INTERCEPT in factors and (names[0] != INTERCEPT or (x[:, 0] != 1).any()):
        raise DataError(f"{INTERCEPT!r} is the name of a model's constant. Rename that column.")
    check_size(len(frame), len(names))

    # A variable that enters only through a statistic, as z in x - z.mean(), has done its work.
    types = {n: v for n, v in types.items() if any(n in f.kinds for f in factors.values())}
    if as_stored or len(types) < len(columns):
        frame = frame_of({name: columns[name] for name in types}, frame.index)
    borrowed = {name: values for name, values in side.borrowed.items() if name in types}
    encoder = Encoder(terms, factors, types, names, borrowed, frame if borrowed else None)
    return encoder, frame, _require_finite(x, names, frame.index)


def evaluate_outcome(
    side: Side, term: Term, rows: pd.DataFrame, counts: Counts, infinite: bool = False
) -> pd.Series:
    """One term on the left of the tilde, as labels or as numbers, which may be `infinite`."""
    name, product = str(term), np.ones(len(rows))
    for text in (factor.expr for factor in term.factors):
        if (expression := side.expressions.get(text)) is None:
            raise DataError(f"The outcome {name!r} must be a column, or computed from some.")
        if len(term.factors) == 1 and text in expression.variables:
            return rows[text].infer_objects()
        own = {variable: widened(rows[variable]) for variable in expression.variables}
        frame = frame_of({variable: pair[1] for variable, pair in own.items()}, rows.index)
        factor, numbers = fit_factor(expression, frame, {v: p[0] for v, p in own.items()}, counts)
        values = numbers[:, 0]
        as_numbers(pd.Series(values, rows.index, name=name)[~(infinite & np.isinf(values))])
        if isinstance(factor.coding, Category) and len(term.factors) == 1:
            labels = pd.Categorical.from_codes(values.astype(int), factor.coding.levels)
            return pd.Series(labels, rows.index, name=name)
        if numbers.shape[1] > 1 or isinstance(factor.coding, Category):
            raise DataError(f"The outcome {name!r} expands to several columns. Use one column.")
        product = product * values
    return pd.Series(product, rows.index, name=name)
