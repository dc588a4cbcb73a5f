"""From a survey's columns to a sample, with the interval in which each threshold lies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.amounts import amounts_in, as_amounts, with_amounts
from jaxsemi._data.expression import as_written
from jaxsemi._data.formula import evaluate_outcome
from jaxsemi._data.gaps import gaps_of_terms
from jaxsemi._data.outcome import binary_outcome
from jaxsemi._data.parsing import Side, read_formula
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample, columns_of
from jaxsemi._data.table import (
    as_numbers,
    frame_of,
    get_column,
    is_text,
    row_values,
    select_columns,
)
from jaxsemi._errors import DataError, DataWarning, quoted, warn
from jaxsemi._inference.counts import Counts
from jaxsemi._models.valuation.limits import NO_ANSWER
from jaxsemi._types import PerRow

_FOR_BIDS_OF_ZERO = (
    "Drop those rows, fit the bid in levels, or if some people's threshold is zero, mark all of "
    "them with zero="
)


def refuse_rows(wrong: np.ndarray, labels: pd.Index, cause: str, remedy: str) -> None:
    if wrong.any():
        count = f"{wrong.sum():,} rows" if wrong.sum() > 1 else "1 row"
        raise DataError(f"{cause} in {count}: {quoted(labels[wrong])}. {remedy}.")


def bid_columns(bid: Any) -> list[str]:
    names = [bid] if isinstance(bid, str) else list(bid) if np.iterable(bid) else []
    if (
        not names
        or not all(isinstance(name, str) for name in names)
        or len(set(names)) < len(names)
    ):
        raise DataError(
            "bid= must be the name of the column of bids, or a list with one name for each answer."
        )
    return names


def term_columns(side: Side, table: pd.DataFrame) -> list[pd.Series]:
    """Each term on one side of the tilde, with its gaps."""
    variables = columns_of(side, table)
    found: list[pd.Series] = []
    for term in side.terms:
        read = [side.expressions[f.expr] for f in term.factors if f.expr in side.expressions]
        own = {name: variables[name] for expression in read for name in expression.variables}
        if list(own) == [term.factors[0].expr] and len(term.factors) == 1:
            found.extend(own.values())
            continue
        rows = frame_of(own, pd.RangeIndex(len(table)))
        lost = [*gaps_of_terms(read, own).values(), (rows == -np.inf).any(axis=1).to_numpy()]
        rows, values = rows[~np.any(lost, axis=0)], pd.Series()
        if len(rows):  # the log of an end of zero or infinity is an open end
            values = evaluate_outcome(side, term, rows, Counts(len(rows)), infinite=True)
        found.append(values.reindex(range(len(table))).set_axis(table.index).rename(str(term)))
    return found


def _as_answers(columns: list[pd.Series]) -> tuple[np.ndarray, str]:
    """(columns, rows) of 1, 0 or NaN, all in one coding; and the level that became 1."""
    given = [column.dropna().infer_objects() for column in columns]
    given = [column for column in given if len(column)]
    if len({str(column.dtype) for column in given}) > 1:
        given = [column if is_text(column) else column.astype(float) for column in given]
        given = [column.astype(str) for column in given] if any(map(is_text, given)) else given
    name, present = " + ".join(str(c.name) for c in columns), np.array([c.notna() for c in columns])
    if not present[0].any():
        raise DataError(f"Column {columns[0].name!r} holds no answers. Check the data.")
    answers = np.full(present.shape, np.nan)
    answers[present], success = binary_outcome(pd.concat(given).rename(name))
    return answers, success


def _bids(table: pd.DataFrame, name: str, answer: pd.Series) -> np.ndarray:
    """A value that stands only beside missing answers is a placeholder for a question not asked."""
    column, answered = get_column(table, name), answer.notna().to_numpy()
    unasked = ~answered & ~column.isin(column[answered]).to_numpy() if not answered.all() else False
    amounts, values = amounts_in(table, name, unasked), np.full(len(table), np.nan)
    values[amounts.notna().to_numpy()] = as_numbers(amounts.dropna())
    return values


def _may_have_weight(table: pd.DataFrame, weights: PerRow) -> np.ndarray:
    """Outside a subgroup, a bid may be a placeholder too."""
    return ~row_values(table, "weights", weights).isin([0]).to_numpy()


def as_limits(column: pd.Series, open_end: float) -> np.ndarray:
    return as_amounts(column).astype(float).fillna(open_end).to_numpy()


def with_zeros(
    table: pd.DataFrame, zero: PerRow, lower: np.ndarray, upper: np.ndarray
) -> dict[str, np.ndarray]:
    """The limits and any marks of zero, as a sample's extras. Who would pay need have no mark."""
    if zero is None:
        return {"lower": lower, "upper": upper}
    column, labels = row_values(table, "zero", zero), table.index
    given, marks = column.dropna().infer_objects(), np.where(lower > 0, 0.0, np.nan)
    present = column.notna().to_numpy()
    marks[present] = binary_outcome(given)[0] if is_text(given) else as_numbers(given)
    if not np.isin(marks[present], (0, 1)).all() or not (marks == 1).any():
        raise DataError(
            f"Column {column.name!r} must be 1 or true for those who value the good at zero, and 0 "
            "or false for the rest. If there are none, omit zero=."
        )
    marked, name = marks == 1, repr(column.name)
    refuse_rows(
        np.isnan(marks) & np.isfinite(upper), labels,
        f"{name} is missing for someone who accepted no amount",
        "Mark them as 0 or 1: to leave out only such people would raise every estimate",
    )  # fmt: skip
    refuse_rows(
        marked & (lower > 0), labels,
        f"The answers contradict {name}, which marks a zero though an amount was accepted,",
        "Correct or drop those rows",
    )  # fmt: skip
    refuse_rows(
        ~marked & (upper <= 0), labels,
        f"The answers contradict {name}, which marks a positive value though it is at most zero,",
        "Correct or drop those rows",
    )  # fmt: skip
    if (silent := (marks == 0) & np.isinf(lower) & np.isinf(upper)).any():
        warn(
            f"{silent.sum():,} rows that {name} marks as positive have no answer. Leaving them out "
            "raises the share at zero; weights= can make up for that.",
            DataWarning,
        )
    return {
        "lower": np.where(marked, -np.inf, np.maximum(lower, 0)),
        "upper": np.where(marked, 0.0, upper),
        "zero": marked,
    }


