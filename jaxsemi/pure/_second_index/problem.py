"""A regression on two indices, in whitened coordinates, and each row's influence on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.linalg import null_space

from jaxsemi._errors import NoEstimateError
from jaxsemi._inference.algebra import inverse_root, invert
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import column_bucket, fetch, is_widened, pad, put_rows, widen
from jaxsemi._smoothing.surface import SurfaceSmoother, nodes_for, slope_noise
from jaxsemi._solve.driver import Optimizer, Point
from jaxsemi.pure._second_index import programs

_LEAST_VARIANCE = 1e-4  # of a binary outcome; it bounds the pull of an all but certain row


class Linearization(NamedTuple):
    """The fit to first order, along the directions `tangents`."""

    fit: np.ndarray
    rises: np.ndarray  # (2, n): its slope in each index
    tangents: np.ndarray
    slopes: np.ndarray  # along the tangents, less what a change of the surface could imitate
    curvature: np.ndarray  # of each row's loss, weights included
    residuals: np.ndarray
    spurious: np.ndarray  # the part of the bread that is only noise in the surface's slopes
    noise: float  # the variance that the loss is to be divided by, to be a log-likelihood

    @property
    def bread(self) -> np.ndarray:
        return (self.slopes.T * self.curvature) @ self.slopes


@dataclass(frozen=True, kw_only=True)
class TwoIndexProblem:
    z: np.ndarray
    owners: np.ndarray  # as in `Rows`
    searched: int  # how many of the indices are estimated here; a control function's second is not
    y: np.ndarray  # standardised, unless binary
    weights: np.ndarray  # they sum to the effective number of rows
    binary: bool
    sampling: Sampling
    max_steps: int
    optimizer: Optimizer = None

    @cached_property
    def size(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def free(self) -> np.ndarray:
        return self.owners[: self.searched].sum(axis=0) > 0

    @property
    def width(self) -> int:
        return column_bucket(self.z.shape[1], self.y)

    @cached_property
    def rows(self) -> programs.Rows:
        z, owners = put_rows(widen(self.z, self.width)), widen(self.owners, self.width)
        return programs.Rows(z, owners, put_rows(self.y), put_rows(self.weights))

    def smoother(self, bandwidth: float) -> SurfaceSmoother:
        return SurfaceSmoother(self.binary, nodes_for(bandwidth))

    def subsample(self, size: int) -> "TwoIndexProblem":
        rows = self.z, self.y, self.sampling.per_copy(self.weights)
        z, y, weights = (self.sampling.counts.some(values, size) for values in rows)
        sampling = Sampling(weights, Counts(len(y)), len(y))
        return replace(self, z=z, y=y, weights=weights, sampling=sampling)

    def indices(self, coords: np.ndarray) -> np.ndarray:
        return (self.owners * coords) @ self.z.T

    def unit(self, coords: np.ndarray) -> np.ndarray:
        """With each searched index of variance one."""
        lengths = np.linalg.norm(self.owners[: self.searched] * coords, axis=1)
        return coords / np.where(self.free, lengths @ self.owners[: self.searched], 1)

    def tangents(self, coords: np.ndarray) -> np.ndarray:
        """Rows that span the ways in which the searched indices can turn."""
        fixed = np.vstack([self.owners[: self.searched] * coords, np.eye(len(coords))[~self.free]])
        return null_space(fixed).T

    def linearize(self, coords: np.ndarray, bandwidth: float) -> Linearization:
        rows, count, tangents = self.rows, len(self.y), self.tangents(coords)
        used = int(self.free.sum())  # the searched columns come first
        where = widen(coords, self.width), bandwidth, self._searched_columns
        fit, rises, left = fetch(programs.linearize(self.smoother(bandwidth), rows, *where))
        fit, rises, left = fit[:count], rises[:, :count], left[:count, :used]
        turns = tangents.T[:used]
        slopes = (left * (rises.T @ self.owners[:, :used])) @ turns
        variance = np.maximum(fit * (1 - fit), _LEAST_VARIANCE) if self.binary else 1.0
        residuals = self.y - fit
        noise = 1.0 if self.binary else max(self.weights @ residuals**2 / self.size, 1e-12)
        information, same_index = self.weights * variance, self.owners.T @ self.owners
        spreads = (left.T * information) @ left / information.sum() * same_index[:used, :used]
        spurious = slope_noise(bandwidth) * noise * (turns.T @ spreads @ turns)
        return Linearization(
            fit, rises, tangents, slopes, self.weights / variance, residuals, spurious, noise
        )

    @cached_property
    def _searched_columns(self) -> Array:
        """On few rows idle columns cost less than another program would."""
        return self.rows.z if is_widened(self.y) else put_rows(self.z[:, self.free])

    def loss(self, fit: np.ndarray | float) -> float:
        """What `surface_loss` is for these fitted values."""
        if not self.binary:
            return float(self.weights @ (self.y - fit) ** 2 / self.size / 2)
        chance = np.where(self.y == 1, fit, 1 - fit)
        return float(self.weights @ -np.log(np.maximum(chance, 1e-16)) / self.size)

    def target(self, at: Linearization, bandwidth: float, precision: float) -> programs.Target:
        """To search until the coordinates are within `precision` standard errors."""
        # A direction of which the data say nothing can still turn by no more than about one.
        bread = (at.bread + 4 * at.noise * np.eye(len(at.tangents))) / self.size
        metric = at.tangents.T @ inverse_root(bread) @ at.tangents
        metric = widen(pad(metric, self.width), self.width)
        tolerance = precision * np.sqrt(at.noise / self.size)
        return programs.Target(float(bandwidth), metric, tolerance, self.max_steps)

    def solve(self, start: np.ndarray, target: programs.Target) -> Point:
        bandwidth = float(target.bandwidth)
        how = self.smoother(bandwidth), self.optimizer, self.rows, target
        found = fetch(programs.solve(*how, widen(start, self.width)))
        return Point(found._replace(params=self.unit(found.params[: len(start)])), bandwidth)

    def influence(self, at: Linearization) -> tuple[np.ndarray, np.ndarray]:
        """Each row's effect on the coordinates, and the effect on them of the fixed coordinates."""
        inverse = invert(at.bread)
        if inverse is None:
            raise NoEstimateError(
                "The coefficients are not identified: given the two indices, some regressor no "
                "longer varies, or does not move the outcome. Remove regressors, or add one that "
                "is continuous."
            )
        slopes = self.sampling.deletion_influence(at.slopes, at.curvature, inverse)
        # Noise in the slopes passes for information, so take it out of the bread, to first order.
        to_coords = (inverse + inverse @ at.spurious @ inverse) @ at.tangents
        crosses = (at.slopes.T * (at.curvature * at.rises[1])) @ self.z[:, ~self.free]
        scores = slopes * (at.curvature * at.residuals)[:, None]
        return scores @ to_coords, -at.tangents.T @ inverse @ crosses
