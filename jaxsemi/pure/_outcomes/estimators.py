"""The whole fits of ordered, censored and duration outcomes, on arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._arrays import is_traced
from jaxsemi._errors import DataError, require_choice, require_count, require_flag
from jaxsemi._runtime import in_full
from jaxsemi._solve.driver import Status
from jaxsemi.objectives._arguments import in_callers_precision
from jaxsemi.pure._arguments import Rows, on_device, require_shapes, whole_fit
from jaxsemi.pure._fit import Doubts, Fit, failed, fit_of, with_fixed
from jaxsemi.pure._identification import (
    FEWEST_ROWS,
    is_poor_pivot,
    lacks_continuous,
    separating_limits,
)
from jaxsemi.pure._intervals.estimators import regression_fit
from jaxsemi.pure._intervals.fit import IntervalSolver
from jaxsemi.pure._intervals.model import LatentModel, Shift
from jaxsemi.pure._outcomes.laws import CENSORED, DURATION, ORDERED, Law, family
from jaxsemi.pure._outcomes.limited import LimitedOutcome
from jaxsemi.pure._outcomes.ordered import MOST_LEVELS, Levels


def _law(method: str, laws: dict[str, Law]) -> Law | None:
    require_choice("method", method, ("spline", *laws))
    return laws.get(method)


def _solver(law: Law | None, rows: Rows, count: int) -> IntervalSolver:
    return IntervalSolver(LatentModel(Shift(None, count), family(law, len(rows.y))), rows.sampling)


def _ordered(law: Law | None, count: int, rows: Rows) -> Fit:
    y, sampling, slopes = rows.present(rows.y), rows.sampling, rows.x.shape[1]
    codes = y.astype(int).clip(0, count - 1)
    levels = Levels(codes, count, rows.present_white(), sampling)
    found, shown = levels.fit(_solver(law, rows, slopes + count - 3), 0), slice(slopes + count - 1)
    covariance, doubts = found.influence.covariance(sampling), None
    if not law:
        scale = found.normalized.scale(found.values, covariance)
        statistic = scale.statistics(found.values, covariance)[0]
        doubts = Doubts(weak_normalization=is_poor_pivot(rows.distinct()[0], statistic))
    reached = {"params": found.values[shown], "value": found.intervals.objective}
    fit = fit_of(
        found.intervals.solution._replace(**reached), covariance[shown, shown], None, doubts
    )
    fit = failed(fit if law else with_fixed(fit, 0), levels.separating().any(), Status.SEPARATED)
    lacking = (jnp.bincount(codes, length=count) == 0).any()
    lacking |= (law is None) & lacks_continuous(rows.distinct(), sampling.size)
    return failed(failed(fit, lacking, Status.NOT_IDENTIFIED), (codes != y).any(), Status.BAD_INPUT)


@in_callers_precision
def ordered(
    x: ArrayLike,
    y: ArrayLike,
    levels: int | None = None,
    *,
    weights: ArrayLike | None = None,
    method: str = "spline",
) -> Fit:
    """P(y <= j) = F(cut j - x @ b), by maximum likelihood.

    `params` is b and then the cuts. Under a spline, b's first is +1 or -1. The other arguments
    are those of `probit`.

    Args:
        y: Levels coded from zero. Some row must have each.
        levels: How many there are. It may be left out unless `y` is traced.
        method: "spline" if F is unknown, "probit" or "logit".
    """
    y = on_device(y)
    if levels is None:
        if is_traced(y):
            raise DataError("Under jit, vmap or grad, give the number of levels as levels=.")
        levels = max(int(np.nan_to_num(np.asarray(y, float), posinf=0).max(initial=0)) + 1, 2)
    require_count("levels", levels, 2)
    if levels > MOST_LEVELS:
        raise DataError(
            f"y has {levels:,} levels; the limit is {MOST_LEVELS}. Code them from zero."
        )
    return whole_fit((_ordered, _law(method, ORDERED), int(levels)), False, x, y, weights)


def _limited(law: Law | None, truncated: bool, log: bool, rows: Rows, *limits: Array) -> Fit:
    sampling, x, y = rows.sampling, rows.present(rows.x), rows.present(rows.y)
    floor, ceiling = (rows.present(in_full(limit)) for limit in limits)
    outcome = LimitedOutcome.of(y, floor, ceiling, truncated, log)
    fitted = outcome if law else outcome.rounded(sampling)
    fit = regression_fit(fitted.fit(x, _solver(law, rows, x.shape[1])), sampling)
    separated = separating_limits(*fitted.brackets(x)[:2], rows.present_white(), True).any()
    exact = ((outcome.lower == outcome.upper) & (sampling.weights > 0)).sum()
    few = exact < (x.shape[1] + 2 if law else FEWEST_ROWS)
    fit = failed(failed(fit, separated, Status.SEPARATED), few, Status.NOT_IDENTIFIED)
    within = (floor <= y) & (y <= ceiling) & (floor < ceiling) & ((y > 0) | (not log))
    return failed(fit, ~within.all(), Status.BAD_INPUT)


@in_callers_precision
def censored(
    x: ArrayLike,
    y: ArrayLike,
    *,
    lower: ArrayLike | None = 0.0,
    upper: ArrayLike | None = None,
    truncated: bool = False,
    weights: ArrayLike | None = None,
    method: str = "spline",
) -> Fit:
    """y = b0 + x @ b + error, held within limits, by maximum likelihood.

    `params` is b0, then b, and for a parametric law the error's scale. The other arguments are
    those of `probit`.

    Args:
        lower: A number, one for each row, or None.
        upper: Likewise.
        truncated: Whether rows beyond the limits were left out of the sample.
        method: "spline" if the error's law is unknown, "normal" or "logistic".
    """
    require_flag("truncated", truncated)
    values: Any = on_device(y)
    limits = {}
    for name, given, none in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        limit = on_device(none if given is None else given)
        # In the outcome's precision, or a value at the limit would not equal it.
        limit = limit.astype(jnp.result_type(values, 1.0))
        limits[name] = limit if limit.ndim else jnp.full(values.shape, limit)
    require_shapes({"x": on_device(x)}, {"y": values, **limits})
    model = _limited, _law(method, CENSORED), bool(truncated), False
    return whole_fit(model, False, x, values, weights, None, *limits.values())


@in_callers_precision
def duration(
    x: ArrayLike,
    y: ArrayLike,
    *,
    event: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    method: str = "spline",
) -> Fit:
    """log y = b0 + x @ b + error, by maximum likelihood. `params` is as in `censored`.

    Args:
        event: 1 where a spell ended, and 0 where it was cut short. By default all ended.
        method: "spline" if the error's law is unknown, "weibull", "log_normal" or "log_logistic".
    """
    spells, ended = on_device(y), on_device(event)
    require_shapes({"x": on_device(x)}, {"y": spells, "event": ended})
    ended = jnp.ones(spells.shape) if ended is None else ended
    ceiling = jnp.where(ended == 1, np.inf, jnp.where(ended == 0, spells, np.nan))
    model = _limited, _law(method, DURATION), False, True
    return whole_fit(
        model, False, x, spells, weights, None, jnp.full(spells.shape, -np.inf), ceiling
    )
