"""Parsing formulas, and encoding tables by them."""

import ast
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxsemi._data.table import as_frame, as_numbers, is_text, plain_column, select_columns
from jaxsemi._errors import DataError, DataWarning, quoted, user_frame, warn
from jaxsemi._limits import check_levels, check_size

INTERCEPT = "Intercept"


def _first_line(error: Exception) -> str:
    return str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__


def parse(formula: str, available: Iterable[Any]) -> tuple[list[Term], list[Term]]:
    """The terms on each side, in the order written. A dot stands for the rest of `available`."""
    if not isinstance(formula, str):
        raise DataError("The first argument must be a formula such as 'y ~ x1 + x2'.")
    columns = [name for name in available if isinstance(name, str)]
    for name in columns:
        if " " in name.strip() and name in re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", formula):
            raise DataError(f"A name with spaces needs backticks in a formula: write `{name}`.")
    try:
        context = {"__formulaic_variables_available__": columns}
        parsed: Any = Formula(formula, _ordering="none", _context=context)
    except (FormulaicError, SyntaxError) as error:
        raise DataError(f"The formula {formula!r} cannot be read: {_first_line(error)}") from error
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, SimpleFormula) for side in sides) or not len(parsed.lhs):
        raise DataError(f"The formula {formula!r} must have the form 'outcome ~ regressors'.")
    return list(parsed.lhs), list(parsed.rhs)


def names_in(factor: Factor) -> list[str]:
    """The names that a factor reads, whether of columns, functions or other variables."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return [factor.expr] if factor.eval_method is Factor.EvalMethod.LOOKUP else []
    pattern = r"`([^`]*)`|\bQ\(['\"](.*?)['\"]\)"
    names = [a or b for a, b in re.findall(pattern, factor.expr)]
    tree = ast.parse(re.sub(pattern, "(0)", factor.expr).strip(), mode="eval")
    return names + [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]


def resolve(terms: Iterable[Term], frame: pd.DataFrame) -> tuple[list[str], dict[str, Any]]:
    """Split the names in `terms` into columns and variables of the calling code."""
    caller = user_frame()[0]
    scope = {**caller.f_globals, **caller.f_locals}
    columns, context = {}, {}
    for factor in (factor for term in terms for factor in term.factors):
        computed = factor.eval_method is Factor.EvalMethod.PYTHON
        names = names_in(factor)
        # A bare name is always a column: a stray variable of that name must not stand in.
        helpers_allowed = computed and any(name in frame.columns for name in names)
        for name in names:
            if name in frame.columns:
                columns[name] = True
            elif computed and (name in TRANSFORMS or name in __builtins__):  # type: ignore[operator]
                continue
            elif name in scope and (helpers_allowed or (computed and callable(scope[name]))):
                context[name] = scope[name]
            else:
                columns[name] = True
    return list(columns), context


def _declared_categories(terms: Iterable[Term]) -> set[str]:
    factors = (factor for term in terms for factor in term.factors)
    return {name for f in factors if f.expr.startswith("C(") for name in names_in(f)}


def plain_frame(frame: pd.DataFrame, terms: list[Term]) -> pd.DataFrame:
    declared = _declared_categories(terms)
    columns = {name: plain_column(frame[name], name in declared).array for name in frame}
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _materialize(spec: Any, frame: pd.DataFrame, context: dict[str, Any], **options: Any) -> Any:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame.reset_index(drop=True), context=context, **options)
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise DataError(f"The formula cannot be evaluated: {_first_line(error)}") from error


def evaluate_outcome(term: Term, frame: pd.DataFrame, context: dict[str, Any]) -> pd.Series:
    name = str(term.factors[0].expr)
    if len(term.factors) == 1 and name in frame.columns:
        return frame[name].infer_objects()
    matrix = _materialize(SimpleFormula([term]), frame, context, na_action="ignore")
    if matrix.shape[1] != 1:
        raise DataError(f"The outcome {str(term)!r} expands to several columns. Use one column.")
    column = pd.Series(np.asarray(matrix)[:, 0], frame.index, name=str(term))
    as_numbers(column)
    return column


@dataclass(frozen=True)
class Encoder:
    """Turns new rows into the columns that a model was fitted on."""

    spec: Any
    names: list[str]
    variables: list[str]
    levels: dict[str, list[Any]]  # of the variables that are categories
    context: dict[str, Any]
    modules: dict[str, str]  # by name, as modules do not pickle

    @property
    def learns_from_data(self) -> bool:
        """Whether a transform such as scale() or poly() took its constants from the rows."""
        return any(
            state and not expr.startswith("C(") for expr, state in self.spec.transform_state.items()
        )

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The columns for complete rows of plain variables; values are not checked."""
        modules = {alias: import_module(name) for alias, name in self.modules.items()}
        matrix = _materialize(self.spec, frame, {**self.context, **modules})
        return _columns(matrix, self.names, len(frame))

    def complete_rows(self, data: Any, also: Iterable[str] = ()) -> tuple[pd.DataFrame, np.ndarray]:
        """The complete rows of new data, checked, and which rows they are."""
        frame = select_columns(as_frame(data), list(dict.fromkeys([*self.variables, *also])))
        complete = (
            ~frame.isna().to_numpy().any(axis=1) if frame.shape[1] else np.ones(len(frame), bool)
        )
        if not complete.all():
            warn(
                f"{(~complete).sum():,} of {len(frame):,} new rows have missing values in "
                f"{quoted(frame.columns[frame.isna().any()])}; their results are NaN.",
                DataWarning,
            )
        frame = frame[complete].copy()
        for name in self.variables:
            known = self.levels.get(name)
            frame[name] = as_numbers(frame[name]) if known is None else _known(frame[name], known)
        return frame, complete

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        if not len(frame):
            return np.empty((0, len(self.names)))
        return _require_finite(self.matrix(frame), self.names, frame.index)


