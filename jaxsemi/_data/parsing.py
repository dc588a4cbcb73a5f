"""From the text of a formula to its terms, and what each of them reads."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from jaxsemi._data.expression import Expression, resolve
from jaxsemi._data.table import get_column, per_row
from jaxsemi._errors import DataError, DataWarning, first_line, user_frame, warn

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


@dataclass(frozen=True)
class Side:
    """The terms on one side of the tilde, in the order written."""

    terms: list[Term]
    expressions: dict[str, Expression]  # of the factors that are not literal numbers, by text

    @classmethod
    def of(cls, terms: Iterable[Term], table: pd.DataFrame, scope: dict[str, Any]) -> "Side":
        terms = list(terms)
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        read = (f for f in factors if f.eval_method is not Factor.EvalMethod.LITERAL)
        return cls(terms, {factor.expr: resolve(factor, table, scope) for factor in read})

    def __add__(self, other: "Side") -> "Side":
        terms = list(dict.fromkeys([*self.terms, *other.terms]))
        return Side(terms, {**self.expressions, **other.expressions})

    def variables_of(self, term: Term) -> set[str]:
        read = (self.expressions.get(factor.expr) for factor in term.factors)
        return {name for expression in read if expression for name in expression.variables}

    def only(self, terms: list[Term]) -> "Side":
        texts = {factor.expr for term in terms for factor in term.factors}
        return Side(terms, {text: e for text, e in self.expressions.items() if text in texts})

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(v for e in self.expressions.values() for v in e.variables))

    @property
    def borrowed(self) -> dict[str, pd.Series]:
        """The variables that come from the calling code and not from the table."""
        return {k: v for e in self.expressions.values() for k, v in e.borrowed.items()}

    def columns(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        borrowed = self.borrowed
        return {
            name: per_row(name, borrowed[name], table.index)
            if name in borrowed
            else get_column(table, name)
            for name in self.variables
        }


@lru_cache(maxsize=64)
def _parsed(formula: str, available: tuple[str, ...]) -> tuple[Any, tuple[str, ...]]:
    """The terms, and warnings about them. Parsing is a tenth of a small fit, and fits repeat."""
    context = {"__formulaic_variables_available__": list(available)}
    parsed = Formula(formula, _ordering="none", _context=context)
    return parsed, tuple(_lost_arithmetic(DefaultFormulaParser().get_ast(formula)))


def read_formula(
    formula: str, table: pd.DataFrame, reserved: Collection[Any] = ()
) -> tuple[Side, Side]:
    """The outcomes and the regressors. A dot stands for the other columns, less `reserved`."""
    if not isinstance(formula, str):
        raise DataError("The first argument must be a formula such as 'y ~ x1 + x2'.")
    names, unquoted = [n for n in table.columns if isinstance(n, str)], _QUOTED.sub("", formula)
    awkward = [n for n in names if n.strip() and not n.isidentifier() and n in unquoted]
    backticks = "A name with spaces or signs needs backticks in a formula: write `{}`."
    for name in awkward:
        if " " in name.strip():
            raise DataError(backticks.format(name))
    try:
        parsed, doubts = _parsed(formula, tuple(n for n in names if n not in reserved))
    except (FormulaicError, SyntaxError, ValueError, IndexError, KeyError) as error:
        hint = "".join(f" {backticks.format(name)}" for name in awkward[:1])
        raise DataError(
            f"The formula {formula!r} cannot be read: {first_line(error)}{hint}"
        ) from error
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, SimpleFormula) for side in sides) or not len(parsed.lhs):
        raise DataError(f"The formula {formula!r} must have the form 'outcome ~ regressors'.")
    for message in doubts:
        warn(message, DataWarning)
    caller = user_frame()[0]
    scope = {**caller.f_globals, **caller.f_locals}
    return Side.of(parsed.lhs, table, scope), Side.of(parsed.rhs, table, scope)


def outcome_text(formula: str) -> str:
    """What stands on the left of the tilde."""
    return formula[: _QUOTED.sub(lambda match: " " * len(match[0]), formula).index("~")]


def has_tilde(text: str) -> bool:
    return "~" in _QUOTED.sub("", text)


def _factors_in(node: Any) -> list[str]:
    if isinstance(node, ASTNode):
        return [name for part in node.args for name in _factors_in(part)] or ["."]
    if node.kind.value == "value":
        return []
    return [f"`{node}`" if node.kind.value == "name" and " " in node.token else node.token]


def _lost_arithmetic(node: Any) -> Iterator[str]:
    """Outside I(), operators combine terms, so a square or a difference leaves no trace."""
    if not isinstance(node, ASTNode):
        return
    for part in node.args:
        yield from _lost_arithmetic(part)
    if len(node.args) != 2:
        return
    symbol, (left, right) = node.operator.symbol, map(_factors_in, node.args)
    if symbol in ("**", "^") and len(set(left)) == 1 and "." not in left:
        if (power := str(node.args[1])) != "1":
            name = left[0]
            yield (
                f"In a formula, {name}{symbol}{power} is the same as {name}. For the power, write "
                f"I({name}**{power})."
            )
    elif symbol in ("*", ":") and 1 in (len(left), len(right)):
        for name in set(left) & set(right) - {"."}:
            yield (
                f"In a formula, {name}{symbol}{name} is the same as {name}. For the square, write "
                f"I({name}**2)."
            )
    elif symbol == "-" and len(right) == 1 and left and not {".", right[0]} & set(left):
        yield (
            f"In a formula, a minus removes a term, and {right[0]} is not there to remove. For a "
            f"difference, write I({left[-1]} - {right[0]})."
        )
