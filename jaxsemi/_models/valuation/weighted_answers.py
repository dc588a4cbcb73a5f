"""Moments as averages of answers that are weighted by the inverse of the bid's density h.

The mean given x of r(kappa) + r'(bid) (y - 1{bid < kappa}) / h(bid | x) is E[r(W) | x]. It is mu_1
of Lewbel, Linton and McFadden (2001).
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._inference.joint import Statistic
from jaxsemi._models.valuation.density import DensityFit
from jaxsemi._models.valuation.threshold import Clip, InMoney, values_and_slopes
from jaxsemi._runtime import fetch, put_rows

_SLOPE_RIDGE = 0.5  # rows' worth, which keeps a local line level where they do not show its slope


class WeightedAnswers(NamedTuple):
    """For each row, a number whose mean given x is the moment."""

    sample: Sample
    values: np.ndarray
    excess: np.ndarray  # the part of each that the density divides
    positive: np.ndarray  # the rows that are not zeros
    estimated: DensityFit | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        positive: np.ndarray,
        r: InMoney,
        limits: Clip,
        weighting: tuple[Any, np.ndarray, DensityFit | None],
    ) -> "WeightedAnswers":
        (center, density, estimated), bids, count = weighting, sample.x[:, 0], len(sample.y)
        points = np.column_stack([np.where(positive, center, limits.bottom), bids]).clip(*limits)
        rows = put_rows(points, "edge"), put_rows(sample.x[:, 1:], "edge")
        values, slopes = fetch(values_and_slopes(r, *rows))
        counted = positive & (points[:, 1] == bids)
        excess = counted * slopes[:count, 1] * (sample.y - (bids < center)) / density
        return cls(sample, values[:count, 0] + excess, excess, positive, estimated)

    def average(self, mass: np.ndarray, away: np.ndarray) -> Statistic:
        """The height at zero of a weighted regression on any columns of `away`."""
        terms = np.column_stack([np.ones(len(mass)), away])
        ridge = np.diag(np.arange(terms.shape[1]) > 0) * _SLOPE_RIDGE
        smoother = np.linalg.solve((terms.T * mass) @ terms + ridge, terms.T * mass)
        shares, residuals = smoother[0], self.values - terms @ (smoother @ self.values)
        if away.size:  # a local line's residuals are too small, by each row's leverage
            leverage = self.sample.sampling.per_copy(np.einsum("ij,ji->i", terms, smoother))
            residuals /= 1 - np.minimum(leverage, 0.5)
        influence = shares * residuals
        if self.estimated is not None:
            noise = self.estimated.noise((shares * self.excess)[self.positive, None])
            influence[self.positive] += noise.by_row()[:, 0]
        return Statistic(shares @ self.values, np.zeros(0), influence)
