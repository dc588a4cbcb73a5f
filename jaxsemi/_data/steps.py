"""Steps in a formula, such as I(x > 0), which have a contrast and no derivative."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.evaluation import outermost, variables_outside
from jaxsemi._data.expression import as_written
from jaxsemi._data.factor_values import Category, Number, as_series
from jaxsemi._data.factors import FittedFactor
from jaxsemi._data.formula import Steps
from jaxsemi._errors import DataError

_INTERVALS = 128
_PIECES = 8
_ZOOMS = 11
_OTHER_ROWS = 48


@dataclass
class Step:
    """A part of some factors that takes a few values, and is treated as a column of its own."""

    source: str
    variables: list[str]
    base: Any
    moves: dict[str, Any]  # from each contrast's label to the value that it moves to
    factors: list[FittedFactor] = field(default_factory=list)

    def moved_to(self, value: Any, held: Steps, rows: int) -> Steps:
        """The held steps, with this one at `value` in every row."""
        values = pd.Series([value]).repeat(rows).reset_index(drop=True)
        return {**held, **{f.text: {**held[f.text], self.source: values} for f in self.factors}}


@dataclass
class StepsOfFormula:
    steps: dict[str, Step] = field(default_factory=dict)  # by source
    smooth: set[str] = field(default_factory=set)  # variables that also enter outside a step
    unexplained: dict[str, str] = field(default_factory=dict)  # variable to a term that jumps

    def held(self, frame: pd.DataFrame) -> Steps:
        """For each factor, its steps' values in these rows."""
        held: dict[str, dict[str, Any]] = {}
        for source, step in self.steps.items():
            values = step.factors[0].run(frame)[1].found[source]
            for factor in step.factors:
                held.setdefault(factor.text, {})[source] = values
        return held


def _evenly(values: Any, most: int) -> Any:
    return values[np.unique(np.linspace(0, len(values) - 1, most).astype(int))]


