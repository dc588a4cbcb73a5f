"""Moments from answers that are weighted by the inverse of the density of U = g(x) - bid.

They are mu_3, mu_4 and mu_5 of Lewbel, Linton and McFadden (2001): by the design's density, by an
estimated one, and by spacings.
"""

from typing import Any

import numpy as np
from scipy import sparse

from jaxsemi._data.sample import Sample
from jaxsemi._inference.algebra import distinct
from jaxsemi._models.valuation.density import fit_behind
from jaxsemi._models.valuation.semiparametric import (
    Placed,
    Semiparametric,
    SmoothedCurve,
    fit_curve,
)
from jaxsemi._smoothing.binned import Grid

_DESIGN_ROWS = 4096


class DensityWeighting(Semiparametric):
    """By a kernel estimate of the density. The anchor is where the curve is a half."""

    @staticmethod
    def _anchor(grid: Grid, u: np.ndarray, sample: Sample, bandwidth: float) -> float:
        return grid.widths @ (fit_curve(grid, u, sample.y, sample.weights, bandwidth).values < 0.5)

    def _density(self, at: Placed) -> np.ndarray:
        bandwidth = self.sample.counts.spread(at.u) * self.sample.sampling.size**-0.3
        return at.grid.density(bandwidth, at.curve.mass)

    def _widths(self, at: Placed) -> np.ndarray:
        """The stretch of U that each row stands for: its weight over n times U's density."""
        density = np.maximum(at.curve.binning @ self._density(at), 1e-300)
        return at.weights / at.weights.sum() / density

    def _excess(self, at: Placed) -> np.ndarray:
        return self.sample.y - (at.u > at.grid.low + self.anchor)

    def _masses(self, at: Placed) -> np.ndarray:
        return (self._widths(at) * self._excess(at)) @ at.curve.binning

    def _own_noise(self, at: Placed, residuals: np.ndarray) -> tuple[sparse.csr_array, Any]:
        return at.curve.binning * (self._widths(at) * residuals)[:, None], 0.0

    def _mass_errors(self, at: Placed, sliding: Any, moving: Any, own: Any) -> np.ndarray:
        return at.grid.widths[:, None] * sliding + own


class Spacings(DensityWeighting):
    def _widths(self, at: Placed) -> np.ndarray:
        """Half the distance between each row's neighbours, shared among ties by weight."""
        present, spacings = at.weights > 0, np.zeros(len(at.u))
        values, tied = distinct(np.clip(at.u, at.grid.low, at.grid.nodes[-1])[present])
        padded = np.concatenate([values[:1], values, values[-1:]])
        each = (padded[2:] - padded[:-2]) / 2 / np.bincount(tied, at.weights[present])
        spacings[present] = each[tied] * at.weights[present]
        return spacings


class DesignWeighting(DensityWeighting):
    """By the bids' density given x, averaged over the sampled covariates."""

    def _density(self, at: Placed) -> np.ndarray:
        source = fit_behind(self.density)
        given_x = self.density if source is None else source.under(at.weights)
        assert given_x is not None
        sums = [at.weights @ given_x(at.g - node) for node in at.grid.nodes]
        return np.array(sums) / at.weights.sum()

    def _own_noise(self, at: Placed, residuals: np.ndarray) -> tuple[sparse.csr_array, Any]:
        """The bids' density does not adapt to U's, so all of each excess is noise."""
        noise = super()._own_noise(at, self._excess(at))[0]
        return noise, self._explained_by_covariates(at.g, at.grid, at.curve)

    def _explained_by_covariates(
        self, g: np.ndarray, grid: Grid, curve: SmoothedCurve
    ) -> np.ndarray:
        """The variance removed by averaging the design density over the sample's own covariates."""
        assert self.density is not None
        counts = self.sample.counts
        rows = counts.rows_at(slice(None, None, 1 + counts.written_out // _DESIGN_ROWS))
        weights = (self.sample.weights / counts.each)[rows]
        densities = np.array([self.density(g - node)[rows] for node in grid.nodes])
        excess = grid.widths * (np.clip(curve.values, 0, 1) - (grid.nodes > grid.low + self.anchor))
        means = densities * weights * (excess / np.maximum(densities @ weights, 1e-300))[:, None]
        return means @ means.T * len(weights) / counts.written_out
