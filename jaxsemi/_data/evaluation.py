"""Running a factor's Python on some rows.

Every part that reads a variable passes through a `Run`. At the fit, that notes the parts which
are statistics of the sample, such as x.mean(). Later it answers them with their fitted values.
"""

import ast
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from jaxsemi._data.expression import (
    STATEFUL,
    bound_by,
    names_in,
    parse_source,
    replace_children,
)

_PARTS = (
    ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.UnaryOp, ast.Compare, ast.BoolOp,
    ast.IfExp, ast.ListComp,
)  # fmt: skip
_ARITHMETIC = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv",
    ast.Mod: "mod", ast.Pow: "pow", ast.USub: "neg",
}  # fmt: skip
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"}
_OPERATORS = {**_ARITHMETIC, **_LOGIC}


def _hook(name: str, *args: Any, keywords: Collection[ast.keyword] = ()) -> ast.Call:
    method = ast.Attribute(ast.Name("__run__", ast.Load()), name, ast.Load())
    nodes = [ast.Constant(arg) if isinstance(arg, str) else arg for arg in args]
    return ast.Call(method, nodes, list(keywords))


def _hooked(node: Any, bound: set[str], called: bool = False) -> Any:
    names, source = set(names_in(node)), ast.unparse(node)
    inner, function = bound | bound_by(node), getattr(node, "func", None)
    replace_children(node, lambda child: _hooked(child, inner, child is function))
    reads_rows = any(name.startswith("`") for name in names) and not names & bound
    if called or not reads_rows or not isinstance(node, _PARTS):
        return node
    if isinstance(node, ast.Call):
        node = _hook("call", source, node.func, *node.args, keywords=node.keywords)
    elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Name):
        node = _hook("item", node.value, node.slice)
    elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        node = _hook("operate", _OPERATORS[type(node.op)], node.left, node.right)
    elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        node = _hook("operate", _OPERATORS[type(node.op)], node.operand)
    no_arguments = ast.arguments([], [], None, [], [], None, [])
    return _hook("part", source, ast.Lambda(no_arguments, node))


@lru_cache(maxsize=512)
def _compiled(source: str) -> CodeType:
    tree = ast.Expression(_hooked(parse_source(source), set()))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def outermost(source: str, wanted: Callable[[str], bool]) -> Iterator[str]:
    """The wanted parts of some source that lie inside no other such part."""

    def search(node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.expr) and wanted(part := ast.unparse(node)):
            yield part
        else:
            for child in ast.iter_child_nodes(node):
                yield from search(child)

    return search(parse_source(source))


def variables_outside(source: str, variables: Collection[str], parts: Collection[str]) -> list[str]:
    """The variables that the source still reads once the values of `parts` are given."""
    marked = {f"`{name}`": name for name in variables}
    found = set(outermost(source, lambda part: part in parts or part in marked))
    return [name for mark, name in marked.items() if mark in found]


def _storage(value: Any) -> str:
    """NumPy's letter for the kind of a number or of an array of numbers."""
    dtype = np.asarray(value).dtype if isinstance(value, int | float) else None
    dtype = getattr(value, "dtype", dtype)
    return dtype.kind if isinstance(dtype, np.dtype) else "O"


def _as(dtype: Any, value: Any) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") else dtype(value)


def _is_zero_or_one(value: Any) -> bool:
    return _storage(value) in "biuf" and bool(np.all((value == 0) | (value == 1)))


def _arithmetic(name: str, operands: tuple[Any, ...]) -> Any:
    """Truth values count as 0 and 1, and whole numbers never overflow."""
    operation = getattr(operator, name)
    whole = [_storage(value) in "biu" for value in operands]
    pairs = list(zip(operands, whole, strict=True))
    found = operation(*(_as(np.float64, value) if cast else value for value, cast in pairs))
    if not all(whole) or name == "truediv" or not np.all((found % 1 == 0) & (abs(found) < 2**62)):
        return found
    if name == "pow":  # which refuses negative whole exponents
        return _as(np.int64, found)
    return operation(*(_as(np.int64, value) for value in operands))


