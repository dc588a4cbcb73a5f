"""What it means to change one variable of a formula, in terms of the design matrix."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._data.factor_values import Category
from jaxsemi._data.factors import FittedFactor
from jaxsemi._data.formula import Steps
from jaxsemi._data.sample import Sample
from jaxsemi._data.steps import find_steps
from jaxsemi._errors import DataError, suggestion
from jaxsemi._inference.effects import Contrast

_STEP = 1e-6


def _no_derivative(term: str, name: str) -> DataError:
    return DataError(
        f"The term {term!r} has no derivative in {name!r} at some rows. Compute it as a column of "
        "the data before fitting, put it in C() if it takes a few values, or leave the variable "
        "out with variables=."
    )


def _at_mean(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """That of each row's group. A gap stays one."""
    known = ~np.isnan(values)
    totals, sizes = (np.bincount(groups, weights * a) for a in (np.where(known, values, 0), known))
    return np.divide(totals[groups], sizes[groups], out=np.full(len(values), np.nan), where=known)


def _move(label: str, x: np.ndarray, base: np.ndarray | None = None) -> Contrast:
    """Among the rows that have both designs."""
    among = np.isfinite(x if base is None else x + base).all(axis=1)
    if among.all():
        return Contrast(label, x, base=base)
    if not among.any():
        raise DataError(f"No row has the values that {label!r} needs. Leave it out.")
    rows = np.where(among, np.arange(len(x)), among.argmax())
    return Contrast(label, x, base=base).at_rows(lambda a: a[rows])._replace(among=among)


class Scenario(NamedTuple):
    """The rows to average over, with some variables set."""

    frame: pd.DataFrame
    stepping: pd.DataFrame  # gives the steps, which like 0/1 columns are not put at a mean's value


