"""The average effect of a change in the design on E[y | x], and its uncertainty."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import Response

_MOST_STACKED = 2**14  # rows of several contrasts, which a draw evaluates at once


class Contrast(NamedTuple):
    """A derivative at `x` along `direction`, or else a move from `base` to `x`."""

    label: str
    x: np.ndarray
    direction: np.ndarray | None = None
    base: np.ndarray | None = None
    among: np.ndarray | None = None  # the rows that have the variable, if some lack it


def _averaged(
    contrast: Contrast, weights: np.ndarray, at_mean: bool
) -> tuple[Contrast, np.ndarray]:
    """The rows at which to evaluate it, and each one's share."""
    label, x, direction, base, among = contrast
    mass = np.ones(1) if len(x) == 1 else weights * (1 if among is None else among)
    mass = mass / mass.sum()
    if not at_mean:
        return contrast, mass
    direction, base = (a if a is None else (mass @ a)[None] for a in (direction, base))
    return Contrast(label, (mass @ x)[None], direction, base), np.ones(1)


def _effect_and_variance(
    response: Response, contrast: Contrast, mass: np.ndarray, inference: Inference
) -> tuple[float, float]:
    _, x, direction, base, _ = contrast
    rows, gradient, direct, departure = response.linearize(x, direction, mass)
    if base is not None:
        before = response.linearize(base, None, mass)
        rows, gradient = rows - before.rows, gradient - before.gradient
        direct = None if direct is None or before.direct is None else direct - before.direct
        departure -= before.departure
    value = float(mass @ rows)
    # A known link's effect is that at the sampled regressors, as in statsmodels. In a grouped
    # sample those may lie far from the population's, so their noise counts, as beside a kernel's.
    if direct is None and (len(x) == 1 or not inference.sampling.has_groups):
        return value, inference.variances(gradient[None]).item()
    moves = mass * (rows - value) + (0 if direct is None else direct)
    # An estimate's departure from an efficient one adds its own variance (Hausman, 1978).
    return value, inference.variance(moves, gradient) + departure**2


def _effects(
    response: Response, stack: list[Contrast], weights: np.ndarray, at_mean: bool
) -> np.ndarray:
    """Without variances. All the slopes take one pass, and so do all the moves."""
    contrasts, masses = zip(*(_averaged(c, weights, at_mean) for c in stack), strict=True)
    mass, effects = np.array(masses), np.zeros(len(contrasts))
    moving = np.array([contrast.direction is not None for contrast in contrasts])

    def evaluated(blocks: list[np.ndarray], direction: np.ndarray | None) -> np.ndarray:
        rows = response.evaluate(np.vstack(blocks), direction, averaged=mass.shape[1] > 1)
        return rows.reshape(len(blocks), -1)

    if slopes := [c for c in contrasts if c.direction is not None]:
        rows = evaluated([c.x for c in slopes], np.vstack([c.direction for c in slopes]))
        effects[moving] = np.sum(mass[moving] * rows, axis=1)
    if moves := [c for c in contrasts if c.direction is None]:
        rows = evaluated([end for c in moves for end in (c.x, c.base)], None)
        effects[~moving] = np.sum(mass[~moving] * (rows[::2] - rows[1::2]), axis=1)
    return effects


def _in_stacks(contrasts: Iterable[Contrast]) -> Iterator[list[Contrast]]:
    stack: list[Contrast] = []
    for contrast in contrasts:
        if (len(stack) + 1) * len(contrast.x) > _MOST_STACKED and stack:
            yield stack
            stack = []
        stack.append(contrast)
    yield from [stack] * bool(stack)


def effect_values(
    response: Response, contrasts: Iterable[Contrast], weights: np.ndarray, at_mean: bool
) -> Iterator[tuple[str, float]]:
    for stack in _in_stacks(contrasts):
        values = _effects(response, stack, weights, at_mean)
        yield from zip((contrast.label for contrast in stack), values, strict=True)


def effects_table(
    response: Response,
    contrasts: Iterable[Contrast],
    weights: np.ndarray,
    inference: Inference,
    at_mean: bool,
    alpha: float,
) -> pd.DataFrame:
    """A row for each contrast. After a bootstrap, each draw averages over its own rows."""

    def of_stack(stack: list[Contrast]) -> pd.DataFrame:
        parts = [_averaged(contrast, weights, at_mean) for contrast in stack]
        values, variances = np.array(
            [_effect_and_variance(response, *p, inference) for p in parts]
        ).T
        if inference.resamples is None:
            table = inference.table(values, variances, alpha)
            table = table.assign(p_value=inference.p_values(table))
        else:

            def drawn(params: np.ndarray, factors: np.ndarray) -> np.ndarray:
                redrawn = response.redrawn(params, factors)
                return _effects(redrawn, stack, weights * np.maximum(factors, 1e-9), at_mean)

            table = inference.drawn_table(values, drawn, alpha)
        return table.set_axis(pd.Index([contrast.label for contrast in stack], name="variable"))

    tables = [of_stack(stack) for stack in _in_stacks(contrasts)]
    if not tables:
        raise DataError("Those variables are constant, so they have no effects.")
    return pd.concat(tables)
