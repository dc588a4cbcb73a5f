"""Outcomes as zeros and ones."""

import re
import unicodedata

import numpy as np
import pandas as pd

from jaxsemi._data.amounts import as_amounts
from jaxsemi._data.table import as_numbers, is_text
from jaxsemi._errors import DataError, quoted
from jaxsemi._runtime import gather, many_hosts

_YES = "yes true ja oui si sí sì sim tak ano da да kyllä igen evet vrai wahr verdadero はい 是"
_NO = (
    "no false nein nee nej nei non não nao nie ne нет ei nem hay\u0131r faux falsch falso いいえ 否"
)
_WORDS = {**dict.fromkeys(_YES.split(), 1.0), **dict.fromkeys(_NO.split(), 0.0)}
_TRUTH = {
    **_WORDS,
    **dict.fromkeys(("y", "t", "1", "1.0"), 1.0),
    **dict.fromkeys(("n", "f", "0", "0.0"), 0.0),
}
_MOST_RANKS = 9
_FIRST_WORD = re.compile(r"[\W\d_]*([^\W\d_]+)")


def _truths(labels: list[str]) -> list[float | None]:
    """What each label says. Two labels may have codes or more words, as "2. No, never" has."""
    plain = [unicodedata.normalize("NFC", label).strip().lower() for label in labels]
    words = [match[1] if (match := _FIRST_WORD.match(label)) else "" for label in plain]
    return [
        _TRUTH.get(label, _WORDS.get(word) if len(labels) == 2 else None)
        for label, word in zip(plain, words, strict=True)
    ]


def binary_outcome(column: pd.Series) -> tuple[np.ndarray, str]:
    """The outcome as 0 and 1, and the level that became 1.

    Yes and true, in the common languages, are 1. Of any other two levels, 1 is the later in
    the category's order, or else in sorted order.
    """
    if many_hosts() and not is_text(column):
        values = as_numbers(column)
        levels = np.unique(gather(np.unique(values)[:3]))
        _require_two(column, list(levels))
        return (values == levels[1]).astype(np.float64), f"{levels[1]:g}"
    codes, found = pd.factorize(column, sort=True)
    labels = [f"{v:g}" if isinstance(v, float) else str(v) for v in found]
    truth = _truths(labels)
    if set(truth) == {0.0, 1.0}:
        return np.array(truth, np.float64)[codes], labels[truth.index(1.0)]
    _require_two(column, labels)
    if not is_text(column):
        as_numbers(column)
    elif labels[0].strip().lower() == labels[1].strip().lower():
        _require_two(column, labels[:1])
    return codes.astype(np.float64), labels[1]


def yes_or_no(column: pd.Series) -> np.ndarray | None:
    """Which rows say yes; None unless every row says yes or no."""
    codes, found = pd.factorize(column)
    truth = _truths([str(label) for label in found[: len(_TRUTH) + 1]])
    return None if None in truth or len(truth) < len(found) else np.array(truth, bool)[codes]


def _spelt(column: pd.Series) -> str:
    """As a formula would have it."""
    name = str(column.name)
    return name if name.isidentifier() or "(" in name else f"`{name}`"


def _as_ranks(column: pd.Series) -> str:
    """A term that makes numbers of labels."""
    if getattr(column.dtype, "ordered", False):
        return f"I({_spelt(column)}.cat.codes)"
    ranks = {
        label: rank
        for rank, label in enumerate(sorted(column.unique().tolist(), key=str)[:_MOST_RANKS])
    }
    return f"I({_spelt(column)}.map({ranks})), with numbers of your choice"


def _require_two(column: pd.Series, levels: list[str]) -> None:
    if len(levels) == 1:
        raise DataError(
            f"The outcome {column.name!r} is constant: every row is {quoted(levels)}. "
            "Use data in which it varies."
        )
    if len(levels) > 2:
        name, level = _spelt(column), repr(column.dropna().iloc[:1].tolist()[0])
        raise DataError(
            f"The outcome {column.name!r} is not binary: it takes the values {quoted(levels)}. "
            f"Make two levels of it, as with I({name} == {level}), pass trials= if it counts "
            f"successes, or use sls{f' on {_as_ranks(column)}' * is_text(column)}."
        )


def _is_yes_or_no(column: pd.Series) -> bool:
    labels = [str(label) for label in column.unique()[:7]]
    return len(labels) <= 2 or set(_truths(labels)) == {0.0, 1.0}


def numeric_outcome(column: pd.Series) -> tuple[np.ndarray, str | None]:
    """Any numeric outcome as it is; two labels as 0 and 1, with the level that became 1."""
    if column.dtype.kind == "b" or (is_text(column) and _is_yes_or_no(column)):
        return binary_outcome(column)
    try:
        values = as_numbers(as_amounts(column))
    except DataError:
        if not is_text(column) or column.nunique() > _MOST_RANKS:
            raise
        raise DataError(
            f"The outcome {column.name!r} has the labels {quoted(column.unique())}, and must be "
            f"numbers or have two levels. To number the labels, write {_as_ranks(column)}."
        ) from None
    if np.ptp(gather(np.array([values.min(), values.max()]))) == 0:
        _require_two(column, [f"{values[0]:g}"])
    return values, None
