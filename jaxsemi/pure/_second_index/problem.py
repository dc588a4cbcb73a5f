"""A regression on two indices, in whitened coordinates, and each row's influence on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, cached_if_known, constant, namespace
from jaxsemi._compile import over_rows
from jaxsemi._inference.algebra import (
    block_diagonal,
    cross_products,
    inverse_or_nan,
    inverse_root,
    orthogonal_to,
)
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import (
    cast,
    column_bucket,
    fetch,
    fetch_rows,
    in_full,
    is_widened,
    put_rows,
    single_precision,
    widen,
)
from jaxsemi._smoothing.surface import SurfaceSmoother, nodes_for, slope_noise
from jaxsemi._solve.driver import Optimizer, Point
from jaxsemi._solve.implicit import implicit_direction
from jaxsemi.objectives._two_indices import surface_loss
from jaxsemi.pure._second_index import programs

_LEAST_VARIANCE = 1e-4  # of a binary outcome; it bounds the weight of an all but certain row
_SINGLE_PRECISION = 3e-3  # in standard errors; float32 cannot place a solution more closely


class Linearization(NamedTuple):
    """The fit to first order, along the directions `tangents`."""

    fit: Values
    gradient: Values  # (2, n): its slope in each index
    tangents: Values
    slopes: Values  # along the tangents, less what a change of the surface could imitate
    curvature: Values  # of each row's loss, weights included
    residuals: Values
    spurious: Values  # the part of the bread that is only noise in the surface's slopes
    noise: Values  # the variance that the loss is to be divided by, to be a log-likelihood

    @property
    def bread(self) -> Values:
        return cross_products(self.slopes, self.curvature)


@dataclass(frozen=True, kw_only=True)
class TwoIndexProblem:
    z: Values
    owners: np.ndarray  # as in `Rows`
    searched: int  # how many of the indices are estimated here; a control function's second is not
    y: Values  # standardised, unless binary
    weights: Values  # they sum to the effective number of rows
    binary: bool
    sampling: Sampling
    max_steps: int
    optimizer: Optimizer = None
    nodes: int | None = None  # of the grid, if the bandwidth is traced and so cannot set them

    @cached_if_known
    def size(self) -> Values:
        return self.weights.sum()

    @cached_property
    def free(self) -> np.ndarray:
        return self.owners[: self.searched].sum(axis=0) > 0

    @property
    def width(self) -> int:
        return column_bucket(self.z.shape[1], self.y)

    @cached_if_known
    def rows(self) -> programs.Rows:
        z, owners = put_rows(widen(self.z, self.width)), widen(self.owners, self.width)
        return programs.Rows(z, owners, put_rows(self.y), put_rows(self.weights))

    @cached_if_known
    def _searched_columns(self) -> Array:
        """On few rows idle columns cost less than another program would."""
        return self.rows.z if is_widened(self.y) else put_rows(self.z[:, self.free])

    def smoother(self, bandwidth: Values) -> SurfaceSmoother:
        return SurfaceSmoother(self.binary, self.nodes or nodes_for(bandwidth))

    def subsample(self, size: int) -> "TwoIndexProblem":
        if self.sampling.nobs <= size:
            return self
        rows = self.z, self.y, self.sampling.per_copy(self.weights)
        z, y, weights = (self.sampling.counts.some(values, size) for values in rows)
        sampling = Sampling(weights, Counts(len(y)), len(y))
        return replace(self, z=z, y=y, weights=weights, sampling=sampling)

    def indices(self, coords: Values) -> Values:
        return (self.owners * coords) @ self.z.T

    def unit(self, coords: Values) -> Values:
        """With each searched index of variance one."""
        xp, searched = namespace(coords), self.owners[: self.searched]
        return coords / xp.where(self.free, xp.linalg.norm(searched * coords, axis=1) @ searched, 1)

    def tangents(self, coords: Values) -> Values:
        """Rows that span the ways in which the searched indices can turn."""
        turns = (orthogonal_to(coords[owner > 0]) for owner in self.owners[: self.searched])
        return block_diagonal(*turns) @ np.eye(len(coords))[self.free]

    def linearize(self, coords: Values, bandwidth: Values) -> Linearization:
        rows, count, tangents = self.rows, len(self.y), self.tangents(coords)
        where = widen(coords, self.width), cast(bandwidth), self._searched_columns
        fit, gradient, left = programs.linearize(self.smoother(bandwidth), rows, *where)
        fit, left = (fetch_rows(part, count) for part in (fit, left))
        gradient, turns = in_full(gradient)[:, :count], tangents.T[: int(self.free.sum())]
        return Linearization(
            fit, gradient, tangents, *self._to_first_order(fit, gradient, left, turns, bandwidth)
        )

    @over_rows
    def _to_first_order(
        self, fit: Values, gradient: Values, left: Values, turns: Values, bandwidth: Values
    ) -> tuple[Values, ...]:
        xp, used = namespace(self.y), len(turns)  # the searched columns come first
        left = left[:, :used]
        slopes = (left * (gradient.T @ self.owners[:, :used])) @ turns
        variance = xp.maximum(fit * (1 - fit), _LEAST_VARIANCE) if self.binary else 1.0
        residuals = self.y - fit
        noise = 1.0 if self.binary else xp.maximum(self.weights @ residuals**2 / self.size, 1e-12)
        information, same_index = self.weights * variance, self.owners.T @ self.owners
        spreads = (left.T * information) @ left / information.sum() * same_index[:used, :used]
        spurious = slope_noise(bandwidth) * noise * (turns.T @ spreads @ turns)
        return slopes, self.weights / variance, residuals, spurious, noise

    @over_rows
    def loss(self, fit: Values) -> Values:
        """What `surface_loss` is for these fitted values."""
        if not self.binary:
            return self.weights @ (self.y - fit) ** 2 / self.size / 2
        xp = namespace(self.y)
        chance = xp.where(self.y == 1, fit, 1 - fit)
        return self.weights @ -xp.log(xp.maximum(chance, 1e-16)) / self.size

    def target(self, at: Linearization, bandwidth: Values, precision: float) -> programs.Target:
        """To search until the coordinates are within `precision` standard errors."""
        # A direction of which the data say nothing can still turn by no more than about one.
        bread = (at.bread + 4 * at.noise * np.eye(len(at.tangents))) / self.size
        tangents = widen(at.tangents, self.width)
        precision = max(precision, _SINGLE_PRECISION * single_precision())
        metric = tangents.T @ inverse_root(bread) @ tangents
        tolerance = precision * (at.noise / self.size) ** 0.5
        return programs.Target(
            cast(bandwidth), cast(metric), cast(tolerance), np.int32(self.max_steps)
        )

    def solve(self, start: Values, target: programs.Target, bandwidth: Values) -> Point:
        how = self.smoother(bandwidth), self.optimizer, self.rows, target
        found = fetch(programs.solve(*how, widen(start, self.width)))
        coords = self.unit(in_full(found.params[: len(start)]))
        return Point(found._replace(params=coords), bandwidth)

    def distance_to_minimum(self, point: Point, at: Linearization) -> float:
        """The length of a Gauss-Newton step, in standard errors."""
        target = self.target(at, point.bandwidth, 1.0)._replace(max_steps=np.int32(1))
        found = replace(self, optimizer=None).solve(point.coords, target, point.bandwidth)
        return float(found.solution.gradient_norm / target.tolerance)

    def differentiable(self, point: Point, given: Values, bandwidth: Values) -> Point:
        """A solution as a function of the rows, the bandwidth and the `given` coordinates."""

        def loss(coords: Array) -> Array:
            rows = self.indices(coords), self.y, self.weights, bandwidth
            return surface_loss(self.smoother(bandwidth), *rows)

        found = constant(point.coords) * self.free + given
        coords = self.unit(implicit_direction(jax.grad(loss), found, self.tangents(found)))
        return Point(point.solution._replace(params=coords, value=loss(coords)), bandwidth)

    def _to_coords(self, at: Linearization) -> Values:
        inverse = inverse_or_nan(at.bread)
        # Noise in the slopes passes for information, so take it out of the bread, to first order.
        return (inverse + inverse @ at.spurious @ inverse) @ at.tangents

    def influence(self, at: Linearization) -> Values:
        """Each row's effect on the coordinates; NaN if the bread has no inverse."""
        slopes = self.sampling.deletion_influence(at.slopes, at.curvature, inverse_or_nan(at.bread))
        return slopes * (at.curvature * at.residuals)[:, None] @ self._to_coords(at)

    def step(self, at: Linearization) -> Values:
        """Gauss and Newton's, in the coordinates."""
        return (at.curvature * at.residuals) @ at.slopes @ self._to_coords(at)

    def by_given(self, at: Linearization) -> Values:
        """The derivative of all the coordinates in the given ones, with the bread as Hessian."""
        cross = (at.slopes.T * (at.curvature * at.gradient[1])) @ self.z[:, ~self.free]
        return (
            np.eye(len(self.free))[:, ~self.free] - at.tangents.T @ inverse_or_nan(at.bread) @ cross
        )
