"""Which rows a term has no value for. A term such as x.fillna(0) has one where x has none.

Evaluating a term does not settle that: x > 0 is false where x is missing. So a gap passes through
every operation, except those that are written to handle it.
"""

import ast
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.evaluation import Run
from jaxsemi._data.expression import Expression, parse_source
from jaxsemi._data.factor_values import unwrapped
from jaxsemi._data.table import gaps_of
from jaxsemi._data.variables import widened

_TESTS = {"isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "combine_first", "replace", "fmax", "fmin"}
_CHOICES = {"where", "mask"}
_HANDLERS = _TESTS | _FILLS | _CHOICES

Gaps = dict[str, np.ndarray]
"""The rows without a value, by the name of a variable or of a term."""


def _name(node: ast.AST) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


def _mentions(node: ast.AST, names: set[str]) -> bool:
    return any(_name(part) in names for part in ast.walk(node))


def _handlers(expression: Expression) -> set[str]:
    """With the user's own functions that test for gaps or fill them."""
    codes = {name: getattr(f, "__code__", None) for name, f in expression.functions.items()}
    own = {name for name, code in codes.items() if code and (_TESTS | _FILLS) & set(code.co_names)}
    return _HANDLERS | own


class _GapFinder:
    def __init__(self, expression: Expression, columns: Mapping[str, pd.Series], run: Run) -> None:
        self.run, self.handlers = run, _handlers(expression)
        given = {f"`{n}`": columns[n] for n in expression.variables if n in columns}
        self.gaps = {name: column.isna().to_numpy() for name, column in given.items()}
        shown = {name: widened(c)[1].reset_index(drop=True) for name, c in given.items()}
        self.names, self.none = {**expression.namespace(), **shown}, np.zeros(run.rows, bool)

    def _value(self, node: ast.AST) -> Any:
        """None if it fails. Any error that remains comes again when the term is fitted."""
        try:
            return unwrapped(self.run.evaluate(ast.unparse(node), self.names))
        except Exception:
            return None

    def _is_true(self, node: ast.AST) -> np.ndarray:
        return np.broadcast_to(pd.Series(self._value(node)).eq(True).fillna(False), self.run.rows)

    def _of_choice(self, call: ast.Call) -> np.ndarray:
        """np.where(c, a, b), a.where(c, b) or b.mask(c, a): only the branch taken counts."""
        condition, *branches = call.args
        if len(branches) < 2 and isinstance(call.func, ast.Attribute):
            branches = [call.func.value, *branches, ast.Constant(0)][:2]
            branches = branches[:: -1 if call.func.attr == "mask" else 1]
        return self.of(condition) | np.where(self._is_true(condition), *map(self.of, branches))

    def _of_call(self, call: ast.Call) -> np.ndarray | None:
        value, name = self._value(call), _name(call.func)
        if value is None:
            return None
        if np.ndim(value) == 0 or len(value) != self.run.rows or name in _TESTS:
            return self.none  # a statistic, such as x.mean(), or a test
        functions = (a for a in call.args if isinstance(a, ast.Lambda | ast.Name))
        if np.ndim(value) > 1 or not (
            name in self.handlers or any(_mentions(f, self.handlers) for f in functions)
        ):
            return None
        passed = self._of_choice(call) if name in _CHOICES and call.args else self.none
        return passed | np.asarray(pd.isna(value))

    def of(self, node: ast.AST) -> np.ndarray:
        if isinstance(node, ast.Name):
            return self.gaps.get(node.id, self.none)
        if isinstance(node, ast.Call) and (found := self._of_call(node)) is not None:
            return found
        gap = np.any([self.none, *map(self.of, ast.iter_child_nodes(node))], axis=0)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            for side in (node.left, node.right):  # x.notna() & (x > 0) is false where x is missing
                if _mentions(side, _TESTS):
                    decides = self._is_true(side) == isinstance(node.op, ast.BitOr)
                    gap &= ~decides | self.of(side)
        return gap


def _of_term(
    expression: Expression, columns: Mapping[str, pd.Series], statistics: Any, states: Any
) -> Gaps:
    own = {name: columns[name] for name in expression.variables if name in columns}
    if expression.source != f"`{expression.text}`" and own:
        tree = parse_source(expression.source)
        if _mentions(tree, _handlers(expression)):
            run = Run(len(next(iter(own.values()))), statistics, deepcopy(states))
            return {expression.text: _GapFinder(expression, own, run).of(tree)}
    return gaps_of_columns(own)


def gaps_of_terms(expressions: Iterable[Expression], columns: Mapping[str, pd.Series]) -> Gaps:
    """Before a fit."""
    return {k: gap for e in expressions for k, gap in _of_term(e, columns, {}, {}).items()}


def gaps_of_factors(factors: Iterable[Any], columns: Mapping[str, pd.Series]) -> Gaps:
    """In new rows, given what each `FittedFactor` learnt from the fitted ones."""
    each = (
        _of_term(f.expression, {name: columns[name] for name in f.kinds}, f.statistics, f.states)
        for f in factors
    )
    return {name: gap for gaps in each for name, gap in gaps.items()}


def gaps_of_columns(columns: Mapping[str, pd.Series]) -> Gaps:
    return {name: gaps_of(column) for name, column in columns.items()}
