"""The whole fits with a second index, on arrays. Each runs its formula function's steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._arrays import Values, is_traced
from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import block_diagonal
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.ratios import Scale
from jaxsemi._smoothing.surface import MOST_NODES, nodes_for, smallest_bandwidth
from jaxsemi._solve.driver import Solution, Status
from jaxsemi.objectives._arguments import in_callers_precision
from jaxsemi.pure._arguments import (
    Rows,
    by_outcome,
    is_known_binary,
    on_device,
    require_shapes,
    whole_fit,
)
from jaxsemi.pure._estimators import single_index
from jaxsemi.pure._fit import Doubts, Fit, failed, fit_of, with_fixed
from jaxsemi.pure._identification import (
    FEWEST_ROWS,
    UNUSABLE_BELOW,
    WEAK_F,
    are_weak,
    beyond_span,
    is_poor_pivot,
    lacks_continuous,
)
from jaxsemi.pure._least_squares import Regression
from jaxsemi.pure._second_index.control_function import fit_control_function
from jaxsemi.pure._second_index.double_index import double_index_fit
from jaxsemi.pure._second_index.fit import TwoIndexFit, TwoIndexModel, bandwidth_rule
from jaxsemi.pure._second_index.selection import fit_second_step
from jaxsemi.pure._single_index.fit import is_narrow
from jaxsemi.pure._whitening import Design


def _nodes(rows: int, bandwidth: Any) -> int:
    """Enough for the rule's bandwidth and the user's; if that is traced, for half the rule's."""
    least = float(bandwidth_rule(rows, False, 0.0))
    if is_traced(bandwidth):
        return nodes_for(least / 2)
    return nodes_for(
        least if bandwidth is None or isinstance(bandwidth, str) else min(least, np.min(bandwidth))
    )


def _of_first_index(
    surface: TwoIndexFit, rows: Rows, values: Values, influence: Influence, scale: Scale,
    weak: Any, second: tuple[Values, Values],
) -> Fit:  # fmt: skip
    problem, point, distinct = surface.problem, surface.point, rows.distinct()
    params, covariance = values[: len(distinct)], influence.covariance(rows.sampling)
    covariance = covariance[: len(params), : len(params)]
    statistic = scale.statistics(params, covariance)[0]
    doubts = Doubts(
        weak_normalization=is_poor_pivot(distinct[0], statistic) & (len(distinct) > 1),
        narrow_bandwidth=is_narrow(point.bandwidth, surface.rule),
        weak_second=weak,
    )
    solution = point.solution._replace(params=params, value=surface.objective)
    fit = with_fixed(fit_of(solution, covariance, point.bandwidth, doubts, second), 0)
    fit = failed(fit, rows.is_separated(), Status.SEPARATED) if problem.binary else fit
    fit = failed(fit, lacks_continuous(distinct, rows.sampling.size), Status.NOT_IDENTIFIED)
    least = smallest_bandwidth(problem.smoother(point.bandwidth).nodes)
    return failed(fit, point.bandwidth < least, Status.BAD_INPUT)


def _control_function(
    endogenous: int, binary: bool | None, nodes: int, rows: Rows, z: Array, bandwidth: Any = "auto"
) -> Fit:
    exogenous = jnp.hstack([z, jnp.delete(rows.x, endogenous, axis=1)])
    both = rows.with_regressors(jnp.column_stack([rows.x[:, endogenous], exogenous]))
    design = Design.of(rows.with_regressors(exogenous).white, [])
    first = Regression.of(both.x[:, 1:], both.x[:, 0], rows.sampling, design)
    excluded, simple = np.arange(exogenous.shape[1]) < z.shape[1], rows.sampling.is_simple
    weak = jnp.minimum(*(first.f_statistic(excluded, kind) for kind in (False, simple))) < WEAK_F

    def fit(binary: bool) -> Fit:
        model = TwoIndexModel(binary=binary, bandwidth=bandwidth, nodes=nodes)
        whites = [rows.white, both.white]
        surface, _, values, influence, scale = fit_control_function(
            model, rows.x, rows.y, whites, first, 0
        )
        second = first.params, first.influence(simple).covariance(rows.sampling)
        return _of_first_index(surface, rows, values, influence, scale, weak, second)

    found = by_outcome(fit, binary, rows)
    return both.checked(failed(found, both.distinct()[0] < UNUSABLE_BELOW, Status.NOT_IDENTIFIED))


def _double_index(
    binary: bool | None, nodes: int, rows: Rows, z: Array, bandwidth: Any = "auto"
) -> Fit:
    other, count, sampling = rows.with_regressors(z), rows.x.shape[1], rows.sampling
    whites, first, second = [rows.white, other.white], slice(count), slice(count, None)

    def fit(binary: bool) -> Fit:
        model = TwoIndexModel(binary=binary, bandwidth=bandwidth, nodes=nodes)
        surface = model.fit(whites, rows.y, sampling)
        basis = block_diagonal(*(white.transform for white in whites))
        _, values, influence, weak = double_index_fit(surface, basis, [count, z.shape[1]], [0, 0])
        scale = surface.scale(0, rows.x, values[first], influence.of(first))
        own = values[second], influence.of(second).covariance(sampling)
        return _of_first_index(surface, rows, values, influence, scale, weak, own)

    hopeless = lacks_continuous(other.distinct(), sampling.size)
    for own, others in ((rows.x, other.x), (other.x, rows.x)):
        hopeless |= ~beyond_span(own[:, :1], others, sampling.weights)[0]
    return other.checked(failed(by_outcome(fit, binary, rows), hopeless, Status.NOT_IDENTIFIED))