def _require_positive(amounts: np.ndarray, name: str, why: str, remedy: str) -> None:
    if (amounts <= 0).any():
        raise DataError(
            f"Column {name!r} has {(amounts <= 0).sum():,} bids that are not positive, and {why} "
            f"needs positive ones. {remedy}."
        )


def _limits_of_answers(
    answers: np.ndarray, amounts: np.ndarray, names: Sequence[str], labels: pd.Index, coding: str
) -> tuple[np.ndarray, np.ndarray]:
    """The highest bid accepted and the lowest refused."""
    usable = ~np.isnan(answers[0] + amounts[0])
    for name, answer, amount in list(zip(names, answers, amounts, strict=True))[1:]:
        unpriced = usable & ~np.isnan(answer) & np.isnan(amount)
        remedy = "Fill in the bid, or clear the answer if the question was not asked"
        refuse_rows(unpriced, labels, f"The bid {name!r} is missing beside an answer", remedy)
    lower = np.where(usable & (answers == 1), amounts, -np.inf).max(axis=0)
    upper = np.where(usable & (answers == 0), amounts, np.inf).min(axis=0)
    refuse_rows(
        lower >= upper, labels,
        f"The answers to {quoted(names)} contradict each other, accepting a bid no lower than one "
        "that was refused,",
        f"{coding}Check that answers and bids are in the same order; then correct or drop those "
        "rows",
    )  # fmt: skip
    return lower, upper


def _coding_advice(columns: list[pd.Series], answers: np.ndarray, success: str) -> str:
    refused = (c[a == 0].iloc[:1].tolist() for c, a in zip(columns, answers, strict=True))
    other = next(level for levels in refused for level in levels)
    if other in (0, "0"):  # no one codes a yes so
        return ""
    other = int(other) if isinstance(other, float) and other % 1 == 0 else other
    terms = " + ".join(f"I(`{column.name}` == {other!r})" for column in columns)
    return f"{success} was read as yes; if {other} is, write {as_written(terms)} on the left. "


def _follow_ups(answers: np.ndarray, amounts: np.ndarray) -> dict[str, np.ndarray]:
    """Each row's first answer to a higher bid after a yes, or to a lower one after a no."""
    onward = np.where(answers[0] == 1, amounts[1:] > amounts[0], amounts[1:] < amounts[0])
    chosen = 1 + np.argmax(onward & ~np.isnan(answers[1:]), axis=0), np.arange(answers.shape[1])
    answer, amount = answers[chosen], amounts[chosen]
    return {
        "second_answer": np.nan_to_num(answer, nan=NO_ANSWER),
        "second_bid": np.nan_to_num(amount),
    }


