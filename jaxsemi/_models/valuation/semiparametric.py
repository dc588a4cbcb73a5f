"""The distribution of W = g(x) - error, from how acceptance varies with U = g(x) - bid.

By Lewbel, Linton and McFadden (2001), E[r(W) | x] = r(g - a) + the integral over u of
r'(g - u) (P(yes | U = u) - 1{u > a}), for any anchor a.

Each estimator of the moments is a set of masses on a grid of U, against which r' is
summed. The acceptance curve on the same grid gives the quantiles.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from jaxsemi._data.sample import Sample
from jaxsemi._inference.estimate import Influence, Refits
from jaxsemi._inference.parts import summed
from jaxsemi._inference.resampling import Resampler
from jaxsemi._models.valuation.coefficients import LeastSquares, ShiftEstimate
from jaxsemi._models.valuation.density import Density, fit_behind
from jaxsemi._models.valuation.threshold import CurveParams
from jaxsemi._smoothing.binned import NODES, Grid
from jaxsemi._vectors import pack
from jaxsemi.pure._intervals.model import Shift, shift_and_slopes


class SmoothedCurve(NamedTuple):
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
) -> SmoothedCurve:
    """Local-linear, with the leading bias removed by extrapolating from two bandwidths."""
    binning = grid.binning(u)
    mass = weights @ binning
    widths = grid.widened(bandwidth, mass)
    smoother = 2 * grid.local_linear(widths, mass) - grid.local_linear(2**0.5 * widths, mass)
    return SmoothedCurve(smoother @ ((weights * y) @ binning), smoother, binning, mass)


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


class Placed(NamedTuple):
    """The rows on the grid of U, under some weights."""

    g: np.ndarray
    u: np.ndarray
    weights: np.ndarray
    grid: Grid
    curve: SmoothedCurve


@dataclass(frozen=True)
class Semiparametric(Refits):
    """Its masses are the acceptance curve's own, anchored at the grid's end."""

    sample: Sample
    shift: Shift
    coefficients: ShiftEstimate
    density: Density | None
    grid: Grid  # its origin moves with the mean of g
    mean_shift: float
    bandwidth: float
    anchor: float  # from the grid's origin

    @classmethod
    def of(
        cls,
        sample: Sample,
        shift: Shift,
        coefficients: ShiftEstimate,
        density: Density | None,
        bandwidth: float | str,
    ) -> tuple[Self, np.ndarray]:
        """The estimator, with its grid and bandwidth chosen, and each row's U."""
        g = shift_and_slopes(shift, coefficients.theta, sample.x[:, 1:])[0]
        u = g - sample.x[:, 0]
        grid, rule = choose_grid(u, sample)
        width = rule if isinstance(bandwidth, str) else bandwidth
        if bandwidth == "cv":
            tried = rule * np.geomspace(1 / 3, 3, 9)
            width = min(tried, key=lambda h: _left_out_error(grid, u, sample, h))
        tuning = sample.counts.mean(g), width, cls._anchor(grid, u, sample, width)
        return cls(sample, shift, coefficients, density, grid, *tuning), u

    @staticmethod
    def _anchor(grid: Grid, u: np.ndarray, sample: Sample, bandwidth: float) -> float:
        return grid.nodes[-1] - grid.low

    def _masses(self, at: Placed) -> np.ndarray:
        return at.grid.widths * at.curve.values

    def _own_noise(self, at: Placed, residuals: np.ndarray) -> tuple[sparse.csr_array, Any]:
        """Each row's on the masses, other than through the curve; and any variance to take off."""
        return sparse.csr_array((len(residuals), NODES)), 0.0

    def _mass_errors(self, at: Placed, sliding: Any, moving: Any, own: Any) -> np.ndarray:
        """From those of the curve, by an error in g and in all, and from their `own`."""
        return at.grid.widths[:, None] * moving

    def _estimate(self, theta: np.ndarray, weights: np.ndarray) -> tuple[CurveParams, Placed]:
        sample = self.sample
        g = shift_and_slopes(self.shift, theta, sample.x[:, 1:])[0]
        grid = replace(self.grid, low=self.grid.low + sample.counts.mean(g) - self.mean_shift)
        u = g - sample.x[:, 0]
        curve = fit_curve(grid, u, sample.y, weights, self.bandwidth)
        at = Placed(g, u, weights, grid, curve)
        masses, where = self._masses(at), (grid.low, grid.step, self.anchor)
        intercept = masses.sum() - grid.low - self.anchor
        return CurveParams(intercept, theta, *where, masses, curve.values), at

    def estimate(self) -> tuple[CurveParams, Influence]:
        sample, theta = self.sample, self.coefficients.theta
        params, at = self._estimate(theta, sample.weights)
        grid, curve = at.grid, at.curve
        slopes = shift_and_slopes(self.shift, theta, sample.x[:, 1:])[1]
        leverage = curve.leverage(sample)
        residuals = (sample.y - curve.binning @ curve.values) / np.sqrt(1 - leverage)
        own_noise, explained = self._own_noise(at, residuals)
        own_intercept = self.coefficients.intercept
        sources = [
            sparse.csr_array(self.coefficients.influence),
            curve.binning * (sample.weights * residuals)[:, None],
            own_noise,
            sparse.csr_array(own_intercept[1][:, None] if own_intercept else (len(at.g), 1)),
        ]
        # Each of these matrices picks one source's columns out of all of them.
        sizes = np.cumsum([source.shape[1] for source in sources])
        of_theta, of_curve, of_masses, of_intercept = np.split(np.eye(sizes[-1]), sizes[:-1])
        known = -of_masses.T @ explained @ of_masses if np.ndim(explained) else 0.0

        # An error in theta moves each row's U, and so slides the curve along its own slope.
        near = grid.kernel(grid.widened(self.bandwidth, curve.mass))
        mean_slopes = sample.counts.mean(slopes)
        centered = curve.binning.T @ ((slopes - mean_slopes) * sample.weights[:, None])
        slide = -np.gradient(curve.values, grid.step) / (near @ curve.mass)
        sliding, low = slide[:, None] * (near @ centered) @ of_theta, mean_slopes @ of_theta
        moving = sliding + curve.smoother @ of_curve
        masses = self._mass_errors(at, sliding, moving, of_masses)
        intercept = of_intercept[0] if own_intercept else masses.sum(axis=0) - low
        jacobian = CurveParams(intercept, of_theta.T, low, 0 * low, 0 * low, masses.T, moving.T)
        params = params._replace(intercept=own_intercept[0]) if own_intercept else params
        influence = Influence(sparse.hstack(sources, format="csr"), pack(jacobian).T, known)
        if (source := fit_behind(self.density)) is not None:
            # The density's error moves the masses just as the rows' own terms do.
            noise = source.noise(own_noise)
            influence = summed(influence, noise.through(influence.jacobian @ of_masses.T))
        return params, influence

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
