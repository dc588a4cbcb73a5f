"""The distribution of W = g(x) - error, from how acceptance varies with U = g(x) - bid.

Each estimator of the moments is a set of masses on a grid of U, against which r' is
summed. The acceptance curve on the same grid gives the quantiles.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxsemi._data.sample import Sample
from jaxsemi._estimators.threshold.bids import Density
from jaxsemi._estimators.threshold.coefficients import Coefficients, shift_and_slopes
from jaxsemi._inference.resampling import Refit
from jaxsemi._inference.sandwich import sandwich
from jaxsemi._smoothing.binned import NODES, Grid, robust_spread
from jaxsemi.objectives._threshold import Shift

_DESIGN_ROWS = 4096


class Curve(NamedTuple):
    values: np.ndarray
    smoother: np.ndarray  # from binned sums to `values`
    binning: sparse.csr_array
    mass: np.ndarray

    def leverage(self, weights: np.ndarray) -> np.ndarray:
        return np.minimum(weights * (self.binning @ np.diag(self.smoother)), 0.5)


def fit_curve(
    grid: Grid, u: np.ndarray, y: np.ndarray, weights: np.ndarray, bandwidth: float
) -> Curve:
    """Local-linear, with the leading bias removed by extrapolating from two bandwidths."""
    binning = grid.binning(u)
    mass = weights @ binning
    widths = grid.widened(bandwidth, mass)
    smoother = 2 * grid.local_linear(widths, mass) - grid.local_linear(2**0.5 * widths, mass)
    return Curve(smoother @ ((weights * y) @ binning), smoother, binning, mass)


def choose_grid(u: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[Grid, float]:
    """A grid over all but stray values of U, and a bandwidth to suit the curve's rise."""
    spread, middle = robust_spread(u), np.median(u)
    low, high = np.partition(u, [1, len(u) - 2])[[1, -2]]
    grid = Grid.spanning(max(low, middle - 10 * spread), min(high, middle + 10 * spread))
    pilot = fit_curve(grid, u, y, weights, spread * len(u) ** -0.2)
    variance = np.maximum(pilot.values * (1 - pilot.values), 0)
    rise = np.sqrt(np.pi) * grid.widths @ variance  # a normal error's standard deviation
    return grid, float(min(rise, 1.5 * spread) * max(4 * pilot.mass @ variance, 10) ** -0.2)


