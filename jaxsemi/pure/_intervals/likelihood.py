"""The sum of w log P(lower < W <= upper | x): its rows, and what is known of their errors."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsemi._arrays import Values, namespace
from jaxsemi.pure._intervals.model import LatentModel, LawCoordinates, shift_and_slopes
from jaxsemi.pure._likelihood import Likelihood

_NUDGE = 0.01  # of the knots' least gap, for a difference


class Brackets(NamedTuple):
    """Each row's limits on the model's scale, and its covariates."""

    lower: Any
    upper: Any
    covariates: Any
    widths: Any = None  # if g's parameters move the upper limit, it is upper + widths @ theta
    window: Any = None  # a pair of limits, if rows outside them could not have been sampled

    def upper_at(self, theta: Any) -> Any:
        return self.upper if self.widths is None else self.upper + self.widths @ theta


class ErrorAxis(NamedTuple):
    """The axis of W - g + tilt @ theta, along which a change in theta leaves the law in place."""

    tilt: Any
    knots: Any  # a parametric law has one, its origin


@dataclass(frozen=True)
class IntervalProblem(Likelihood):
    """Its rows are `Brackets`, and its axis is an `ErrorAxis`."""

    model: LatentModel

    @property
    def theta(self) -> np.ndarray:
        return LawCoordinates.of(self.model.shift, self.coords).theta

    def errors(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' limits on the error's axis."""
        g = shift_and_slopes(self.model.shift, theta, self.rows.covariates)[0]
        g = g - self.axis.tilt @ theta
        return self.rows.lower - g, self.rows.upper_at(theta) - g

    def score_noise(self, scores: Values, variance: Values) -> Values:
        """N: what the law's own `variance` adds to the outer product of a linear g's `scores`.

        With a true information I, that product is I + N. The slopes' variance is (I + N) / I^2,
        which exceeds the product's inverse by about 2 N / I^2.
        """
        xp, count = namespace(scores), len(self.theta)
        step = _NUDGE * xp.diff(self.axis.knots).min()
        moved = replace(self, axis=self.axis._replace(knots=self.axis.knots + step))
        changes = ((own - scores[rows])[:, count:] for rows, own, _ in moved.block_scores())
        noise = xp.hstack([xp.einsum("ij,ij->i", c @ variance[count:, count:], c) for c in changes])
        noise = noise * self.weights
        x = self.rows.covariates - noise @ self.rows.covariates / noise.sum()
        return xp.pad((x.T * noise) @ x / step**2, (0, len(variance) - count))