def _known(column: pd.Series, levels: list[Any]) -> Any:
    values = column.astype(object)
    if all(isinstance(level, str) for level in levels):
        values = values.map(str)
    unseen = values[~values.isin(levels)].unique()
    if len(unseen):
        raise DataError(
            f"Column {column.name!r} has categories that the fit never saw: {quoted(unseen)}. "
            f"Recode them to one of {quoted(levels)}, or drop those rows."
        )
    return pd.Categorical(values, categories=levels)


def _columns(matrix: Any, names: list[str], rows: int) -> np.ndarray:
    if not names:
        return np.empty((rows, 0))
    values = np.asarray(matrix, dtype=np.float64)
    return values[:, values.shape[1] - len(names) :]


def _require_finite(x: np.ndarray, names: list[str], labels: pd.Index) -> np.ndarray:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(x.sum(axis=0)))
    for column in suspects:
        bad = ~np.isfinite(x[:, column])
        raise DataError(
            f"The term {names[column]!r} is infinite or undefined in {bad.sum():,} rows, first "
            f"in row {labels[bad.argmax()]}, as the log of zero would be. Change the term, or "
            "drop those rows."
        )
    return x


def fit_encoder(
    terms: list[Term], frame: pd.DataFrame, context: dict[str, Any], intercept: bool
) -> tuple[Encoder, np.ndarray]:
    """Encode plain, complete rows. Without `intercept`, categories still lose a level."""
    slopes = [term for term in terms if term.degree > 0]
    has_constant = len(slopes) < len(terms) or not intercept
    terms = (
        [*SimpleFormula([Term([Factor("1", eval_method="literal")])])] if has_constant else []
    ) + slopes
    declared = _declared_categories(terms)
    levels = {
        name: list(pd.Categorical(frame[name]).categories)
        for name in frame
        if is_text(frame[name]) or _is_bare_category(name, terms)
    }
    counts = {name: len(found) for name, found in levels.items()}
    for name, count in counts.items():
        check_levels(name, count)
        if count == 1 and name not in declared:
            raise DataError(f"Column {name!r} is constant. Remove it from the formula.")
    width = sum(
        math.prod(max(counts.get(n, 1) - 1, 1) for f in term.factors for n in names_in(f))
        for term in terms
    )
    check_size(len(frame), width)
    if not terms:
        raise DataError("The formula has no terms on its right-hand side. Add one.")

    formula = SimpleFormula(terms, _ordering="none")
    matrix = _materialize(formula, frame, context, na_action="ignore")
    names = list(matrix.model_spec.column_names)[0 if intercept else 1 :]
    check_size(len(frame), len(names))
    modules = {k: v.__name__ for k, v in context.items() if isinstance(v, ModuleType)}
    context = {k: v for k, v in context.items() if k not in modules}
    encoder = Encoder(matrix.model_spec, names, list(frame.columns), levels, context, modules)
    return encoder, _require_finite(_columns(matrix, names, len(frame)), names, frame.index)


def _is_bare_category(name: str, terms: list[Term]) -> bool:
    pattern = rf"C\(`?{re.escape(name)}`?[,)]"
    return any(re.match(pattern, factor.expr) for term in terms for factor in term.factors)
