"""Each row's influence on a single-index fit."""

from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import Values, namespace, when
from jaxsemi._compile import over_rows
from jaxsemi._inference.algebra import inverse_or_nan
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.ratios import Scale, centered, size_influence
from jaxsemi._runtime import each_host, total
from jaxsemi._smoothing.local import GUIDED_BY_LOGIT
from jaxsemi._smoothing.projection import spline_fit
from jaxsemi._solve.driver import Point
from jaxsemi.pure._single_index import programs
from jaxsemi.pure._single_index.problem import IndexProblem, LeftOutFits, PlacedProblem


class Linearization(NamedTuple):
    """The fit to first order, along the directions `tangents`."""

    standardized: np.ndarray  # the index
    fit: np.ndarray
    scale: float
    tangents: np.ndarray
    slopes: np.ndarray
    curvature: np.ndarray  # of each row's loss, weights included
    bread: np.ndarray  # Gauss-Newton


def linearize(placed: PlacedProblem, coords: np.ndarray, bandwidth: float) -> Linearization:
    tangents = placed.problem.index.tangents(coords)
    return weighted(placed, placed.fits(coords, bandwidth, tangents), tangents)


def weighted(placed: PlacedProblem, fits: LeftOutFits, tangents: np.ndarray) -> Linearization:
    index, fit, slopes, scale = fits
    curvatures = _curvatures(placed.problem, placed.floor, fit, slopes)
    return Linearization(index, fit, scale, tangents, slopes, *curvatures)


@over_rows
def _curvatures(problem: IndexProblem, floor: float, fit: Values, slopes: Values) -> Values:
    curvature = problem.weights * problem.trim * problem.curvature(fit, floor)
    return curvature, total((slopes.T * curvature) @ slopes)


def _beyond_any_link(problem: IndexProblem, at: Linearization, rule: float) -> np.ndarray:
    """The slopes, less what a change of the link could imitate.

    The guide holds the link in place where rows are sparse. That steadies the estimate, but it
    is no knowledge, and the errors must not count it.
    """
    shape = (
        at.fit * (1 - at.fit)
        if problem.kind == GUIDED_BY_LOGIT
        else namespace(at.fit).ones_like(at.fit)
    )
    knots = at.standardized / rule
    return at.slopes - spline_fit(knots, at.slopes, at.curvature, shape, problem.sampling.size)


def row_influence(
    placed: PlacedProblem, point: Point, at: Linearization, vcov: str, rule: Values
) -> Values:
    """Each row's effect on the coordinates along the tangents; NaN if the bread has no inverse."""
    bread = _inverse_hessian(placed, point, at) if vcov == "hessian" else None
    return _row_influence(placed.problem, placed.floor, at, bread, rule)


@over_rows
def _row_influence(
    problem: IndexProblem, floor: float, at: Linearization, inverse_hessian: Values, rule: Values
) -> Values:
    xp = namespace(at.fit)

    def beyond_any_link() -> tuple[Values, Values]:
        slopes = _beyond_any_link(problem, at, rule)
        return slopes, inverse_or_nan(total((slopes.T * at.curvature) @ slopes))

    slopes, inverse = at.slopes, inverse_or_nan(at.bread)
    if problem.guided and inverse_hessian is None:
        slopes, inverse = when(~xp.isnan(inverse).any(), beyond_any_link, (slopes, inverse))

    def influence() -> Values:
        curvature = at.curvature
        scores = problem.sampling.deletion_influence(slopes, curvature, inverse)
        if problem.trims_outer_sum:
            # Trimmed rows that stay in the kernel sums move the estimate through the link.
            curvature = problem.weights * problem.curvature(at.fit, floor)
            scores, flat = scores * problem.trim[:, None], np.ones(len(scores))
            scores -= spline_fit(
                at.standardized / rule, scores, curvature, flat, problem.sampling.size
            )
        bread = inverse if inverse_hessian is None else inverse_hessian
        return scores @ bread * (curvature * (problem.y - at.fit))[:, None]

    return when(~xp.isnan(inverse).any(), influence, xp.broadcast_to(np.nan, slopes.shape))


def _inverse_hessian(placed: PlacedProblem, point: Point, at: Linearization) -> np.ndarray:
    criterion = placed.criterion(point.bandwidth)._replace(optimizer=None)
    where = placed.wide(point.coords), point.bandwidth, placed.wide(at.tangents)
    hessian = np.asarray(programs.hessian(criterion, placed.rows, *where))
    return inverse_or_nan(hessian * total(placed.problem.weights.sum()))


@over_rows
def index_scale(
    problem: IndexProblem,
    at: Linearization,
    x: Values,
    params: Values,
    influence: Influence,
    binary: bool,
) -> Scale:
    information = mass = problem.weights * problem.trim
    if binary:  # rows whose outcome is all but certain say little about the index
        low, high = each_host(problem.y.min()).min(), each_host(problem.y.max()).max()
        information = information * namespace(x).maximum((at.fit - low) * (high - at.fit), 1e-6)
    size = size_influence(mass, centered(at.fit, mass), problem.y, at.fit)
    covariance = influence.beside(size).covariance(problem.sampling)
    return Scale.of_index(centered(x, information), params, information, covariance)
