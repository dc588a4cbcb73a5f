"""The result of an estimator that finds the error's distribution by isotonic regression."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import isotonic_regression

from jaxsemi._inference.algebra import distinct
from jaxsemi._inference.response import Linearized
from jaxsemi._models.single_index.link import KernelLink
from jaxsemi._models.single_index.result import LinkModel
from jaxsemi._report.result import Storable


@dataclass(frozen=True, eq=False, repr=False)
class ErrorDistribution(Storable):
    """A distribution function in the units of the index, known only over the index's range."""

    _points: np.ndarray
    _shares: np.ndarray
    _limits: tuple[float, float] = (0.0, 1.0)

    @classmethod
    def fit(cls, index: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "ErrorDistribution":
        """Straight lines between the centres of the isotonic fit's steps."""
        values, tied = distinct(index)
        mass = np.bincount(tied, weights)
        found = isotonic_regression(np.bincount(tied, weights * y) / mass, weights=mass)
        starts = found.blocks[:-1]
        points, shares = np.add.reduceat(mass * values, starts) / found.weights, found.x[starts]
        # A run of zeros or ones says most about where it ends.
        if shares[0] == 0:
            points[0] = np.median(values[: found.blocks[1]][-10:])
        if shares[-1] == 1:
            points[-1] = np.median(values[starts[-1] :][:10])
        # It does not prove that the outcome is certain, so it is given half a row that disagrees.
        low, high = np.where(shares[[0, -1]] == (0, 1), 0.5 / (found.weights[[0, -1]] + 1), 0)
        return cls(points, shares, (min(low, shares.mean()), max(1 - high, shares.mean())))

    def cdf(self, x: Any) -> Any:
        return np.clip(np.interp(x, self._points, self._shares), *self._limits)

    def ppf(self, q: Any) -> Any:
        """Quantiles; those beyond the fitted range are infinite."""
        return np.interp(q, self._shares, self._points, left=-np.inf, right=np.inf)


@dataclass(frozen=True, kw_only=True)
class MonotoneLink(KernelLink):
    """Predicts by the error's distribution. Its slopes and errors are the kernel link's.

    A rare category moves the index to where few rows lie. The kernel link leans on its logit
    there, so a category's average effect is the average change in the predictions.
    """

    error: ErrorDistribution
    isotonic_changes: bool = False  # not under a normal error, or if stored before format 6

    def at(self, targets: np.ndarray) -> np.ndarray:
        self._warn_outside(targets, flat=True)
        return self.error.cdf(targets)

    def redrawn(self, values: np.ndarray, factors: np.ndarray) -> Self:
        drawn = super().redrawn(values, factors)
        if not self.isotonic_changes:
            return drawn
        rows = drawn.fitted_index, drawn.sample.y, drawn.sample.weights
        return replace(drawn, error=ErrorDistribution.fit(*rows))

    def evaluate(
        self, x: np.ndarray, direction: np.ndarray | None, averaged: bool, log: bool = False
    ) -> np.ndarray:
        if self.isotonic_changes and direction is None and averaged and not log:
            return np.asarray(self.error.cdf(self.index(x)))
        return super().evaluate(x, direction, averaged, log)

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray, log: bool = False
    ) -> Linearized:
        found = super().linearize(x, direction, mass, log)
        if self.isotonic_changes and direction is None and len(x) > 1 and not log:
            rows = self.evaluate(x, None, True)
            return found._replace(rows=rows, departure=float(mass @ (rows - found.rows)))
        return found


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IterativeResult(LinkModel):
    """The result of `wang_zhou`.

    Attributes:
        stopped: How the iteration ended: at a fixed point, in a cycle, or at the limit of steps.
    """

    stopped: str
    _response: MonotoneLink

    @property
    def error(self) -> ErrorDistribution:
        """The error's distribution, with `cdf` and `ppf`."""
        return self._response.error
