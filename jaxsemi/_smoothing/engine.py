"""Choosing how kernel sums are computed, so that they are accurate whatever the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._arrays import any_in_batch
from jaxsemi._errors import DataError, require_choice
from jaxsemi._smoothing.exact import Terms, exact_sums
from jaxsemi._smoothing.grid import (
    dense_cells,
    grid_sums,
    locate,
    overflows,
    packed_cells,
    sums_between,
)
from jaxsemi._smoothing.kernels import Kernel

ENGINES = ("auto", "exact", "grid")
MAX_EXACT_ROWS = 50_000
MAX_NODES = 2**22
# Enough for most data and bandwidths, which then share one compiled program.
_FEWEST_NODES = 1024
# Below this ridge the grid's rounding would show in the fit of an isolated row.
_SMALLEST_GRID_RIDGE = 1e-3
# Measured: one grid node costs about as much as this many pairs of rows.
_PAIRS_PER_NODE = 16


@dataclass(frozen=True)
class Engine:
    """A way to compute the sums. It is static under jit.

    "dense" and "packed" rely on `plan_engine` to have proved that the index fits in
    `nodes`. "adaptive" looks at each index, and falls back to the exact sums if need be.
    "unplanned" takes the sums of a planned grid: on `nodes` if the index fits, else on a far
    larger grid, and if it does not fit that either they are NaN.
    """

    layout: Literal["exact", "dense", "packed", "adaptive", "unplanned"]
    nodes: int = 0
    blocked: bool = False  # for "dense" and "packed": whether rows go a block at a time

    @property
    def name(self) -> str:
        return "exact" if self.layout == "exact" else "grid"

    def cells(self, u: Array, kernel: Kernel) -> Array:
        return (dense_cells if self.layout == "dense" else packed_cells)(u, kernel)


def _power_of_two(at_least: float) -> int:
    return int(2 ** np.ceil(np.log2(at_least)))


def check_exact_size(rows: int) -> None:
    if rows > MAX_EXACT_ROWS:
        raise DataError(
            f"The exact engine takes time quadratic in the rows and is limited to "
            f"{MAX_EXACT_ROWS:,}; this needs {rows:,}. Use engine='grid' with the default ridge."
        )


def _exact_or(grid: Engine, engine: str, rows: int, ridge: float) -> Engine:
    require_choice("engine", engine, ENGINES)
    faster = engine == "auto" and rows * rows < _PAIRS_PER_NODE * grid.nodes
    if engine == "exact" or ridge < _SMALLEST_GRID_RIDGE or faster:
        check_exact_size(rows)
        return Engine("exact")
    if grid.nodes > MAX_NODES:
        raise DataError(
            f"The bandwidth is so small beside the range of the index that the grid would need "
            f"{grid.nodes:,} nodes; the limit is {MAX_NODES:,}. Use a larger bandwidth."
        )
    return grid


def _refined(kernel: Kernel, rows: int) -> Kernel:
    """With few rows the errors of second derivatives do not average out, and nodes are cheap."""
    factor = 4 if rows <= 2**12 else 1
    return replace(kernel, nodes_per_bandwidth=factor * kernel.nodes_per_bandwidth)


def _center(u: Array) -> Array:
    """A point amid the rows that moves with them.

    The true sums ignore a shift of the whole index, but the grid's errors do not, and
    derivatives magnify them by the size of the shift.
    """
    fixed, middle = jax.lax.stop_gradient(u), jax.lax.stop_gradient(u.mean())
    for _ in range(4):
        weights = 1 / (100 + (fixed - middle) ** 2)
        middle = weights @ fixed / weights.sum()
    return weights @ u / weights.sum()


def _ample_nodes(rows: int, kernel: Kernel) -> int:
    bandwidths = min(32 * np.sqrt(rows), MAX_NODES / kernel.nodes_per_bandwidth / 2)
    return _power_of_two(bandwidths * kernel.nodes_per_bandwidth + kernel.reach)


def adaptive_engine(engine: str, rows: int, kernel: Kernel, ridge: float) -> Engine:
    """The engine for an index about which only the length is known."""
    nodes = _ample_nodes(rows, _refined(kernel, rows))
    return _exact_or(Engine("adaptive", nodes), engine, rows, ridge)


def unplanned_engine(rows: int) -> Engine:
    """In place of `plan_engine`, where the rows are traced and so only their number is known."""
    return Engine("unplanned", max(_FEWEST_NODES, _power_of_two(4 * np.sqrt(rows))))


def plan_engine(engine: str, rows: int, radii: np.ndarray, kernel: Kernel, ridge: float) -> Engine:
    """The engine for every index whose i-th value is within `radii[i]` bandwidths of zero."""

    def nodes(cells: float) -> int:
        return max(_FEWEST_NODES, _power_of_two(cells + kernel.reach + 2))

    per_radius = 2 * kernel.nodes_per_bandwidth
    grid = Engine("dense", nodes(per_radius * radii.max()))
    if grid.nodes > max(4 * _FEWEST_NODES, rows):
        # Rows inside some radius share a dense stretch; each row outside adds at most `reach`.
        outside = np.arange(len(radii))[::-1]
        packed = nodes((per_radius * np.sort(radii) + kernel.reach * outside).min())
        if 2 * packed < grid.nodes:
            grid = Engine("packed", packed)
    return _exact_or(grid, engine, rows, ridge)


def sums_at(
    targets: Array, u: Array, columns: Sequence[Array], terms: Terms, kernel: Kernel, engine: Engine
) -> list[Array]:
    """Kernel sums at other points, on a grid that was planned for them and for `u`."""
    cells = engine.cells(jax.lax.stop_gradient(jnp.concatenate([u, targets])), kernel)
    sources = locate(u, cells[: len(u)], kernel, engine.nodes)
    places = locate(targets, cells[len(u) :], kernel, engine.nodes)
    return sums_between(sources, places, columns, terms, kernel, engine.nodes)


def _unplanned_sums(
    u: Array, columns: Sequence[Array], terms: Terms, kernel: Kernel, nodes: int
) -> list[Array]:
    @jax.checkpoint
    def on_ample_grid() -> list[Array]:
        ample = _ample_nodes(len(u), kernel)
        cells = packed_cells(u, kernel)
        sums = grid_sums(u, columns, terms, kernel, cells, ample)
        return [found * jnp.where(overflows(cells, ample, kernel), jnp.nan, 1) for found in sums]

    cells = dense_cells(u, kernel)
    return jax.lax.cond(
        any_in_batch(overflows(cells, nodes, kernel)),
        on_ample_grid,
        lambda: grid_sums(u, columns, terms, kernel, cells, nodes),
    )


def kernel_sums(
    u: Array, columns: Sequence[Array], terms: Terms, kernel: Kernel, engine: Engine
) -> list[Array]:
    """Leave-one-out kernel sums, as `exact_sums` defines them."""
    if engine.layout == "exact":
        return exact_sums(u, columns, terms, kernel)
    if engine.layout == "unplanned":
        return _unplanned_sums(u, columns, terms, kernel, engine.nodes)
    if engine.layout != "adaptive":
        return grid_sums(u, columns, terms, kernel, engine.cells(u, kernel), engine.nodes)

    kernel = _refined(kernel, len(u))

    @jax.checkpoint
    def adaptive(u: Array, columns: Sequence[Array]) -> list[Array]:
        u = u - _center(u)

        def too_wide(cells: Array) -> Array:
            return any_in_batch(overflows(cells, engine.nodes, kernel))

        dense = dense_cells(u, kernel)
        fixed = jax.lax.stop_gradient(u)
        cells = jax.lax.cond(too_wide(dense), lambda: packed_cells(fixed, kernel), lambda: dense)
        return jax.lax.cond(
            too_wide(cells),
            lambda: exact_sums(u, columns, terms, kernel),
            lambda: grid_sums(u, columns, terms, kernel, cells, engine.nodes),
        )

    return adaptive(u, [jnp.asarray(column) for column in columns])
