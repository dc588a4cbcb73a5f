"""The second step of `selection`: a regression that is linear but for a curve in one index."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._runtime import column_bucket, fetch, put_rows, widen
from jaxsemi._smoothing.surface import SurfaceSmoother, nodes_for
from jaxsemi._types import Scalar


def _alone(index: Array) -> Array:
    """As the first of two indices; the second is constant, and so plays no part."""
    return jnp.stack([index, jnp.zeros_like(index)])


@program(static=1, effort="thorough")
def _partial_out(
    smoother: SurfaceSmoother, index: Array, columns: Array, weights: Array, bandwidth: Scalar
) -> Array:
    return smoother.residuals(_alone(index), columns, weights, bandwidth)


@program(static=1, effort="thorough")
def _slope(
    smoother: SurfaceSmoother, index: Array, y: Array, weights: Array, bandwidth: Scalar
) -> Array:
    surface = smoother.fit(_alone(index), y, weights, [bandwidth])
    return jax.jvp(lambda at: smoother.at(surface, _alone(at))[0], (index,), (1 + 0 * index,))[1]


@dataclass(frozen=True)
class PartlyLinear:
    """Among the selected: least squares on what the selection index leaves of y and of x."""

    columns: np.ndarray  # y, then the whitened regressors
    z: np.ndarray
    weights: np.ndarray  # they sum to the effective number of rows
    bandwidth: float

    @property
    def smoother(self) -> SurfaceSmoother:
        return SurfaceSmoother(False, nodes_for(self.bandwidth))

    def solve(self, params: np.ndarray, factors: Any = 1.0) -> tuple[Any, np.ndarray, np.ndarray]:
        """The inverse of the bread or None, the coordinates, and what is left of the columns."""
        (count, width), weights = self.columns.shape, self.weights * factors
        columns = widen(self.columns, column_bucket(width, self.columns))
        rows = put_rows(self.z @ params, "edge"), put_rows(columns), put_rows(weights)
        left = fetch(_partial_out(self.smoother, *rows, self.bandwidth))[:count, :width]
        products = (left.T * weights) @ left
        inverse = invert(products[1:, 1:])
        coords = np.full(width - 1, np.nan) if inverse is None else inverse @ products[1:, 0]
        return inverse, coords, left

    def sensitivity(self, params: np.ndarray, coords: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Of the normal equations, to the selection index's coefficients."""
        index, y = self.z @ params, self.columns @ np.append(1, -coords)
        rows = put_rows(index, "edge"), put_rows(y), put_rows(self.weights)
        slope = fetch(_slope(self.smoother, *rows, self.bandwidth))[: len(y)]
        # A change of the index's level or size changes nothing, so only the rest of z counts.
        z, away = (a - np.average(a, axis=0, weights=self.weights) for a in (self.z, index))
        z -= np.outer(away, (self.weights * away) @ z / (self.weights @ away**2))
        return -(left[:, 1:].T * (self.weights * slope)) @ z


@dataclass(frozen=True)
class SelectionRefits(Refits):
    deletes_units = True
    first: Refits
    second: PartlyLinear
    chosen: np.ndarray
    basis: np.ndarray  # from coordinates to coefficients

    def resampler(self) -> Resampler:
        first = self.first.resampler()

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            params, ok = first.refit(multipliers)
            draws = zip(params, multipliers[:, self.chosen], strict=True)
            coords = np.array([self.second.solve(*draw)[1] for draw in draws])
            return np.hstack([coords @ self.basis.T, params]), ok

        return Resampler(refit, first.cells)