def _logic(name: str, operands: tuple[Any, ...]) -> Any:
    """Zeros and ones count as truth values, however they are stored."""
    operation = getattr(operator, name)
    operands = tuple(np.asarray(v) if isinstance(v, list | tuple) else v for v in operands)
    is_bit_mask = name in ("and_", "or_") and any(type(value) is int for value in operands)
    if is_bit_mask or any(_storage(value) == "O" for value in operands):
        return operation(*operands)
    if not all(map(_is_zero_or_one, operands)):
        raise TypeError(
            "&, |, ~ and ^ combine conditions or 0/1 columns, as in (x > 0) & (z > 0). For a "
            "power, write **."
        )
    return operation(*(_as(np.bool_, value) for value in operands))


def _is_statistic(value: Any, rows: int) -> bool:
    if isinstance(value, FactorValues):
        return False
    if isinstance(value, tuple):
        return all(_is_statistic(item, rows) for item in value)
    if isinstance(value, list):
        return len(value) != rows and all(map(pd.api.types.is_scalar, value))
    if isinstance(value, dict):
        return all(map(pd.api.types.is_scalar, value.values()))
    return pd.api.types.is_scalar(value) or rows not in getattr(value, "shape", (rows,))


def _binned(function: Any, state: dict[str, Any], x: Any, *args: Any, **options: Any) -> Any:
    """pd.cut or pd.qcut, with the edges that they chose at the fit."""
    if not state:
        found, edges = function(x, *args, **{**options, "retbins": True})
        labels = pd.Series(found).dtype
        lowest = function is pd.qcut or options.get("include_lowest", False)
        state.update(bins=edges, right=options.get("right", True), include_lowest=lowest)
        state["labels"] = labels.categories if isinstance(labels, pd.CategoricalDtype) else False
        return found
    return pd.cut(x, **state)


@dataclass
class Run:
    """One evaluation, on `rows` rows."""

    rows: int
    given: Mapping[str, Any]  # parts with a known value: statistics, and steps held in place
    states: dict[str, dict[str, Any]]  # of transforms, which fill an empty one
    as_python: bool = False  # operators and map() as they are, for results stored in format 1
    found: dict[str, Any] = field(default_factory=dict)  # the value of every other part

    def evaluate(self, source: str, names: dict[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return eval(_compiled(source), {**names, "__run__": self})

    def statistics(self, source: str) -> dict[str, Any]:
        def is_statistic(part: str) -> bool:
            return part in self.found and _is_statistic(self.found[part], self.rows)

        return {part: self.found[part] for part in outermost(source, is_statistic)}

    def part(self, source: str, compute: Callable[[], Any]) -> Any:
        if source in self.given:
            return self.given[source]
        if source not in self.found:
            self.found[source] = compute()
        return self.found[source]

    def call(self, source: str, function: Any, /, *args: Any, **options: Any) -> Any:
        if hasattr(function, STATEFUL):
            return function(*args, **options, _state=self.states.setdefault(source, {}))
        if (function is pd.qcut or function is pd.cut) and _chooses_edges(*args, **options):
            return _binned(function, self.states.setdefault(source, {}), *args, **options)
        if getattr(function, "__name__", "") == "fillna" and args:
            function = _with_level(function.__self__, args[0]).fillna
        found = function(*args, **options)
        recodes = getattr(function, "__name__", "") in ("map", "apply") and not self.as_python
        if recodes and isinstance(getattr(found, "dtype", None), pd.CategoricalDtype):
            # pandas keeps a category that is mapped to numbers a category.
            return found.astype(object).infer_objects() if _holds_numbers(found) else found
        return found

    def item(self, container: Any, key: Any) -> Any:
        is_mask = np.shape(key) == (self.rows,) == np.shape(container) and _is_zero_or_one(key)
        return container[_as(np.bool_, key) if is_mask else key]

    def operate(self, name: str, *operands: Any) -> Any:
        if self.as_python:
            return getattr(operator, name)(*operands)
        return (_logic if name in _LOGIC.values() else _arithmetic)(name, operands)


def _with_level(column: Any, level: Any) -> Any:
    """pandas fills a category's gaps only with a level that it has."""
    is_category = isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)
    if is_category and np.isscalar(level) and level not in column.dtype.categories:
        return column.cat.add_categories([level])
    return column


def _holds_numbers(category: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(category.dtype.categories)


def _chooses_edges(*args: Any, **options: Any) -> bool:
    edges = args[1] if len(args) > 1 else options.get("bins")
    plain = 1 <= len(args) <= 2 and not options.get("retbins") and options.get("ordered", True)
    return bool(plain) and not isinstance(edges, pd.IntervalIndex)
