"""Kernel sums over one or two coordinates in linear time: spread on a grid, convolve, read back.

Each row meets four cubic splines in each, which makes the sums twice differentiable in its
place. The Gaussian kernel is a product, so the convolution is a small matrix on each side.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._smoothing.splines import shares
from jaxsemi._types import Scalar

Powers = tuple[tuple[int, ...], ...]
_IN_BOUNDS = "promise_in_bounds"
_BLOCK = 2048  # on up to so many rows, each goes straight to its nodes: the quickest to compile


@cache
def _interpolation(nodes: int) -> np.ndarray:
    """From values at the nodes to the coefficients of the spline through them."""
    bends = np.diff(np.eye(nodes), 2, axis=0)
    bends = np.vstack([2 * bends[0] - bends[1], bends, 2 * bends[-1] - bends[-2]])
    return np.linalg.inv(np.eye(nodes) + bends / 6)


class Axis(NamedTuple):
    """Evenly spaced nodes, which reach one step beyond `low` and `high`."""

    low: Any
    high: Any
    size: int

    @property
    def step(self) -> Any:
        return (self.high - self.low) / (self.size - 3)

    @property
    def nodes(self) -> Any:
        return self.low + self.step * np.arange(-1, self.size - 1)

    @property
    def interpolation(self) -> np.ndarray:
        return _interpolation(self.size)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The first of the four splines that each point meets, and their values: (4, n)."""
        position = (points - self.low) / self.step
        cell = jnp.clip(jnp.floor(jax.lax.stop_gradient(position)), 0, self.size - 4)
        return jnp.clip(cell.astype(jnp.int32), 0, self.size - 4), shares(position - cell, 3)

    def quadrature(self, points: Array, weights: Array) -> Array:
        """Weights on the nodes that sum a smooth function as `weights` on the points do."""
        first, parts = self.locate(points)
        spread = jnp.zeros(self.size).at[first + np.arange(4)[:, None]].add(parts * weights)
        return spread @ self.interpolation

    def interpolate(self, values: Array, points: Array) -> Array:
        first, parts = self.locate(points)
        return ((self.interpolation @ values)[first + np.arange(4)[:, None]] * parts).sum(axis=0)


def _stencil(axis: Axis, points: Array) -> tuple[Array, Array]:
    """Each point's cell in the grid, and the values of its splines: (n, 4 or 16, 1)."""
    row, down = axis.locate(points[0])
    if len(points) == 1:
        return row, down.T[..., None]
    column, across = axis.locate(points[1])
    return row * axis.size + column, (down[:, None] * across).reshape(16, -1).T[..., None]


def _offsets(axis: Axis, coordinates: int) -> list[int]:
    """From a cell to each of its nodes, when the grid is laid out row by row."""
    return [row * axis.size + k for row in range(4 ** (coordinates - 1)) for k in range(4)]


def _nodes_of(cell: Array, offsets: list[int]) -> Array:
    return cell[:, None] + np.array(offsets, np.int32)


def _blocks(rows: Array) -> Array:
    """Split along the first axis, so that a block's stencils stay in the processor's cache."""
    padding = [(0, -len(rows) % _BLOCK)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(-1, _BLOCK, *rows.shape[1:])


def spread(axis: Axis, points: Array, columns: Array) -> Array:
    """From (n, columns) at points of shape (coordinates, n) to (nodes of the grid, columns)."""

    def add(cells: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
        cell, parts = _stencil(axis, rows[0].T)
        return cells.at[cell].add(parts * rows[1][:, None], mode=_IN_BOUNDS), None

    offsets = _offsets(axis, len(points))
    if len(columns) <= _BLOCK:
        cell, parts = _stencil(axis, points)
        grid = jnp.zeros((axis.size ** len(points), columns.shape[1]), columns.dtype)
        return grid.at[_nodes_of(cell, offsets)].add(parts * columns[:, None], mode=_IN_BOUNDS)
    shape = axis.size ** len(points) - offsets[-1], len(offsets), columns.shape[1]
    cells = jnp.zeros(shape, columns.dtype)
    if len(columns) <= 4 * _BLOCK:
        cells = add(cells, (points.T, columns))[0]
    else:
        cells = jax.lax.scan(jax.checkpoint(add), cells, (_blocks(points.T), _blocks(columns)))[0]
    moved = (jnp.pad(cells[:, j], [(o, offsets[-1] - o), (0, 0)]) for j, o in enumerate(offsets))
    return jnp.asarray(sum(moved))


def read(axis: Axis, fields: Array, points: Array) -> Array:
    """(fields, n): the splines through values at the nodes, at points (coordinates, n)."""
    through, offsets = axis.interpolation.astype(points.dtype), _offsets(axis, len(points))
    fields = fields if len(points) == 1 else through @ fields
    splines = (fields @ through.T).reshape(len(fields), -1).T
    if points.shape[1] <= _BLOCK:
        cell, parts = _stencil(axis, points)
        return (splines.at[_nodes_of(cell, offsets)].get(mode=_IN_BOUNDS) * parts).sum(axis=1).T
    cells = jnp.stack([splines[o : len(splines) - offsets[-1] + o] for o in offsets], axis=1)

    def values(points: Array) -> Array:
        cell, parts = _stencil(axis, points.T)
        return (cells.at[cell].get(mode=_IN_BOUNDS) * parts).sum(axis=1)

    if points.shape[1] <= 4 * _BLOCK:
        return values(points.T).T
    found = jax.lax.map(jax.checkpoint(values), _blocks(points.T))
    return found.reshape(-1, len(fields))[: points.shape[1]].T


def node_sums(axis: Axis, binned: Array, powers: Powers, bandwidth: Scalar) -> list[Array]:
    """For each (p, q), the sums over rows of d1^p d2^q K(d1) K(d2) column: (columns, size, size).

    `binned` comes from `spread`, and d is a row's place less the node's, in bandwidths. On one
    coordinate there is no q, and one axis fewer.
    """
    grids = binned.T.reshape(-1, *[axis.size] * len(powers[0]))
    distance = jnp.asarray(axis.nodes - axis.nodes[:, None], grids.dtype) / bandwidth
    kernel, through = jnp.exp(-(distance**2) / 2), axis.interpolation.astype(grids.dtype)
    sides = [(kernel * distance**power) @ through.T for power in range(np.max(powers) + 1)]
    if len(powers[0]) == 1:
        return [grids @ sides[p].T for (p,) in powers]
    halves = [side @ grids for side in sides]
    return [halves[p] @ sides[q].T for p, q in powers]
