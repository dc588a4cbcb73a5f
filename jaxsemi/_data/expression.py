"""One factor of a formula as Python source, with every name in it looked up once."""

import ast
import builtins
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from jaxsemi._data.table import column_names, matched_by_label, no_such_column, per_row
from jaxsemi._errors import DataError
from jaxsemi._user_functions import snapshot

STATEFUL = "__is_stateful_transform__"  # how formulaic marks scale(), bs() and their like
# formulaic's own exp10 is the tenth power.
BUILT_IN: dict[str, Any] = {**TRANSFORMS, "pd": pd, "exp10": lambda x: 10.0**x}
# Their log, C or Treatment means what ours does, but cannot work on these columns.
_SAME_MEANING = ("math", "cmath", "patsy", "formulaic")
_ENCODINGS = {"C", "I", "hashed", *(k for k, v in BUILT_IN.items() if hasattr(v, STATEFUL))}
_LOOKUPS = ("map", "replace", "isin", "get", "reindex")
_STRING_OR_NAME = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`""")
_QUOTED_NAME = re.compile(r"""`([^`]*)`|\bQ\(['"](.*?)['"]\)""")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def parse_source(source: str) -> ast.expr:
    """The syntax tree, in which a name in backticks keeps them."""
    names: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        names[alias := f"_backticked_{len(names)}"] = match[0]
        return f" {alias} "

    tree = ast.parse(_STRING_OR_NAME.sub(stand_in, source).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


@lru_cache(maxsize=1024)
def _core(source: str) -> str:
    """The source without any I() or C() around it."""
    node = parse_source(source)
    while isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in ("I", "C"):
        node = node.args[0]
    return ast.unparse(node)


def as_written(source: str) -> str:
    """Source without the backticks that it does not need."""
    return _STRING_OR_NAME.sub(lambda m: m[2] if m[2] and m[2].isidentifier() else m[0], source)


def names_in(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Name):
        return [node.id]
    return [name for child in ast.iter_child_nodes(node) for name in names_in(child)]


def bound_by(node: ast.AST) -> set[str]:
    """The names that a lambda or a comprehension gives a meaning of its own."""
    if isinstance(node, ast.Lambda):
        return {part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)}
    return {name for loop in getattr(node, "generators", ()) for name in names_in(loop.target)}


@dataclass(frozen=True)
class Expression:
    text: str  # as in the formula, which names the coefficients
    source: str  # with variables, and constants of the calling code, in backticks
    variables: tuple[str, ...]
    borrowed: dict[str, pd.Series] = field(default_factory=dict)  # variables from outside
    constants: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)  # and objects whose methods are called
    modules: dict[str, str] = field(default_factory=dict)  # by name, as modules do not pickle

    def namespace(self) -> dict[str, Any]:
        modules = {alias: import_module(name) for alias, name in self.modules.items()}
        constants = {f"`{name}`": value for name, value in self.constants.items()}
        return {**BUILT_IN, **modules, **self.functions, **constants}

    @property
    def core(self) -> str:
        return _core(self.source)

    @property
    def bare_variable(self) -> str | None:
        """The variable, if the factor is nothing more, with or without C()."""
        core = self.core
        return next((name for name in self.variables if core == f"`{name}`"), None)

    @property
    def declares_category(self) -> bool:
        return self.source.startswith("C(")


def resolve(factor: Factor, table: pd.DataFrame, scope: dict[str, Any]) -> Expression:
    """A name means a column, or else something of the calling code's, or else a built-in."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        # A bare name is always a column: a stray variable of that name must not stand in.
        return Expression(factor.expr, f"`{factor.expr}`", (factor.expr,))
    names = _Resolver(table, scope)
    try:
        tree = names.with_values_read(names.with_columns_marked(parse_source(factor.expr), set()))
    except SyntaxError as error:
        raise DataError(f"The term {factor.expr!r} cannot be read: {error.msg}.") from error
    # The rows of a table of effects follow this order: quoted names, then the outermost first.
    nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    marked = [node.id[1:-1] for node in nodes if node.id.startswith("`")]
    quoted = [a or b for a, b in _QUOTED_NAME.findall(factor.expr)]
    marked = [name for name in quoted if name in marked] + marked
    variables = tuple(dict.fromkeys(name for name in marked if name not in names.constants))
    if not set(variables) - names.unlabelled and (stray := [*names.unlabelled, *names.constants]):
        raise no_such_column(stray[0], table)
    return Expression(
        factor.expr,
        ast.unparse(tree),
        variables,
        borrowed=names.borrowed,
        constants=names.constants,
        functions=names.functions,
        modules=names.modules,
    )


def _marked(name: str) -> ast.Name:
    return ast.Name(f"`{name}`", ast.Load())


def replace_children(node: ast.AST, change: Any) -> Any:
    """`node`, with `change(child)` in place of each child."""
    for name, value in ast.iter_fields(node):
        if isinstance(value, ast.AST):
            setattr(node, name, change(value))
        elif isinstance(value, list):
            setattr(node, name, [change(v) if isinstance(v, ast.AST) else v for v in value])
    return node


class _Resolver:
    def __init__(self, table: pd.DataFrame, scope: dict[str, Any]) -> None:
        self.table, self.columns, self.scope = table, column_names(table), scope
        self.borrowed: dict[str, pd.Series] = {}
        self.constants: dict[str, Any] = {}
        self.functions: dict[str, Any] = {}
        self.modules: dict[str, str] = {}
        self.unlabelled: set[str] = set()  # borrowed arrays, which have no index to go by
        self.outside: set[int] = set()  # the nodes that name something of the caller's
        self.local: set[str] = set()

    def _is_callers(self, name: str, called: bool) -> bool:
        if name not in self.scope:
            return False
        value = self.scope[name]
        if name not in BUILT_IN and not hasattr(builtins, name):
            return True
        home = str(getattr(value, "__module__", "")).partition(".")[0]
        if value is BUILT_IN.get(name) or (callable(value) and home in _SAME_MEANING):
            return False
        return callable(value) or not called

    def _name(self, node: ast.Name, called: bool) -> ast.Name:
        name = node.id.strip("`")
        callers = self._is_callers(name, called)
        is_function = callable(self.scope[name] if callers else BUILT_IN.get(name))
        if name in self.columns and not (called and (is_function or hasattr(builtins, name))):
            return _marked(name)
        if callers:
            self.outside.add(id(node))
        elif name not in BUILT_IN and not hasattr(builtins, name):
            raise no_such_column(name, self.table)
        node.id = name
        return node

    def with_columns_marked(self, node: Any, bound: set[str], called: bool = False) -> Any:
        if isinstance(node, ast.Name):
            return node if node.id in bound else self._name(node, called)
        if isinstance(node, ast.Attribute) and not bound.intersection(names_in(node)):
            dotted, owner = ast.unparse(node), ast.unparse(node.value)
            if dotted in self.columns and not (called and owner in self.columns):
                return _marked(dotted)  # a name such as fam.inc, as R's data have
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                if name not in self.columns:
                    raise no_such_column(name, self.table)
                return _marked(name)
        inner = bound | bound_by(node)
        self.local |= inner
        # A comprehension's first iterable is read before its own names exist.
        loops = getattr(node, "generators", None)
        if loops:
            first = self.with_columns_marked(loops[0].iter, bound)
            loops[0].iter = ast.Constant(None)
        function = node.func if isinstance(node, ast.Call) else None
        replace_children(node, lambda c: self.with_columns_marked(c, inner, c is function))
        if loops:
            loops[0].iter = first
        return node

    def _is_value_from_outside(self, node: ast.AST) -> bool:
        """Whether it reads the caller's data, and nothing that needs the rows."""
        if not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice):
            return False
        parts = list(ast.walk(node))
        names = [part for part in parts if isinstance(part, ast.Name)]
        values = [self.scope[part.id] for part in names if id(part) in self.outside]
        own = [part.id for part in names if id(part) not in self.outside]
        return (
            any(not (callable(value) or isinstance(value, ModuleType)) for value in values)
            and not any(isinstance(part, _SCOPES) for part in parts)
            and not any(name[0] == "`" or name in self.local or name in _ENCODINGS for name in own)
        )

    def _has_every_label(self, value: Any) -> bool:
        index = self.table.index
        return isinstance(value, pd.Series) and matched_by_label(value, index) is not None

    def _has_a_value_per_row(self, value: Any) -> bool:
        is_array = hasattr(value, "shape") or isinstance(value, list)
        return self._has_every_label(value) or (is_array and np.shape(value) == (len(self.table),))

    def _read_from_outside(self, node: ast.expr, is_lookup: bool) -> ast.Name | None:
        """A name for the node's value, unless its parts are better read one by one."""
        name = ast.unparse(node)
        used = {ast.unparse(part) for part in ast.walk(node) if id(part) in self.outside}
        try:
            value = eval(name, {**BUILT_IN, **{key: self.scope[key] for key in used}})
            is_variable = not is_lookup and self._has_a_value_per_row(value)
        except Exception:  # the error comes again, under the term's name, when it is evaluated
            return None
        if not is_variable:
            self.constants[name] = snapshot(value)
            return _marked(name)
        if not _is_access(node, used):
            return None
        if not isinstance(value, pd.Series):
            self.unlabelled.add(name)
        # A Series keeps its further rows, for predictions on rows that were held out.
        index = value.index if self._has_every_label(value) else self.table.index
        self.borrowed[name] = per_row(name, value, index, or_by_position=True)
        return _marked(name)

    def with_values_read(self, node: Any, called: bool = False, is_lookup: bool = False) -> Any:
        is_value = not called and self._is_value_from_outside(node)
        if is_value and (found := self._read_from_outside(node, is_lookup)) is not None:
            return found
        if isinstance(node, ast.Name) and id(node) in self.outside:
            value = self.scope[node.id]
            if isinstance(value, ModuleType):
                self.modules[node.id] = value.__name__
            elif node.id not in self.functions:
                self.functions[node.id] = snapshot(value)
        function, lookups = getattr(node, "func", None), set(map(id, _lookups(node)))
        return replace_children(
            node,
            lambda child: self.with_values_read(child, child is function, id(child) in lookups),
        )


def _is_access(node: ast.expr, outside: set[str]) -> bool:
    """Whether it is a name, or what attributes, items and methods lead to from one."""
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        if isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
            return False
        node = node.func if isinstance(node, ast.Call) else node.value
    return isinstance(node, ast.Name) and node.id in outside


def _lookups(node: ast.AST) -> Iterator[ast.AST]:
    """The parts in which values are looked up, as `means` is in g.map(means) or means[g]."""
    if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _LOOKUPS:
        yield from node.args
    elif isinstance(node, ast.Subscript):
        yield node.value
