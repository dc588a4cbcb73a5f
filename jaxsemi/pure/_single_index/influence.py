"""Each row's influence on a single-index fit."""

from typing import NamedTuple

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, NoEstimateError
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.ratios import Scale, centered, size_influence
from jaxsemi._models.options import warn_of_rounding
from jaxsemi._runtime import each_host, full_precision, single_precision, total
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
    problem, (index, fit, slopes, scale) = placed.problem, fits
    curvature = problem.weights * problem.trim * problem.curvature(fit, placed.floor)
    bread = total((slopes.T * curvature) @ slopes)
    return Linearization(index, fit, scale, tangents, slopes, curvature, bread)


def _beyond_any_link(problem: IndexProblem, at: Linearization, rule: float) -> np.ndarray:
    """The slopes, less what a change of the link could imitate.

    The guide holds the link in place where rows are sparse. That steadies the estimate, but it
    is no knowledge, and the errors must not count it.
    """
    shape = at.fit * (1 - at.fit) if problem.kind == GUIDED_BY_LOGIT else np.ones(len(at.fit))
    knots = at.standardized / rule
    return at.slopes - spline_fit(knots, at.slopes, at.curvature, shape, problem.sampling.size)


def row_influence(
    placed: PlacedProblem, point: Point, at: Linearization, vcov: str, rule: float
) -> np.ndarray:
    """Each row's effect on the coordinates along the tangents."""
    problem, slopes, curvature = placed.problem, at.slopes, at.curvature
    inverse = invert(at.bread)
    if inverse is not None and problem.guided and vcov != "hessian":
        slopes = _beyond_any_link(problem, at, rule)
        inverse = invert(total((slopes.T * curvature) @ slopes))
    if inverse is None:
        raise NoEstimateError(
            "The coefficients are not identified: the fitted link is flat in some direction of "
            "the regressors. Remove regressors that trimming has left constant, or trim less."
        )
    slopes = problem.sampling.deletion_influence(slopes, curvature, inverse)
    if problem.trims_outer_sum:
        # Trimmed rows that stay in the kernel sums move the estimate through the link.
        curvature = problem.weights * problem.curvature(at.fit, placed.floor)
        slopes, flat = slopes * problem.trim[:, None], np.ones(len(slopes))
        slopes -= spline_fit(at.standardized / rule, slopes, curvature, flat, problem.sampling.size)
    if vcov == "hessian":
        criterion = placed.criterion(point.bandwidth)._replace(optimizer=None)
        where = placed.wide(point.coords), point.bandwidth, placed.wide(at.tangents)
        hessian = programs.hessian(criterion, placed.rows, *where)
        inverse = invert(np.asarray(hessian) * total(problem.weights.sum()))
        if inverse is None:
            raise DataError(
                "The Hessian is not positive definite at the solution, so vcov='hessian' has no "
                "answer. Use the default vcov."
            )
    return slopes @ inverse * (curvature * (problem.y - at.fit))[:, None]


def check_single_precision(placed: PlacedProblem, at: Linearization) -> None:
    """Warn if one float64 step would move the float32 solution noticeably."""
    scores = at.slopes * (at.curvature * (placed.problem.y - at.fit))[:, None]
    gradient = total(scores.sum(axis=0))
    inverse = invert(placed.problem.sampling.covariance(scores))
    if inverse is not None:
        warn_of_rounding(float(np.sqrt(gradient @ inverse @ gradient)))


class Searched(NamedTuple):
    placed: PlacedProblem  # as finally trimmed and weighted
    rule: float  # the automatic bandwidth
    point: Point
    at: Linearization | None = None  # if the search has it already
    skipped: bool = False  # whether some starts were not tried


def fit_and_influence(solved: Searched, vcov: str) -> tuple[Linearization, np.ndarray]:
    """The fit to first order and each row's influence, in float64 whatever the solver used."""
    (placed, rule, point, known, _), rounded = solved, single_precision()
    with full_precision():
        placed = PlacedProblem(placed.problem) if rounded else placed
        # At a narrow bandwidth the link's slope is mostly noise, and errors come out too small.
        smooth = point.bandwidth if vcov == "hessian" else max(point.bandwidth, rule)
        at = known or linearize(placed, point.coords, smooth)
        if rounded:
            same = smooth == point.bandwidth
            own = at if same else linearize(placed, point.coords, point.bandwidth)
            check_single_precision(placed, own)
        return at, row_influence(placed, point, at, vcov, rule)


def index_scale(
    problem: IndexProblem,
    at: Linearization,
    sample: Sample,
    params: np.ndarray,
    influence: Influence,
    binary: bool,
) -> Scale:
    information = mass = problem.weights * problem.trim
    if binary:  # rows whose outcome is all but certain say little about the index
        low, high = each_host(problem.y.min()).min(), each_host(problem.y.max()).max()
        information = information * np.maximum((at.fit - low) * (high - at.fit), 1e-6)
    size = size_influence(mass, centered(at.fit, mass), problem.y, at.fit)
    covariance = influence.beside(size).covariance(sample.sampling)
    return Scale.of_index(centered(sample.x, information), params, information, covariance)
