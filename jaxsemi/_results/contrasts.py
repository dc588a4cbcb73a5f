"""What it means to change one variable of a formula, in terms of the design matrix."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._data.formula import Encoder
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._errors import DataError, suggestion

_STEP = 1e-6


class Contrast(NamedTuple):
    """A derivative at `x` along `direction`, or else a move from `base` to `x`."""

    label: str
    x: np.ndarray
    direction: np.ndarray | None = None
    base: np.ndarray | None = None


def _levels(sample: Sample, name: str) -> list[Any] | None:
    if name in sample.encoder.levels:
        return sample.encoder.levels[name]
    return [0.0, 1.0] if sample.frame[name].isin((0, 1)).all() else None


def _set(encoder: Encoder, frame: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
    if name in encoder.levels:
        value = pd.Categorical([value], encoder.levels[name]).repeat(len(frame))
    return frame.assign(**{name: value})


def _jumps(sample: Sample, name: str) -> bool:
    """Whether a term has a step, as I(x > 0) does, which a derivative would overlook."""
    values = np.unique(sample.frame[name])
    sweep = np.interp(np.linspace(0, len(values) - 1, 1025), np.arange(len(values)), values)
    busiest = sample.frame.iloc[[np.count_nonzero(sample.x, axis=1).argmax()] * len(sweep)]
    x = sample.encoder.matrix(busiest.assign(**{name: sweep}))
    changes = np.abs(np.diff(x, axis=0))
    slopes = changes / np.diff(sweep)[:, None]
    sudden = slopes[1:-1] > 20 * np.maximum(slopes[:-2], slopes[2:])
    return bool((sudden & (changes[1:-1] > 1e-3 * np.ptp(x, axis=0))).any())


def _design_slope(sample: Sample, frame: pd.DataFrame, name: str) -> np.ndarray:
    """The design's derivative in one variable.

    Formulas are evaluated by NumPy, splines included, so this one step is a central
    difference: exact for products and squares, and good to about 1e-9 otherwise.
    """
    values, fitted = frame[name].to_numpy(), sample.frame[name].to_numpy()
    low, high = fitted.min(), fitted.max()
    spread = np.subtract(*np.quantile(fitted, [0.9, 0.1])) or high - low
    step = np.maximum(
        _STEP * np.minimum(np.where(values == 0, spread, np.abs(values)), spread),
        1e-9 * np.abs(values),
    )
    step = np.maximum(step, 0 if low > 0 else _STEP * spread / 100)
    # At the ends of the fitted range, step inwards only: a spline or a root stops there.
    up = np.where((values <= high) & (values + step > high), values, values + step)
    down = np.where((values >= low) & (values - step < low), values, values - step)
    above, below = (sample.encoder.matrix(frame.assign(**{name: v})) for v in (up, down))
    slope = (above - below) / (up - down)[:, None]
    if not np.isfinite(slope).all() or _jumps(sample, name):
        raise DataError(
            f"The formula has no derivative in {name!r} at some rows. Leave it out with "
            "variables=, or make the step a column of its own before fitting."
        )
    return slope


def contrasts(sample: Sample, frame: pd.DataFrame, variables: list[str]) -> Iterator[Contrast]:
    encoder = sample.encoder
    x = encoder.encode(frame)
    for name in variables:
        levels = _levels(sample, name)
        if levels is None:
            yield Contrast(name, x, direction=_design_slope(sample, frame, name))
            continue
        base = encoder.encode(_set(encoder, frame, name, levels[0]))
        for level in levels[1:]:
            label = f"{name}[T.{level}]" if name in encoder.levels else name
            yield Contrast(label, encoder.encode(_set(encoder, frame, name, level)), base=base)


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


def scenarios(sample: Sample, at: Any) -> Iterator[tuple[Any, pd.DataFrame]]:
    """The rows to average over, for each setting that `at` describes."""
    frame = sample.frame
    if at is None:
        yield 0, frame
    elif isinstance(at, str):
        if at != "mean":
            raise DataError(f"at={at!r} is not known. Use None, 'mean', or a table of values.")
        continuous = [name for name in frame if _levels(sample, str(name)) is None]
        yield (
            0,
            frame.assign(
                **{str(n): np.average(frame[n], weights=sample.weights) for n in continuous}
            ),
        )
    else:
        settings = as_frame(at)
        given = [name for name in settings if name in frame]
        if len(given) < frame.shape[1]:
            chosen_variables(sample, list(settings.columns))
        if settings[given].isna().to_numpy().any() or not len(settings):
            raise DataError("at= is empty or has missing values. Give a value in every cell.")
        rows = frame.iloc[:1] if len(given) == frame.shape[1] else frame
        for position, label in enumerate(settings.index):
            values = {str(name): settings[name].iloc[position] for name in given}
            yield label, sample.encoder.complete_rows(rows.assign(**values))[0]