def _selection(rows: Rows, x: Array, y: Array, bandwidth: Any = "auto") -> Fit:
    first, index = single_index(True, True, rows)
    seen = Rows.of(x, y, rows.sampling.weights * rows.y, False, rows.sampling.weighted)
    found = fit_second_step(
        index.params, index.influence, slice(None), rows.x, seen.y, seen.white, seen.sampling,
        bandwidth,
    )  # fmt: skip
    assert index.scale is not None
    excluded, own = beyond_span(rows.x, seen.x, seen.sampling.weights), slice(x.shape[1])
    width, statistics = (
        found.second.bandwidth,
        index.scale.statistics(first.params, first.covariance),
    )
    doubts = first.doubts._replace(
        narrow_bandwidth=is_narrow(width, found.rule), weak_second=are_weak(statistics, excluded)
    )
    solution = Solution(found.values[own], found.objective, None, first.steps, first.status)
    covariance = found.influence.of(own).covariance(rows.sampling)
    fit = fit_of(solution, covariance, width, doubts, (first.params, first.covariance))
    hopeless = ~excluded.any() | (seen.sampling.size < FEWEST_ROWS)
    hopeless |= first.status == Status.NOT_IDENTIFIED
    fit = failed(fit, hopeless, Status.NOT_IDENTIFIED)
    return seen.checked(failed(fit, width < smallest_bandwidth(MOST_NODES), Status.BAD_INPUT))


@in_callers_precision
def control_function(
    x: ArrayLike,
    y: ArrayLike,
    *,
    endogenous: int,
    instruments: ArrayLike,
    weights: ArrayLike | None = None,
    bandwidth: Any = None,
    binary: bool | None = None,
) -> Fit:
    """E[y | x, v] = g(x @ b, v), where v is a first stage's residual (Blundell and Powell, 2004).

    `params` is b, whose first entry is +1 or -1. `second` is the first stage, on a constant, the
    instruments and the rest of x. The other arguments are those of `sls`.

    Args:
        endogenous: The position in x of the continuous regressor that is endogenous.
        instruments: Shape (n, m).
        bandwidth: In standard deviations of the index and of v, or None for the automatic one. A
            traced one that is far under half of that is bad input.
    """
    regressors, z = on_device(x), on_device(instruments)
    require_shapes({"x": regressors, "instruments": z}, {})
    rows, count = regressors.shape
    if not isinstance(endogenous, int | np.integer) or not -count <= endogenous < count:
        raise DataError(f"endogenous= must be the position of one of the {count} columns of x.")
    binary = is_known_binary(y, weights, binary)
    model = _control_function, int(endogenous), binary, _nodes(rows, bandwidth)
    return whole_fit(model, bool(binary), regressors, y, weights, bandwidth, z)


@in_callers_precision
def double_index(
    x: ArrayLike,
    y: ArrayLike,
    *,
    second: ArrayLike,
    weights: ArrayLike | None = None,
    bandwidth: Any = None,
    binary: bool | None = None,
) -> Fit:
    """E[y | x, z] = g(x @ b, z @ c) with g unknown (Ichimura and Lee, 1991).

    The argument `second` is z, shape (n, m), and the fit's `second` is c. The first column of x
    and that of z have fixed coefficients, and neither may be in the other index. All else is as
    for `control_function`.
    """
    regressors, z = on_device(x), on_device(second)
    require_shapes({"x": regressors, "second": z}, {})
    binary = is_known_binary(y, weights, binary)
    model = _double_index, binary, _nodes(len(z), bandwidth)
    return whole_fit(model, bool(binary), regressors, y, weights, bandwidth, z)


@in_callers_precision
def selection(
    x: ArrayLike,
    y: ArrayLike,
    *,
    z: ArrayLike,
    selected: ArrayLike,
    weights: ArrayLike | None = None,
    bandwidth: Any = None,
) -> Fit:
    """E[y | x, z, selected] = x @ b + c(z @ a) with c unknown (Powell, 1987).

    `params` is b, and `second` is a, from `klein_spady(z, selected)`. In a row that is not
    selected, x and y may hold anything.

    Args:
        z: The regressors of selection, shape (n, m). One at least must be excluded from x.
        selected: Zeros and ones, shape (n,).
        bandwidth: Of c, in standard deviations of z @ a, or None for the automatic one.
    """
    regressors, outcome, others, marks = map(on_device, (x, y, z, selected))
    require_shapes({"x": regressors, "z": others}, {"y": outcome, "selected": marks})
    return whole_fit((_selection,), True, others, marks, weights, bandwidth, regressors, outcome)