def _spacings(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Half the distance between each row's neighbours, shared among ties by weight."""
    values, tied = np.unique(u[weights > 0], return_inverse=True)
    padded = np.concatenate([values[:1], values, values[-1:]])
    each = (padded[2:] - padded[:-2]) / 2 / np.bincount(tied, weights[weights > 0])
    spacings = np.zeros(len(u))
    spacings[weights > 0] = each[tied] * weights[weights > 0]
    return spacings


@dataclass(frozen=True)
class Semiparametric:
    method: str
    sample: Sample
    shift: Shift
    coefficients: Coefficients
    density: Density | None
    grid: Grid  # its origin moves with the mean of g
    mean_shift: float
    bandwidth: float
    anchor: float  # from the grid's origin: where the curve passes one half

    def _widths(
        self, g: np.ndarray, u: np.ndarray, weights: np.ndarray, grid: Grid, curve: Curve
    ) -> np.ndarray:
        """The stretch of U that each row stands for: its weight over n times U's density."""
        if self.method == "spacings":
            return _spacings(np.clip(u, grid.low, grid.nodes[-1]), weights)
        if self.method == "design_weighting":
            assert self.density is not None
            density = (
                np.array([weights @ self.density(g - node) for node in grid.nodes]) / weights.sum()
            )
        else:
            density = grid.density(robust_spread(u) * len(u) ** -0.3, curve.mass)
        return weights / weights.sum() / np.maximum(curve.binning @ density, 1e-300)

    def _estimate(
        self, theta: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, Grid, Curve, np.ndarray]:
        sample = self.sample
        g = shift_and_slopes(self.shift, theta, sample.x[:, 1:])[0]
        grid = replace(self.grid, low=self.grid.low + g.mean() - self.mean_shift)
        u = g - sample.x[:, 0]
        curve = fit_curve(grid, u, sample.y, weights, self.bandwidth)
        if self.method == "curve":
            anchor, widths, masses = grid.nodes[-1] - grid.low, weights, grid.widths * curve.values
        else:
            anchor, widths = self.anchor, self._widths(g, u, weights, grid, curve)
            masses = (widths * (sample.y - (u > grid.low + anchor))) @ curve.binning
        intercept = masses.sum() - grid.low - anchor
        params = np.concatenate(
            [[intercept], theta, [grid.low, grid.step, anchor], masses, curve.values]
        )
        return params, grid, curve, widths

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The vector that `Acceptance` and `Moment` read, and its covariance."""
        sample, theta = self.sample, self.coefficients.theta
        params, grid, curve, widths = self._estimate(theta, sample.weights)
        g, slopes = shift_and_slopes(self.shift, theta, sample.x[:, 1:])
        leverage = curve.leverage(sample.weights)
        residuals = (sample.y - curve.binning @ curve.values) / np.sqrt(1 - leverage)
        unexplained = residuals
        if self.method == "design_weighting":  # the known density does not adapt to the draw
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
        meat = sandwich(sparse.hstack(sources, format="csr"), sample.clusters)
        count = len(theta)
        if self.method == "design_weighting":
            meat[count + NODES : -1, count + NODES : -1] -= self._explained_by_covariates(
                g, grid, curve
            )

        # An error in theta moves each row's U, and so slides the curve along its own slope.
        near = grid.kernel(grid.widened(self.bandwidth, curve.mass))
        centered = curve.binning.T @ ((slopes - slopes.mean(axis=0)) * sample.weights[:, None])
        slide = (
            -np.gradient(curve.values, grid.step)[:, None]
            * (near @ centered)
            / (near @ curve.mass)[:, None]
        )
        curve_rows = np.hstack([slide, curve.smoother, np.zeros((NODES, NODES + 1))])
        mass_rows = grid.widths[:, None] * curve_rows
        if self.method != "curve":
            mass_rows[:, count:-1] = np.eye(NODES, 2 * NODES, NODES)
        theta_rows, grid_rows = np.eye(count, len(meat)), np.zeros((3, len(meat)))
        grid_rows[0, :count] = slopes.mean(axis=0)
        intercept_row = mass_rows.sum(axis=0) - grid_rows[0]
        if own_intercept:
            params[0], intercept_row = own_intercept[0], np.eye(1, len(meat), len(meat) - 1)
        jacobian = np.vstack([intercept_row, theta_rows, grid_rows, mass_rows, curve_rows])
        return params, jacobian @ meat @ jacobian.T

    def _explained_by_covariates(self, g: np.ndarray, grid: Grid, curve: Curve) -> np.ndarray:
        """The variance removed by averaging the design density over the sample's own covariates."""
        assert self.density is not None
        rows = slice(None, None, 1 + len(g) // _DESIGN_ROWS)
        weights = self.sample.weights[rows]
        densities = np.array([self.density(g - node)[rows] for node in grid.nodes])
        excess = grid.widths * (np.clip(curve.values, 0, 1) - (grid.nodes > grid.low + self.anchor))
        means = densities * weights * (excess / np.maximum(densities @ weights, 1e-300))[:, None]
        return means @ means.T * len(weights) / len(g)

    def resampler(self) -> tuple[Refit, int]:
        refit_theta, cells = self.coefficients.refits.resampler()

        def refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            thetas, ok = refit_theta(counts)
            thetas = np.where(ok[:, None], thetas, self.coefficients.theta)
            weights = counts * self.sample.weights
            params = np.array(
                [self._estimate(*pair)[0] for pair in zip(thetas, weights, strict=True)]
            )
            if self.coefficients.intercept:
                for draw in np.flatnonzero(ok):
                    params[draw, 0] = self.coefficients.refits.solve(weights[draw])[0][0]
            return params, ok

        return refit, cells


def _left_out_error(grid: Grid, u: np.ndarray, sample: Sample, bandwidth: float) -> float:
    curve = fit_curve(grid, u, sample.y, sample.weights, bandwidth)
    return (
        sample.weights
        @ ((sample.y - curve.binning @ curve.values) / (1 - curve.leverage(sample.weights))) ** 2
    )


def prepare(
    method: str,
    sample: Sample,
    shift: Shift,
    coefficients: Coefficients,
    density: Density | None,
    bandwidth: float | str,
) -> tuple[Semiparametric, np.ndarray]:
    """The estimator, with its grid and bandwidth chosen, and each row's U."""
    g = shift_and_slopes(shift, coefficients.theta, sample.x[:, 1:])[0]
    u = g - sample.x[:, 0]
    grid, rule = choose_grid(u, sample.y, sample.weights)
    width = rule if isinstance(bandwidth, str) else bandwidth
    if bandwidth == "cv":
        width = min(
            rule * np.geomspace(1 / 3, 3, 9), key=lambda h: _left_out_error(grid, u, sample, h)
        )
    anchor = grid.widths @ (fit_curve(grid, u, sample.y, sample.weights, width).values < 0.5)
    return Semiparametric(
        method, sample, shift, coefficients, density, grid, g.mean(), width, anchor
    ), u
