"""The whole fit of intervals, on arrays."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._errors import require_choice
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import in_full
from jaxsemi._solve.driver import Status
from jaxsemi.objectives._arguments import in_callers_precision
from jaxsemi.pure._arguments import Rows, on_device, require_shapes, whole_fit
from jaxsemi.pure._fit import Fit, failed, fit_of
from jaxsemi.pure._identification import FEWEST_ROWS, separating_limits
from jaxsemi.pure._intervals.fit import IntervalFit, IntervalSolver
from jaxsemi.pure._intervals.likelihood import Brackets
from jaxsemi.pure._intervals.model import LatentModel, LocationScale, Shift, Spline
from jaxsemi.pure._intervals.smoothness import knot_count


def regression_fit(found: IntervalFit, sampling: Sampling) -> Fit:
    """With the intercept, the slopes, and any scale."""
    model = found.problem.model
    shown = slice(1 + model.shift.count + len(model.error.names))
    solution = found.solution._replace(params=found.values[shown], value=found.objective)
    return fit_of(solution, found.influence.of(shown).covariance(sampling))


def _intervals(method: str, rows: Rows, lower: Array, upper: Array) -> Fit:
    (length, count), sampling = rows.x.shape, rows.sampling
    lower, upper = (rows.present(in_full(end)) for end in (lower, upper))
    error = Spline(knot_count(length)) if method == "spline" else LocationScale(method)
    solver = IntervalSolver(LatentModel(Shift(None, count), error), sampling)
    found = solver.fit(Brackets(lower, upper, rows.x), jnp.zeros(count))
    fit = regression_fit(found, sampling)
    counted = [jnp.where(sampling.weights > 0, end, jnp.inf) for end in (lower, upper)]
    separated = separating_limits(counted[0], counted[1], rows.white, True).any()
    few = (method == "spline") & (sampling.size < FEWEST_ROWS)
    fit = failed(failed(fit, separated, Status.SEPARATED), few, Status.NOT_IDENTIFIED)
    return failed(fit, (lower > upper).any(), Status.BAD_INPUT)


@in_callers_precision
def valuation_intervals(
    x: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    method: str = "spline",
) -> Fit:
    """lower < b0 + x @ b + error <= upper, by maximum likelihood (Stewart, 1983).

    `params` is b0, then b, and for a parametric law the error's scale. A spline's derivatives hold
    its knots and its penalty fixed. The other arguments are those of `probit`.

    Args:
        lower: Shape (n,). An open end is infinite, so a yes to a bid is (bid, inf). A row needs one
            finite limit, and equal limits give the number exactly.
        upper: Likewise.
        method: The error's law: "spline" if it is unknown, "probit", "logit" or "extreme_value".
    """
    require_choice("method", method, ("spline", "probit", "logit", "extreme_value"))
    arrays: list[Any] = [on_device(values) for values in (x, lower, upper)]
    x, low, high = arrays
    require_shapes({"x": arrays[0]}, {"lower": low, "upper": high})
    # A point of each interval, which is NaN if either limit is.
    point = jnp.where(jnp.isinf(high) | jnp.isnan(low), low, high)
    point = jnp.where(jnp.isfinite(low) & jnp.isfinite(high), (low + high) / 2, point)
    return whole_fit((_intervals, method), False, x, point, weights, None, low, high)
