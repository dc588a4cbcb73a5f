"""Weighted means of predictions, of their slopes and of their changes, with their uncertainty."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsemi._errors import DataError
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.joint import JointEstimates, Statistic, joint_estimates
from jaxsemi._inference.response import Linearized, Response
from jaxsemi._runtime import is_widened, pad

_MOST_STACKED = 2**14  # rows of several contrasts, which a draw evaluates at once
# For the rows' spread and for the gradient. The variance of a link's slope falls with the cube of
# the bandwidth, and that of its curvature with the fifth power, so the gradient needs less.
_OVERSMOOTHING = (3.0, 1.5)


def widened_by(x: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Side by side. A single row of either stands for every row of the other."""
    rows = max(len(x), len(columns))
    return np.hstack([np.broadcast_to(a, (rows, a.shape[1])) for a in (x, columns)])


class Contrast(NamedTuple):
    """In each row: a slope at `x` along `direction`, or the value at `x` less any at `base`."""

    label: str
    x: np.ndarray
    direction: np.ndarray | None = None
    base: np.ndarray | None = None
    among: np.ndarray | None = None  # the rows that have the variable, if some lack it
    log: bool = False  # whether it is of the logarithm of E[y | x]
    added: np.ndarray | None = None  # a number of each row's own

    def at_rows(self, take: Any) -> "Contrast":
        direction, base, added = (
            a if a is None else take(a) for a in (self.direction, self.base, self.added)
        )
        return Contrast(self.label, take(self.x), direction, base, None, self.log, added)

    def beside(self, columns: np.ndarray) -> "Contrast":
        """With more columns, which neither its direction nor its base changes."""
        direction, base = (
            a if a is None else widened_by(a, own)
            for a, own in ((self.direction, 0 * columns), (self.base, columns))
        )
        return self._replace(x=widened_by(self.x, columns), direction=direction, base=base)


class Average(NamedTuple):
    """A contrast at the rows of one group, or at a single point."""

    contrast: Contrast
    mass: np.ndarray  # each row's share
    rows: np.ndarray | slice  # which of the sample's they are


class Averaging(NamedTuple):
    """How contrasts are averaged."""

    weights: np.ndarray
    groups: list[np.ndarray] | None  # the rows of each
    at_mean: bool  # whether the regressors are averaged, and not the predictions
    sampled: bool | None  # whether the regressors' sampling counts; None if it does for a free link

    def averages(self, contrast: Contrast) -> Iterator[Average]:
        weights = self.weights * (1 if contrast.among is None else contrast.among)
        groups: list[Any] = [slice(None)] if self.groups is None else self.groups
        for rows in groups:
            if len(contrast.x) == 1:
                yield Average(contrast, np.ones(1), rows)
                continue
            if not (total := weights[rows].sum()):
                raise DataError(
                    f"A group has no row with the values that {contrast.label!r} needs. Merge "
                    "groups, or leave the variable out."
                )
            own, mass = contrast.at_rows(lambda a, rows=rows: a[rows]), weights[rows] / total
            if self.at_mean and contrast.added is None:
                own, mass = own.at_rows(partial(np.dot, mass[None])), np.ones(1)
            yield Average(own, mass, rows)


def _require_finite(rows: np.ndarray, contrast: Contrast) -> np.ndarray:
    if (bad := ~np.isfinite(rows)).any():
        cause = "positive, so it has no logarithm. Use method='dydx' or 'dyex'"
        cause = cause if contrast.log else "finite. Ask for values nearer to those of the data"
        raise DataError(f"In {bad.mean():.1%} of the rows the prediction is not {cause}.")
    return rows