def answers_sample(
    formula: str, table: pd.DataFrame, rows: RowOptions, bid: Any, log: bool, zero: PerRow
) -> Sample:
    """The first answer is the outcome, and its bid the first regressor, as predictions need."""
    names = bid_columns(bid)
    select_columns(table, names)  # which refuses a name that the table lacks
    reserved = [*names, *[zero] * isinstance(zero, str)]
    left, right = read_formula(formula, table, reserved)
    for name in names:
        if name in right.variables:
            raise DataError(
                f"The bid {name!r} is also among the covariates. Remove it from the formula."
            )
    if len(left.terms) != len(names):
        raise DataError(
            f"The formula {formula!r} has {len(left.terms)} outcomes, but bid= names {len(names)}. "
            "Give each answer its bid, as in 'yes1 + yes2 ~ x' with bid=['bid1', 'bid2']."
        )
    columns = term_columns(left, table)
    amounts = np.array([_bids(table, *pair) for pair in zip(names, columns, strict=True)])
    weighed = slice(None) if rows.weights is None else _may_have_weight(table, rows.weights)
    for name, amount in zip(names, amounts[:, weighed], strict=True):
        if zero is not None:
            _require_positive(amount[amount != 0], name, "zero=", "Drop those rows, or omit zero=")
        elif log:
            _require_positive(amount, name, "a log model", _FOR_BIDS_OF_ZERO)
    table = table.assign(**{names[0]: amounts[0]})
    outcome, _, covariates = formula.partition("~")
    term = f"np.log(`{names[0]}`)" if log else f"`{names[0]}`"
    formula = f"{outcome} ~ {term} + {covariates}"
    if len(names) == 1 and zero is None:
        return build_sample(formula, table, rows, intercept=False, reserved=reserved)

    if rows.trials is not None:
        raise DataError(
            "trials= is for one yes or no in each row. With follow-up answers or zero=, give each "
            "pattern of answers a row, and its count in frequencies=."
        )
    answers, success = _as_answers(columns)
    coding = _coding_advice(columns, answers, success)
    if zero is not None:  # to accept a bid of zero tells no more than the mark does
        answers[(amounts == 0) & (answers == 1)] = np.nan
    accepted_unpriced = (answers[0] == 1) & np.isnan(amounts[0])
    limits = _limits_of_answers(answers, amounts, names, table.index, coding)
    extras = with_zeros(table, zero, *limits)
    if zero is not None:
        amounts[amounts == 0] = np.nan
        # Those who would pay nothing are often shown no bid, and would refuse any.
        known = extras["zero"] & ~accepted_unpriced
        answers[0, known], unasked = 0, known & np.isnan(amounts[0])
        if unasked.any() and not np.isnan(amounts[0]).all():
            typical = np.nanmedian(np.unique(amounts[0]))
            amounts[0, unasked] = typical
        table = table.assign(**{names[0]: amounts[0]})
    if len(names) > 1:
        extras |= _follow_ups(answers, amounts)
    first = pd.Series(answers[0], table.index, name=columns[0].name)
    sample = build_sample(
        formula, table, rows, intercept=False, extras=extras, reserved=reserved, outcome=first
    )
    return replace(sample, outcome=" + ".join(str(c.name) for c in columns), success=success)


def intervals_sample(
    formula: str, table: pd.DataFrame, rows: RowOptions, log: bool, zero: PerRow
) -> Sample:
    """Its regressors are the covariates alone."""
    reserved = [zero] * isinstance(zero, str)
    left, labels = read_formula(formula, table, reserved)[0], table.index
    if len(left.terms) != 2:
        raise DataError(
            f"The formula {formula!r} must have two outcomes, each interval's limits, as in "
            "'low + high ~ x'."
        )
    plain = [e.bare_variable for e in left.expressions.values() if e.bare_variable]
    low, high = term_columns(left, with_amounts(table, set(plain) - set(left.borrowed)))
    lower, upper = as_limits(low, -np.inf), as_limits(high, np.inf)
    refuse_rows(
        (lower > upper) | (lower == np.inf) | (upper == -np.inf), labels,
        f"The lower limit {low.name!r} lies above the upper limit {high.name!r}",
        "Name the lower one first; then correct or drop those rows",
    )  # fmt: skip
    answered = np.isfinite(lower) | np.isfinite(upper)
    extras = with_zeros(table, zero, lower, upper)
    if log and zero is None:
        cause = f"A log model needs positive thresholds, but {high.name!r} is at most zero"
        refuse_rows(upper <= 0, labels, cause, "Mark those people with zero=, or fit in levels")
    name = f"{low.name} + {high.name}"
    return limits_sample(formula, table, rows, extras, answered, name, reserved)


def limits_sample(
    formula: str, table: pd.DataFrame, rows: RowOptions, extras: dict[str, np.ndarray],
    answered: np.ndarray, name: str, reserved: Sequence[Any] = (),
) -> Sample:  # fmt: skip
    """Its outcome is each interval's upper limit, or the lower if that is open."""
    point = np.where(np.isfinite(extras["upper"]), extras["upper"], extras["lower"])
    outcome = pd.Series(np.where(answered | extras.get("zero", False), point, np.nan), table.index)
    return build_sample(
        formula, table, rows, intercept=False, binary=None, extras=extras, reserved=reserved,
        outcome=outcome.rename(name),
    )  # fmt: skip
