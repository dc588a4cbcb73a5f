"""Columns that must be amounts, such as bids, read from categories, value labels and text."""

import ast
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.expression import Expression, parse_source
from jaxsemi._data.table import get_column, is_text
from jaxsemi._errors import DataError, quoted
from jaxsemi._types import STORED_CODES

# Only a currency may stand before the number: "Version 2" and "(0,6]" are no amounts.
_CURRENCY = (
    r"[^\d(\[<>]*[$\u00a2-\u00a5\u0e3f\u20a0-\u20c0]|(?!BID)[A-Z]{3}"
    r"|(?i:euros?|eur|usd|gbp|kr|rs|rp|rm|fr|ksh|tsh|dm)\.?+"
)
_DIGITS = r"-?(?:\d+(?:[.,]\d+|['\s]\d{3})*|[.,]\d+)"
_LABEL = re.compile(rf"(-?)({_CURRENCY}|)\s*({_DIGITS})(\D*)")
_SCALES = re.compile(r"\b(k|m|mn|bn|thousand|million|billion)\b")
_NUMERIC_FUNCTIONS = {"log", "log2", "log10", "log1p", "exp", "sqrt", "scale", "center", "poly"}
_NUMERIC_FUNCTIONS |= {"standardize", "bs", "cr", "cc"}


def _number(digits: str, marks: set[str]) -> float:
    """`marks` are the decimal marks that the column's labels agree with."""
    readings = {
        float(digits.replace("." if m == "," else ",", "").replace(",", ".")) for m in marks
    }
    if len(readings) > 1 and "," in digits:
        return max(readings, key=abs)  # as in $1,000: money has no three decimals
    return readings.pop() if len(readings) == 1 else np.nan


def _fits(digits: str, mark: str) -> bool:
    group = "," if mark == "." else "."
    return bool(re.fullmatch(rf"-?(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d+)?", digits))


def _from_labels(labels: list[Any]) -> np.ndarray:
    """Numbers, or numbers that all have the same unit. Any other label is NaN."""
    plain = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(float)
    if not np.isnan(plain).any():
        return plain
    found = [_LABEL.fullmatch(str(text).strip().replace("\u2212", "-")) for text in labels]
    units = [m and (m[2].lower(), m[4].strip().lower().removesuffix("s")) for m in found]
    named = [unit for unit in units if unit and any(unit)] or [("", "")]
    usual = max(named, key=named.count)
    # A bare 500 beside 2k is not in thousands.
    allowed = [usual] if _SCALES.search(usual[1]) else [usual, ("", "")]
    digits = [
        m[1] + re.sub(r"['\s]", "", m[3]) if m and unit in allowed else None
        for m, unit in zip(found, units, strict=True)
    ]
    marks = {mark for mark in ".," if all(_fits(d, mark) for d in digits if d)}
    values = np.array([_number(d, marks) if d else np.nan for d in digits])
    return np.where(np.isinf(plain), plain, values)


def as_amounts(column: pd.Series, codes: Mapping[str, float] | None = None) -> pd.Series:
    """The column as numbers, with its gaps. `codes` are the numbers behind its value labels."""
    if not is_text(column):
        return column
    if column.dtype.kind in "mM":
        raise DataError(f"Column {column.name!r} holds dates or times. Convert it to numbers.")
    places, found = pd.factorize(column)
    labels = list(found)
    values = _from_labels(labels)
    if np.isnan(values).any() and codes and set(labels) <= set(codes):
        values = np.array([codes[label] for label in labels])
    if (wrong := np.isnan(values)).any():
        row = column.index[np.isin(places, np.flatnonzero(wrong)).argmax()]
        raise DataError(
            f"Column {column.name!r} must hold finite numbers, as amounts in one unit, but it "
            f"holds {quoted(np.array(found, object)[wrong], 3)} (first in row {row}). Recode "
            "those values as numbers, or mark them as missing."
        )
    return pd.Series(np.append(values, np.nan)[places], column.index, name=column.name)


def amounts_in(table: pd.DataFrame, name: str, ignored: Any = False) -> pd.Series:
    """A column of the table as amounts, with gaps in any rows that are `ignored`."""
    column = get_column(table, name)
    column = column.mask(ignored) if np.any(ignored) else column
    return as_amounts(column, table.attrs.get(STORED_CODES, {}).get(name))


def with_amounts(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The table, with numbers in those of its columns that are named."""
    text = [name for name in names if is_text(get_column(table, name))]
    return table.assign(**{name: amounts_in(table, name).array for name in text}) if text else table


def with_any_amounts(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The same for those that can be read so. Whatever uses the others will refuse them."""
    for name in names:
        with suppress(DataError):
            table = with_amounts(table, [name])
    return table


def _operands(node: ast.AST) -> list[Any]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub | ast.Mult | ast.Div | ast.Pow):
        return [node.left, node.right]
    if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in _NUMERIC_FUNCTIONS:
        return [part for argument in node.args[:1] for part in _summands(argument)]
    return []


def _summands(node: ast.AST) -> list[Any]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return [node.left, node.right]
    return [node]


def computed_with(expressions: Iterable[Expression], columns: Mapping[str, pd.Series]) -> list[str]:
    """The columns of labels that some term does arithmetic on, as np.log(dose) does."""
    return [
        name
        for expression in expressions
        for name in expression.variables
        if is_text(columns[name]) and name not in expression.borrowed
        for node in ast.walk(parse_source(expression.source))
        if f"`{name}`" in map(ast.unparse, _operands(node))
    ]