def _linearized(response: Response, average: Average, count: int | None) -> Linearized:
    """`count` rows are evaluated, if given, so that groups of every size share one program."""
    (contrast, mass, _), size = average, len(average.mass)
    if count:
        contrast, mass = contrast.at_rows(partial(pad, length=count, mode="edge")), pad(mass, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = response.linearize(contrast.x, contrast.direction, mass, contrast.log)
        if contrast.base is not None:
            found = found.less(response.linearize(contrast.base, None, mass, contrast.log))
    rows = found.rows + (0 if contrast.added is None else contrast.added)
    return found._replace(rows=rows[:size])


def _statistic(response: Response, average: Average, how: Averaging) -> Statistic:
    (contrast, mass, where), count = average, len(how.weights)
    is_mean = len(mass) > 1
    padded = count if is_mean and is_widened(how.weights) else None
    rows, gradient, direct, departure = _linearized(response, average, padded)
    value = float(mass @ _require_finite(rows, contrast))
    sampled = direct is not None if how.sampled is None else how.sampled
    if is_mean and (sampled or contrast.added is not None):
        # The link's noise is in `direct`, and would count again in the rows' spread and in the
        # gradient. That hardly shows in one mean, but may double the variance between groups.
        wider = [response.oversmoothed(factor) for factor in _OVERSMOOTHING if how.groups]
        smooth = [_linearized(own, average, padded) for own in wider if own]
        if smooth and all(np.isfinite(own.rows).all() for own in smooth):
            rows, gradient = smooth[0].rows, smooth[1].gradient
        direct = np.zeros(count) if direct is None else direct
        direct[where] += mass * (rows - mass @ rows)
    return Statistic(value, gradient, direct, departure)


def _values(response: Response, stack: list[Contrast], how: Averaging) -> np.ndarray:
    """Without variances. All the slopes take one pass, and so do all the predictions."""
    averages = [average for contrast in stack for average in how.averages(contrast)]
    values, passes = np.zeros(len(averages)), defaultdict(list)
    for place, (contrast, mass, _) in enumerate(averages):
        values[place] = 0 if contrast.added is None else mass @ contrast.added
        kind = contrast.direction is not None, len(mass) > 1, contrast.log
        for sign, x in ((1, contrast.x), (-1, contrast.base)):
            if x is not None:
                passes[kind].append((np.full(len(x), place), sign * mass, x, contrast.direction))
    for (moving, averaged, log), parts in passes.items():
        places, masses, points, directions = zip(*parts, strict=True)
        direction = np.vstack(directions) if moving else None
        with np.errstate(divide="ignore", invalid="ignore"):
            rows = response.evaluate(np.vstack(points), direction, averaged, log)
            values += np.bincount(np.hstack(places), np.hstack(masses) * rows, len(values))
    return values


def _in_stacks(contrasts: Iterable[Contrast]) -> Iterator[list[Contrast]]:
    stack: list[Contrast] = []
    for contrast in contrasts:
        if (len(stack) + 1) * len(contrast.x) > _MOST_STACKED and stack:
            yield stack
            stack = []
        stack.append(contrast)
    yield from [stack] * bool(stack)


def average_values(response: Response, contrasts: Iterable[Contrast], how: Averaging) -> np.ndarray:
    """Of each contrast in each group."""
    return np.hstack([[], *(_values(response, stack, how) for stack in _in_stacks(contrasts))])


def joint_averages(
    response: Response,
    contrasts: Iterable[Contrast],
    how: Averaging,
    inference: Inference,
    count: int,
) -> JointEstimates:
    """The same with their covariance. After a bootstrap, each draw averages over its own rows."""

    def statistics(some: Iterable[Contrast]) -> Iterator[Statistic]:
        return (_statistic(response, a, how) for contrast in some for a in how.averages(contrast))

    if inference.resamples is None:
        return joint_estimates(statistics(contrasts), inference, count)

    def drawn(stack: list[Contrast], params: np.ndarray, factors: np.ndarray) -> np.ndarray:
        weights = how.weights * (1 if how.sampled is False else np.maximum(factors, 1e-9))
        return _values(response.redrawn(params, factors), stack, how._replace(weights=weights))

    values, draws = [], []
    for stack in _in_stacks(contrasts):
        values += [statistic.value for statistic in statistics(stack)]
        draws.append(np.array([*inference.on_each_draw(partial(drawn, stack))]))
    return JointEstimates.of_draws(np.array(values), np.hstack(draws) - values)