def _varied_rows(frame: pd.DataFrame, others: list[str]) -> np.ndarray:
    """A few rows that between them have each other variable's extremes or categories."""
    chosen = [np.zeros(1, int)]
    for name in others:
        first = np.unique(pd.factorize(frame[name], sort=True)[0], return_index=True)[1]
        chosen.append(_evenly(first, max(_OTHER_ROWS // len(others), 2)))
    return np.unique(np.concatenate(chosen))


class _Sweep:
    """A factor along one variable, with the others and some parts held at fitted rows."""

    def __init__(
        self, factor: FittedFactor, frame: pd.DataFrame, name: str, held: Mapping[str, Any]
    ) -> None:
        self.factor, self.frame, self.name, self.held = factor, frame, name, held
        values = frame[name].to_numpy(np.float64)
        # Quantiles land on the values that many rows share, where a step is most likely.
        ordered = np.sort(values[np.isfinite(values)])
        grid = np.union1d(_evenly(np.unique(ordered), _INTERVALS), _evenly(ordered, _INTERVALS))
        rows = _varied_rows(frame, [other for other in factor.kinds if other != name])
        self.rows = np.repeat(rows, len(grid) - 1)
        self.low, self.high = np.tile(grid[:-1], len(rows)), np.tile(grid[1:], len(rows))

    def _zoom(self, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[Any, Any]:
        """Points across each interval, and the factor there: (intervals, points, columns)."""
        points = np.linspace(low, high, _PIECES + 1, axis=1)
        repeated = np.repeat(rows, _PIECES + 1)
        frame = self.frame[list(self.factor.kinds)].iloc[repeated]
        held = {part: pd.Series(np.asarray(v)[repeated]) for part, v in self.held.items()}
        try:
            numbers = self.factor.numbers(frame.assign(**{self.name: points.ravel()}), held)
        except DataError:  # undefined between the fitted values; a derivative will say so
            numbers = np.full((len(frame), 1), np.nan)
        return points, numbers.reshape(*points.shape, -1)

    def values_taken(self) -> np.ndarray:
        # Off the round numbers, at which np.sign and its like take a third value.
        numbers = self._zoom(self.rows, self.low + (self.high - self.low) / np.pi**3, self.high)[1]
        return np.unique(numbers[np.isfinite(numbers)])

    def jumps(self, scale: np.ndarray) -> bool:
        """Zoom in on the oddest piece of each interval. Only a jump keeps its size."""
        rows, low, high, size = self.rows, self.low, self.high, np.full(len(self.rows), np.inf)
        for zoom in range(_ZOOMS):
            if not len(rows):
                break
            points, numbers = self._zoom(rows, low, high)
            with np.errstate(all="ignore"):
                changes = np.diff(numbers, axis=1) / scale
                oddness = np.abs(changes - np.median(changes, axis=1, keepdims=True)).max(axis=2)
                before, size, piece = size, oddness.max(axis=1), oddness.argmax(axis=1)
                alive = np.isfinite(size) & (size > 1e-6)
                if zoom > 3 and (alive & (np.abs(size - before) < 1e-4 * size)).any():
                    return True
            each = np.flatnonzero(alive)
            low, high = points[each, piece[each]], points[each, piece[each] + 1]
            rows, size = rows[each], size[each]
        return False


class _Examination:
    """Where one numeric factor jumps, and which of its parts account for that."""

    def __init__(self, factor: FittedFactor, frame: pd.DataFrame, continuous: list[str]) -> None:
        self.factor, self.frame, self.continuous = factor, frame, continuous
        value, run = factor.run(frame)
        self.parts, self.numbers = run.found, factor.coding.numbers(value, len(frame))
        self.levels = pd.unique(self.numbers[:, 0])
        self.two_valued = (
            isinstance(factor.coding, Number)
            and len(self.levels) == 2
            and all(
                np.isin(_Sweep(factor, frame, name, {}).values_taken(), self.levels).all()
                for name in continuous
            )
        )

    def jumping(self, held: Collection[str] = ()) -> list[str]:
        """The variables in which it still jumps when some parts are held."""
        free = variables_outside(self.factor.expression.source, self.continuous, held)
        if self.two_valued:
            return free
        values = {part: as_series(self.parts[part], len(self.frame)) for part in held}
        scale = np.maximum(np.ptp(self.numbers, axis=0), 1e-300)
        return [n for n in free if _Sweep(self.factor, self.frame, n, values).jumps(scale)]

    def _is_condition(self, part: str) -> bool:
        value = self.parts.get(part)
        return (
            isinstance(value, pd.Series | np.ndarray)
            and (value.dtype, value.shape) == (bool, (len(self.frame),))
            and bool(variables_outside(part, self.continuous, ()))
        )

    def _condition(self, part: str) -> Step:
        """It goes by the term's name if the term is just that condition, or its opposite."""
        variables = variables_outside(part, self.continuous, ())
        for value in (True, False):
            if np.array_equal(self.numbers, (np.asarray(self.parts[part]) == value)[:, None]):
                return Step(part, variables, not value, {self.factor.text: value})
        return Step(part, variables, False, {as_written(part): True})

    def steps(self, known: Mapping[str, Step]) -> list[Step]:
        """Other terms' steps if they suffice; or else its conditions; or else all of it."""
        for wanted in (lambda part: part in known and part in self.parts), self._is_condition:
            parts = list(dict.fromkeys(outermost(self.factor.expression.source, wanted)))
            if parts and not self.jumping(parts):
                for part in parts[:] if len(parts) > 1 else ():
                    # A condition may only mark a kink, as in (x > 1) * (x - 1).
                    if not self.jumping(set(parts) - {part}):
                        parts.remove(part)
                return [known.get(part) or self._condition(part) for part in parts]
        if not self.two_valued:
            return []
        low, high = sorted(self.levels.tolist())
        label = self.factor.text + ("" if (low, high) == (0, 1) else f"[T.{high:g}]")
        return [Step(self.factor.expression.core, self.continuous, low, {label: high})]


def _category_step(factor: FittedFactor, coding: Category, variables: list[str]) -> Step:
    others = (level for level in coding.levels if level != coding.reference)
    moves = {f"{factor.text}[T.{level}]": level for level in others}
    return Step(factor.expression.core, variables, coding.reference, moves)


def find_steps(
    factors: Collection[FittedFactor], frame: pd.DataFrame, continuous: Collection[str]
) -> StepsOfFormula:
    """The steps in the `continuous` variables. A step that several terms share moves in all."""
    found = StepsOfFormula()
    for factor in sorted(factors, key=lambda factor: len(factor.expression.core)):
        own = [name for name in factor.kinds if name in continuous]
        steps: list[Step] = []
        if own and factor.row_wise and not factor.expression.bare_variable:
            if isinstance(factor.coding, Category):
                steps = [_category_step(factor, factor.coding, own)]
            elif jumping := (examined := _Examination(factor, frame, own)).jumping():
                steps = examined.steps(found.steps)
                found.unexplained.update(dict.fromkeys([] if steps else jumping, factor.text))
        for step in steps:
            found.steps.setdefault(step.source, step).factors.append(factor)
        sources = [step.source for step in steps]
        found.smooth.update(variables_outside(factor.expression.source, own, sources))
    return found
