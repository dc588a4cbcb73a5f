"""The whole fits on arrays. Each runs the steps that its formula function runs."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._solve.driver import Status
from jaxsemi.objectives._arguments import in_callers_precision
from jaxsemi.pure._arguments import Rows, by_outcome, is_known_binary, whole_fit
from jaxsemi.pure._fit import Doubts, Fit, failed, fit_of, with_fixed
from jaxsemi.pure._identification import is_poor_pivot, lacks_continuous
from jaxsemi.pure._known_link import fit_known_link
from jaxsemi.pure._score.crossing import crosses_everywhere
from jaxsemi.pure._score.problem import FEW_ON_ONE_SIDE, ScoreProblem, discrete_first
from jaxsemi.pure._score.smooth_fit import DEFAULT_KERNEL, fit_smooth
from jaxsemi.pure._single_index.fit import IndexFit, SingleIndexModel, is_narrow
from jaxsemi.pure._single_index.index import linear_index, moment_starts
from jaxsemi.pure._whitening import Design


def _known_link(link: str, rows: Rows) -> Fit:
    design, sampling = Design.of(rows.white, []), rows.sampling
    found = fit_known_link(link, design.z, rows.y, sampling, jnp.zeros(len(design.basis)))
    covariance = found.influence(design.basis, not sampling.weighted).covariance(sampling)
    fit = fit_of(found.solution._replace(params=design.basis @ found.solution.params), covariance)
    return failed(fit, rows.is_separated(), Status.SEPARATED)


def single_index(
    likelihood: bool, binary: bool, rows: Rows, bandwidth: Any = "auto"
) -> tuple[Fit, IndexFit]:
    (x, y, sampling, white, _), distinct = rows, rows.distinct()
    model = SingleIndexModel(likelihood=likelihood, binary=binary, bandwidth=bandwidth)
    starts = moment_starts(white, y, sampling.weights)
    found = model.fit(linear_index(white, 0), x, y, sampling, white, starts)
    assert found.scale is not None
    covariance = found.influence.covariance(sampling)
    statistic = found.scale.statistics(found.params, covariance)[0]
    doubts = Doubts(
        weak_index=found.is_noise,
        weak_normalization=is_poor_pivot(distinct[0], statistic) & (len(distinct) > 1),
        narrow_bandwidth=is_narrow(found.point.bandwidth, found.rule),
    )
    solution = found.point.solution._replace(params=found.params, value=found.objective)
    width = found.bandwidth if isinstance(bandwidth, str) else bandwidth
    fit = with_fixed(fit_of(solution, covariance, width, doubts), 0)
    fit = failed(fit, rows.is_separated(), Status.SEPARATED) if binary else fit
    return failed(fit, lacks_continuous(distinct, sampling.size), Status.NOT_IDENTIFIED), found


def _single_index(likelihood: bool, binary: bool | None, rows: Rows, *bandwidth: Array) -> Fit:
    return by_outcome(
        lambda kind: single_index(likelihood, kind, rows, *bandwidth)[0], binary, rows
    )


def _smoothed_score(rows: Rows, bandwidth: Any = "auto") -> Fit:
    sampling, distinct = rows.sampling, rows.distinct()
    design, continuous = discrete_first(Design.of(rows.white, []), distinct)
    problem = ScoreProblem(design, rows.y, sampling.weights, sampling, 1, distinct, continuous)
    found = fit_smooth(problem, get_kernel(DEFAULT_KERNEL), bandwidth, max_steps=500)
    coords, in_coords = found.coords, sampling.covariance(found.linearized[0])
    statistic, jacobian = problem.statistics(coords, in_coords)[0], problem.jacobian(coords)
    lopsided = problem.on_smaller_side(coords) < FEW_ON_ONE_SIDE
    doubts = Doubts(
        weak_normalization=is_poor_pivot(distinct[0], statistic) & (len(distinct) > 1),
        separation=rows.is_separated(),
        few_near_threshold=found.near_threshold()[1] | lopsided,
        no_crossing=~crosses_everywhere(found),
    )
    solution = found.solution._replace(params=problem.params(coords))
    width = (
        found.bandwidth / abs(problem.lead @ coords) if isinstance(bandwidth, str) else bandwidth
    )
    fit = with_fixed(fit_of(solution, jacobian @ in_coords @ jacobian.T, width, doubts), 1)
    hopeless = lacks_continuous(distinct, sampling.size) | problem.never_crosses(coords)
    return failed(fit, hopeless, Status.NOT_IDENTIFIED)


@in_callers_precision
def probit(x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None) -> Fit:
    """P(y = 1 | x) = Phi(b0 + x @ b), by maximum likelihood. `params` is b0 and then b.

    The covariance is the inverse Hessian, or with `weights` the sandwich.

    Args:
        x: The regressors, shape (n, k), with no constant.
        y: Zeros and ones, shape (n,).
        weights: Sampling weights, shape (n,). A row of weight zero may hold anything.
    """
    return whole_fit((_known_link, "probit"), True, x, y, weights)


@in_callers_precision
def logit(x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None) -> Fit:
    """P(y = 1 | x) = 1 / (1 + exp(-b0 - x @ b)). All else is as for `probit`."""
    return whole_fit((_known_link, "logit"), True, x, y, weights)


@in_callers_precision
def klein_spady(
    x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None, bandwidth: Any = None
) -> Fit:
    """P(y = 1 | x) = g(x @ b) with g unknown, by likelihood (Klein and Spady, 1993).

    `params` is b, whose first entry is +1 or -1. `bandwidth` is a number in the units of the
    index, or None for the automatic one. The other arguments are those of `probit`.
    """
    return whole_fit((_single_index, True, True), True, x, y, weights, bandwidth)


@in_callers_precision
def sls(
    x: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    bandwidth: Any = None,
    binary: bool | None = None,
) -> Fit:
    """E[y | x] = g(x @ b) with g unknown, by least squares (Ichimura, 1993).

    It is as `klein_spady`, but y may be any numbers. An outcome of zeros and ones has a smoother
    of its own, so a traced y compiles both; `binary` says which, and halves that time.
    """
    binary = is_known_binary(y, weights, binary)
    return whole_fit((_single_index, False, binary), bool(binary), x, y, weights, bandwidth)


@in_callers_precision
def smoothed_score(
    x: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None, bandwidth: Any = None
) -> Fit:
    """y = 1{b0 + x @ b > error}, where the error's median given x is zero (Horowitz, 1992).

    `params` is b0 and then b, whose first entry is +1 or -1. The arguments are those of
    `klein_spady`.
    """
    return whole_fit((_smoothed_score,), True, x, y, weights, bandwidth)
