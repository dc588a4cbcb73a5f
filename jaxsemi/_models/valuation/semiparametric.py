"""The distribution of W = g(x) - error, from how acceptance varies with U = g(x) - bid.

Each estimator of the moments is a set of masses on a grid of U, against which r' is
summed. The acceptance curve on the same grid gives the quantiles.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxsemi._data.sample import Sample
from jaxsemi._inference.algebra import distinct
from jaxsemi._inference.estimate import Influence, Refits
from jaxsemi._inference.parts import summed
from jaxsemi._inference.resampling import Resampler
from jaxsemi._models.valuation.coefficients import LeastSquares, ShiftEstimate, shift_and_slopes
from jaxsemi._models.valuation.density import Density, fit_behind
from jaxsemi._models.valuation.threshold import CurveParams, Shift
from jaxsemi._smoothing.binned import NODES, Grid
from jaxsemi._vectors import pack

_DESIGN_ROWS = 4096


class Curve(NamedTuple):
    values: np.ndarray
    smoother: np.ndarray  # from binned sums to `values`
    binning: sparse.csr_array
    mass: np.ndarray

    def leverage(self, sample: Sample) -> np.ndarray:
        return np.minimum(
            sample.sampling.per_copy(sample.weights) * (self.binning @ np.diag(self.smoother)), 0.5
        )


def fit_curve(
    grid: Grid, u: np.ndarray, y: np.ndarray, weights: np.ndarray, bandwidth: float
) -> Curve:
    """Local-linear, with the leading bias removed by extrapolating from two bandwidths."""
    binning = grid.binning(u)
    mass = weights @ binning
    widths = grid.widened(bandwidth, mass)
    smoother = 2 * grid.local_linear(widths, mass) - grid.local_linear(2**0.5 * widths, mass)
    return Curve(smoother @ ((weights * y) @ binning), smoother, binning, mass)


def choose_grid(u: np.ndarray, sample: Sample) -> tuple[Grid, float]:
    """A grid over all but stray values of U, and a bandwidth to suit the curve's rise."""
    counts = sample.counts
    spread, middle = counts.spread(u), counts.quantile(u, 0.5)
    low, high = counts.ranked(u, np.array([1, counts.written_out - 2]))
    # The curve is flat beyond the grid. For a row right on its end, rounding would pick the slope.
    low, high = low + 1e-10 * spread, high - 1e-10 * spread
    grid = Grid.spanning(max(low, middle - 10 * spread), min(high, middle + 10 * spread))
    pilot = fit_curve(grid, u, sample.y, sample.weights, spread * sample.sampling.size**-0.2)
    variance = np.maximum(pilot.values * (1 - pilot.values), 0)
    rise = np.sqrt(np.pi) * grid.widths @ variance  # a normal error's standard deviation
    return grid, float(min(rise, 1.5 * spread) * max(4 * pilot.mass @ variance, 10) ** -0.2)


