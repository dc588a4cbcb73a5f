"""Each row's influence on a single-index fit."""

from typing import NamedTuple

import numpy as np

from jaxsemi._errors import DataError, NoEstimateError
from jaxsemi._inference.algebra import invert
from jaxsemi._models.options import warn_of_rounding
from jaxsemi._models.single_index import programs
from jaxsemi._models.single_index.problem import PlacedProblem, Point
from jaxsemi._runtime import fetch_rows, total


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
    problem, tangents = placed.problem, placed.problem.index.tangents(coords)
    smoother = placed.smoother(bandwidth)
    *rows, scale = programs.linearize(
        smoother, placed.rows, coords, np.asarray(bandwidth), tangents
    )
    index, fit, slopes = (fetch_rows(a, len(problem.y)) for a in rows)
    curvature = problem.weights * problem.trim * problem.curvature(fit, placed.floor)
    bread = total((slopes.T * curvature) @ slopes)
    return Linearization(index, fit, float(scale), tangents, slopes, curvature, bread)


def row_influence(placed: PlacedProblem, point: Point, at: Linearization, vcov: str) -> np.ndarray:
    """Each row's effect on the coordinates along the tangents."""
    problem, inverse = placed.problem, invert(at.bread)
    if inverse is None:
        raise NoEstimateError(
            "The coefficients are not identified: the fitted link is flat in some direction of "
            "the regressors. Remove regressors that trimming has left constant, or trim less."
        )
    slopes = problem.sampling.deletion_influence(at.slopes, at.curvature, inverse)
    if vcov == "hessian":
        criterion = placed.criterion(point.bandwidth)._replace(optimizer=None)
        hessian = programs.hessian(
            criterion, placed.rows, point.coords, point.bandwidth, at.tangents
        )
        inverse = invert(np.asarray(hessian) * total(problem.weights.sum()))
        if inverse is None:
            raise DataError(
                "The Hessian is not positive definite at the solution, so vcov='hessian' has no "
                "answer. Use the default vcov."
            )
    return slopes @ inverse * (at.curvature * (problem.y - at.fit))[:, None]


def check_single_precision(placed: PlacedProblem, at: Linearization) -> None:
    """Warn if one float64 step would move the float32 solution noticeably."""
    scores = at.slopes * (at.curvature * (placed.problem.y - at.fit))[:, None]
    gradient = total(scores.sum(axis=0))
    inverse = invert(placed.problem.sampling.covariance(scores))
    if inverse is not None:
        warn_of_rounding(float(np.sqrt(gradient @ inverse @ gradient)))