class Changes:
    """The changes whose effects are reported: of categories, of steps, and tiny ones."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.encoder = sample, sample.encoder
        if self.encoder.refusal:
            raise DataError(self.encoder.refusal)
        self.continuous = [
            name
            for name in self.encoder.variables
            if name not in self.encoder.levels
            and not sample.frame[name].dropna().isin((0, 1)).all()
        ]
        self.stepwise = find_steps(self.encoder.factors.values(), sample.frame, self.continuous)

    def levels(self, name: str) -> dict[str, Any]:
        """A discrete variable's levels by the label of their effect, the reference first."""
        if name not in self.encoder.levels:
            return {"": 0.0, name: 1.0}
        levels = self.encoder.levels[name]
        references = [
            factor.coding.reference
            for factor in self.encoder.factors.values()
            if factor.expression.bare_variable == name and isinstance(factor.coding, Category)
        ]
        base = next((level for level in references if level in levels), levels[0])
        return {"": base, **{f"{name}[T.{level}]": level for level in levels if level != base}}

    def _set(self, frame: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
        one = self.encoder.types[name].conform(pd.Series([value], name=name))
        return frame.assign(**{name: one.repeat(len(frame)).set_axis(frame.index)})

    def _nudged(self, frame: pd.DataFrame, name: str, size: float) -> tuple[Any, Any, np.ndarray]:
        """The rows with one variable a little higher and lower, and the distance between."""
        values, fitted = frame[name].to_numpy(float), self.sample.frame[name].to_numpy(float)
        counts, fitted = self.sample.counts.subset(~np.isnan(fitted)), fitted[~np.isnan(fitted)]
        low, high = fitted.min(), fitted.max()
        spread = np.subtract(*counts.quantile(fitted, [0.9, 0.1])) or high - low
        step = np.maximum(
            _STEP * np.minimum(np.where(values == 0, spread, np.abs(values)), spread),
            1e-9 * np.abs(values),
        )
        step = size * np.maximum(step, 0 if low > 0 else _STEP * spread / 100)
        # At the ends of the fitted range, step inwards only: a spline or a root stops there.
        up = np.where((values <= high) & (values + step > high), values, values + step)
        down = np.where((values >= low) & (values - step < low), values, values - step)
        distance = np.where(np.isnan(values), 1, up - down)[:, None]  # a gap does not move
        return frame.assign(**{name: up}), frame.assign(**{name: down}), distance

    def _rise(self, factor: FittedFactor, name: str) -> float:
        """A term's usual slope: its range in the fitted rows, over that of the variable."""
        fitted = self.sample.frame
        return np.ptp(factor.numbers(fitted, None), axis=0).sum() / np.ptp(fitted[name].dropna())

    def _slope(self, frame: pd.DataFrame, name: str, held: Steps) -> np.ndarray:
        """The design's derivative in one variable, with its steps held.

        Formulas are evaluated by NumPy, splines included, so this is a central difference:
        exact for products and squares, and good to about 1e-9 otherwise. At a jump or an
        infinite slope, a wider difference gives another answer.
        """
        if name in self.stepwise.unexplained:
            raise _no_derivative(self.stepwise.unexplained[name], name)
        up, down, distance = narrow = self._nudged(frame, name, 1)
        for text, factor in self.encoder.factors.items():
            if name in factor.kinds and not factor.expression.bare_variable:
                with np.errstate(all="ignore"):
                    near, wide = (
                        (factor.numbers(a, held.get(text)) - factor.numbers(b, held.get(text))) / d
                        for a, b, d in (narrow, self._nudged(frame, name, 16))
                    )
                    size = np.abs(factor.numbers(frame, held.get(text))) * 1e-13 / distance
                    excess = np.abs(near - wide).sum() - 0.01 * np.abs(near).sum() - size.sum()
                    # Where a term is flat, as x**2 is at zero, its own slope is no yardstick.
                    if not (excess <= 0 or excess <= 0.01 * len(frame) * self._rise(factor, name)):
                        raise _no_derivative(text, name)
        return (self.encoder.encode(up, held) - self.encoder.encode(down, held)) / distance

    def scenario(self, setting: Mapping[str, Any], means_within: np.ndarray | None) -> Scenario:
        """Given each row's group, other continuous variables are put at their groups' means."""
        frame, weights = self.sample.frame, self.sample.weights
        frame = frame.iloc[:1] if setting and len(setting) == len(self.encoder.variables) else frame
        for name, value in setting.items():
            frame = self._set(frame, name, value)
        if means_within is None:
            return Scenario(frame, frame)
        others = (name for name in self.continuous if name not in setting)
        means = {name: _at_mean(frame[name].to_numpy(), weights, means_within) for name in others}
        return Scenario(frame.assign(**means), frame)

    def _encoded(self, frame: pd.DataFrame, held: Steps) -> np.ndarray:
        """A change may call for a value that a row lacks, as in np.where(works, wage, 0)."""
        has_gaps = frame.isna().any(axis=None)
        return (self.encoder.matrix if has_gaps else self.encoder.encode)(frame, held)

    def _design(self, scenario: Scenario, name: str, value: Any) -> np.ndarray:
        frame, stepping = (self._set(rows, name, value) for rows in scenario)
        return self._encoded(frame, self.stepwise.held(stepping))

    def prediction(self, scenario: Scenario) -> Contrast:
        return _move("at=", self._encoded(scenario.frame, self.stepwise.held(scenario.stepping)))

    def change(self, scenario: Scenario, label: str, name: str, ends: tuple[Any, Any]) -> Contrast:
        return _move(label, *(self._design(scenario, name, end) for end in ends[::-1]))

    def effects(self, scenario: Scenario, variables: list[str], method: str) -> Iterator[Contrast]:
        """For "eyex" and "dyex", only the derivatives, each in its variable's logarithm."""
        (frame, stepping), stepwise, relative = scenario, self.stepwise, method.endswith("ex")
        held, pending = stepwise.held(stepping), {} if relative else dict(stepwise.steps)
        x = self.encoder.encode(frame, held)
        for name in variables:
            if name not in self.continuous and not relative:
                (_, reference), *levels = self.levels(name).items()
                base = self._design(scenario, name, reference)
                for label, level in levels:
                    yield _move(label, self._design(scenario, name, level), base)
            if name in stepwise.smooth:
                among = frame[name].notna().to_numpy() if frame[name].hasnans else None
                slope = self._slope(frame, name, held)
                if relative:
                    slope *= np.nan_to_num(frame[[name]].to_numpy(float))
                yield Contrast(name, x, slope, among=among)
            for step in [step for step in pending.values() if name in step.variables]:
                del pending[step.source]
                base = self._encoded(frame, step.moved_to(step.base, held, len(frame)))
                for label, value in step.moves.items():
                    moved = step.moved_to(value, held, len(frame))
                    yield _move(label, self._encoded(frame, moved), base)


def chosen_variables(sample: Sample, names: Any) -> list[str]:
    known = sample.encoder.variables
    chosen = known if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in known:
            raise DataError(
                f"{name!r} is not a variable of the formula. {suggestion(str(name), known)}"
            )
    if not chosen:
        raise DataError("The formula has no variables, so there are no effects to report.")
    return chosen