def _spacings(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Half the distance between each row's neighbours, shared among ties by weight."""
    values, tied = distinct(u[weights > 0])
    padded = np.concatenate([values[:1], values, values[-1:]])
    each = (padded[2:] - padded[:-2]) / 2 / np.bincount(tied, weights[weights > 0])
    spacings = np.zeros(len(u))
    spacings[weights > 0] = each[tied] * weights[weights > 0]
    return spacings


@dataclass(frozen=True)
class Semiparametric(Refits):
    method: str
    sample: Sample
    shift: Shift
    coefficients: ShiftEstimate
    density: Density | None
    grid: Grid  # its origin moves with the mean of g
    mean_shift: float
    bandwidth: float
    anchor: float  # from the grid's origin: its end for "curve", else where the curve is a half

    def _widths(
        self, g: np.ndarray, u: np.ndarray, weights: np.ndarray, grid: Grid, curve: Curve
    ) -> np.ndarray:
        """The stretch of U that each row stands for: its weight over n times U's density."""
        if self.method == "spacings":
            return _spacings(np.clip(u, grid.low, grid.nodes[-1]), weights)
        if self.method == "design_weighting":
            source = fit_behind(self.density)
            given_x = self.density if source is None else source.under(weights)
            assert given_x is not None
            density = np.array([weights @ given_x(g - node) for node in grid.nodes]) / weights.sum()
        else:
            density = grid.density(
                self.sample.counts.spread(u) * self.sample.sampling.size**-0.3, curve.mass
            )
        return weights / weights.sum() / np.maximum(curve.binning @ density, 1e-300)

    def _estimate(
        self, theta: np.ndarray, weights: np.ndarray
    ) -> tuple[CurveParams, Grid, Curve, np.ndarray]:
        sample = self.sample
        g = shift_and_slopes(self.shift, theta, sample.x[:, 1:])[0]
        grid = replace(self.grid, low=self.grid.low + sample.counts.mean(g) - self.mean_shift)
        u = g - sample.x[:, 0]
        curve = fit_curve(grid, u, sample.y, weights, self.bandwidth)
        if self.method == "curve":
            anchor, widths, masses = grid.nodes[-1] - grid.low, weights, grid.widths * curve.values
        else:
            anchor, widths = self.anchor, self._widths(g, u, weights, grid, curve)
            masses = (widths * (sample.y - (u > grid.low + anchor))) @ curve.binning
        intercept = masses.sum() - grid.low - anchor
        params = CurveParams(intercept, theta, grid.low, grid.step, anchor, masses, curve.values)
        return params, grid, curve, widths

    def estimate(self) -> tuple[CurveParams, Influence]:
        sample, theta = self.sample, self.coefficients.theta
        params, grid, curve, widths = self._estimate(theta, sample.weights)
        g, slopes = shift_and_slopes(self.shift, theta, sample.x[:, 1:])
        leverage = curve.leverage(sample)
        residuals = (sample.y - curve.binning @ curve.values) / np.sqrt(1 - leverage)
        unexplained = residuals
        if self.method == "design_weighting":  # the bids' density does not adapt to U's
            unexplained = sample.y - (g - sample.x[:, 0] > grid.low + self.anchor)
        own_intercept = self.coefficients.intercept
        sources = [
            sparse.csr_array(self.coefficients.influence),
            curve.binning * (sample.weights * residuals)[:, None],
            curve.binning * (widths * unexplained)[:, None]
            if self.method != "curve"
            else sparse.csr_array((len(g), NODES)),
            sparse.csr_array(own_intercept[1][:, None] if own_intercept else (len(g), 1)),
        ]
        # Each of these matrices picks one source's columns out of all of them.
        sizes = np.cumsum([source.shape[1] for source in sources])
        of_theta, of_curve, of_masses, of_intercept = np.split(np.eye(sizes[-1]), sizes[:-1])
        known: Any = 0.0
        if self.method == "design_weighting":
            known = -of_masses.T @ self._explained_by_covariates(g, grid, curve) @ of_masses

        # An error in theta moves each row's U, and so slides the curve along its own slope.
        near = grid.kernel(grid.widened(self.bandwidth, curve.mass))
        mean_slopes = sample.counts.mean(slopes)
        centered = curve.binning.T @ ((slopes - mean_slopes) * sample.weights[:, None])
        slide = -np.gradient(curve.values, grid.step) / (near @ curve.mass)
        sliding, low = slide[:, None] * (near @ centered) @ of_theta, mean_slopes @ of_theta
        moving = sliding + curve.smoother @ of_curve
        masses = grid.widths[:, None] * (moving if self.method == "curve" else sliding)
        masses = masses if self.method == "curve" else masses + of_masses
        intercept = of_intercept[0] if own_intercept else masses.sum(axis=0) - low
        jacobian = CurveParams(intercept, of_theta.T, low, 0 * low, 0 * low, masses.T, moving.T)
        params = params._replace(intercept=own_intercept[0]) if own_intercept else params
        influence = Influence(sparse.hstack(sources, format="csr"), pack(jacobian).T, known)
        if (source := fit_behind(self.density)) is not None:
            # The density's error moves the masses just as the rows' own terms do.
            noise = source.noise(curve.binning * (widths * unexplained)[:, None])
            influence = summed(influence, noise.through(influence.jacobian @ of_masses.T))
        return params, influence

    def _explained_by_covariates(self, g: np.ndarray, grid: Grid, curve: Curve) -> np.ndarray:
        """The variance removed by averaging the design density over the sample's own covariates."""
        assert self.density is not None
        counts = self.sample.counts
        rows = counts.rows_at(slice(None, None, 1 + counts.written_out // _DESIGN_ROWS))
        weights = (self.sample.weights / counts.each)[rows]
        densities = np.array([self.density(g - node)[rows] for node in grid.nodes])
        excess = grid.widths * (np.clip(curve.values, 0, 1) - (grid.nodes > grid.low + self.anchor))
        means = densities * weights * (excess / np.maximum(densities @ weights, 1e-300))[:, None]
        return means @ means.T * len(weights) / counts.written_out

    def resampler(self) -> Resampler:
        inner = self.coefficients.refits.resampler()

        def params_under(theta: np.ndarray, ok: bool, factors: np.ndarray) -> np.ndarray:
            weights, refits = factors * self.sample.weights, self.coefficients.refits
            params = self._estimate(theta if ok else self.coefficients.theta, weights)[0]
            if ok and isinstance(refits, LeastSquares):
                params = params._replace(intercept=refits.solve(weights).params[0])
            return pack(params)

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            thetas, ok = inner.refit(multipliers)
            return np.array([*map(params_under, thetas, ok, multipliers)]), ok

        return Resampler(refit, inner.cells)


def _left_out_error(grid: Grid, u: np.ndarray, sample: Sample, bandwidth: float) -> float:
    curve = fit_curve(grid, u, sample.y, sample.weights, bandwidth)
    return (
        sample.weights
        @ ((sample.y - curve.binning @ curve.values) / (1 - curve.leverage(sample))) ** 2
    )


def prepare(
    method: str,
    sample: Sample,
    shift: Shift,
    coefficients: ShiftEstimate,
    density: Density | None,
    bandwidth: float | str,
) -> tuple[Semiparametric, np.ndarray]:
    """The estimator, with its grid and bandwidth chosen, and each row's U."""
    g = shift_and_slopes(shift, coefficients.theta, sample.x[:, 1:])[0]
    u = g - sample.x[:, 0]
    grid, rule = choose_grid(u, sample)
    width = rule if isinstance(bandwidth, str) else bandwidth
    if bandwidth == "cv":
        width = min(
            rule * np.geomspace(1 / 3, 3, 9), key=lambda h: _left_out_error(grid, u, sample, h)
        )
    anchor = grid.nodes[-1] - grid.low
    if method != "curve":
        anchor = grid.widths @ (fit_curve(grid, u, sample.y, sample.weights, width).values < 0.5)
    return Semiparametric(
        method, sample, shift, coefficients, density, grid, sample.counts.mean(g), width, anchor
    ), u
