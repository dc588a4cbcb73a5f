"""Standard errors of a single-index fit."""

from typing import NamedTuple

import numpy as np

from jaxsemi._errors import DataError, NoEstimateError
from jaxsemi._estimators.common import warn_of_rounding
from jaxsemi._estimators.single_index import core
from jaxsemi._estimators.single_index.task import Placed, Point
from jaxsemi._inference.sandwich import invert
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


def linearize(placed: Placed, coords: np.ndarray, bandwidth: float) -> Linearization:
    task, tangents = placed.task, placed.task.index.tangents(coords)
    smoother = placed.smoother(bandwidth)
    *rows, scale = core.linearize(smoother, placed.problem, coords, np.asarray(bandwidth), tangents)
    index, fit, slopes = (fetch_rows(a, len(task.y)) for a in rows)
    curvature = task.weights * task.trim * task.criterion.curvature(fit, placed.floor)
    bread = total((slopes.T * curvature) @ slopes)
    return Linearization(index, fit, float(scale), tangents, slopes, curvature, bread)


def influence(placed: Placed, point: Point, at: Linearization, vcov: str) -> np.ndarray:
    """Each row's effect on the coordinates along the tangents."""
    task, inverse = placed.task, invert(at.bread)
    if inverse is None:
        raise NoEstimateError(
            "The coefficients are not identified: the fitted link is flat in some direction of "
            "the regressors. Remove regressors that trimming has left constant, or trim less."
        )
    pull = at.slopes @ inverse
    # Dividing by one minus the leverage gives the effect of deleting the row (HC3).
    leverage = np.minimum(at.curvature * np.einsum("ij,ij->i", pull, at.slopes), 0.9)
    if vcov == "hessian":
        method = placed.method(point.bandwidth)._replace(optimizer=None)
        hessian = core.hessian(method, placed.problem, point.coords, point.bandwidth, at.tangents)
        inverse = invert(np.asarray(hessian) * total(task.weights.sum()))
        if inverse is None:
            raise DataError(
                "The Hessian is not positive definite at the solution, so vcov='hessian' has no "
                "answer. Use the default vcov."
            )
        pull = at.slopes @ inverse
    pull *= (at.curvature * (task.y - at.fit) / (1 - leverage))[:, None]
    return pull


def check_single_precision(placed: Placed, at: Linearization) -> None:
    """Warn if one float64 step would move the float32 solution noticeably."""
    scores = at.slopes * (at.curvature * (placed.task.y - at.fit))[:, None]
    gradient, inverse = total(scores.sum(axis=0)), invert(total(scores.T @ scores))
    if inverse is not None:
        warn_of_rounding(float(np.sqrt(gradient @ inverse @ gradient)))
