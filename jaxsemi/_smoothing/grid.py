"""Kernel sums in linear time: spread on a grid, convolve, read back.

The grid's spacing is a fixed fraction of the bandwidth, so accuracy does not depend on
the data; only the number of nodes does. Cubic B-splines carry values to and from the
grid, which makes the sums twice differentiable in the index.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._smoothing.exact import Terms
from jaxsemi._smoothing.kernels import Kernel
from jaxsemi._smoothing.splines import pieces, shares

Place = tuple[Array, Array]  # each row's cell, and its place within it

_MANY_ROWS = 4096
_IN_BOUNDS = "promise_in_bounds"


def _floor_cells(u: Array, kernel: Kernel) -> Array:
    return jnp.floor(jax.lax.stop_gradient(u) * kernel.nodes_per_bandwidth)


def dense_cells(u: Array, kernel: Kernel) -> Array:
    """Each row's cell on a grid that starts at the smallest index."""
    cells = _floor_cells(u, kernel)
    return cells - cells.min()


def packed_cells(u: Array, kernel: Kernel) -> Array:
    """Each row's cell once every gap wider than the kernel has been closed up."""
    cells = _floor_cells(u, kernel)
    order = jnp.argsort(cells)
    ordered = cells[order]
    steps = jnp.minimum(jnp.diff(ordered, prepend=ordered[:1]), kernel.reach)
    return jnp.zeros_like(cells).at[order].set(jnp.cumsum(steps), unique_indices=True)


def overflows(cells: Array, nodes: int, kernel: Kernel) -> Array:
    """Whether the circular convolution would wrap around. No larger grid would help a NaN."""
    return cells.max() + kernel.reach >= nodes


def _transfer(kernel: Kernel, power: int, nodes: int) -> np.ndarray:
    """The transform of d^power K(d), with the blur of both spline passes divided out."""
    distance = -np.fft.fftfreq(nodes, 1 / nodes) / kernel.nodes_per_bandwidth
    blur = np.sinc(np.fft.rfftfreq(nodes)) ** 8
    return np.fft.rfft(distance**power * kernel(distance)) / blur


def _own_term(kernel: Kernel, power: int, nodes: int) -> list[float]:
    """What the grid makes of a row's effect on itself, as a cubic in within * (1 - within).

    Subtracting this and not the kernel's true height leaves an isolated row with exactly
    nothing, and the Hessian with no error that is the same in every row.
    """
    taps = np.fft.irfft(_transfer(kernel, power, nodes))[np.subtract.outer(range(4), range(4))]
    within = np.array([0, 0.1, 0.25, 0.5])
    parts = np.vander(within, increasing=True) @ pieces(3).T
    heights = np.einsum("ia,ab,ib->i", parts, taps, parts)
    return np.linalg.solve(np.vander(within * (1 - within), increasing=True), heights).tolist()


def locate(u: Array, cells: Array, kernel: Kernel, nodes: int) -> Place:
    within = u * kernel.nodes_per_bandwidth - _floor_cells(u, kernel)
    return jnp.clip(cells, 0, nodes - 4).astype(jnp.int32), within


def _convolve(grids: Array, terms: Terms, kernel: Kernel) -> Array:
    spectrum, nodes = jnp.fft.rfft(grids), grids.shape[-1]
    transfer = np.stack([_transfer(kernel, power, nodes) for power, _ in terms])
    filtered = jnp.stack([spectrum[c] for _, c in terms]) * transfer.astype(spectrum.dtype)
    return jnp.fft.irfft(filtered, nodes)


def without_own(
    sums: list[Array],
    within: Array,
    columns: Sequence[Array],
    terms: Terms,
    kernel: Kernel,
    nodes: int,
) -> list[Array]:
    bend = within * (1 - within)
    own = {power: _own_term(kernel, power, nodes) for power, _ in terms if power % 2 == 0}
    for term, (power, column) in enumerate(terms):
        if power in own:
            c0, c1, c2, c3 = own[power]
            sums[term] -= columns[column] * (c0 + bend * (c1 + bend * (c2 + bend * c3)))
    return sums


def _four_nodes(cell: Array) -> Array:
    return cell + jnp.arange(4, dtype=jnp.int32)[:, None]


def sums_between(
    sources: Place,
    targets: Place,
    columns: Sequence[Array],
    terms: Terms,
    kernel: Kernel,
    nodes: int,
) -> list[Array]:
    """The sums over all the sources, at each target."""
    if len(columns[0]) > max(_MANY_ROWS, nodes):  # three times faster on many rows
        cubics = cell_cubics(cell_moments(*sources, columns, nodes), terms, kernel)
        return read_cubics(cubics, *targets)
    # One scatter and one gather: the quickest to compile.
    near, parts = _four_nodes(sources[0]), shares(sources[1], 3)[..., None]
    grids = jnp.zeros((nodes, len(columns)), parts.dtype)
    grids = grids.at[near].add(jnp.stack(columns, axis=1) * parts, mode=_IN_BOUNDS)
    if targets is not sources:
        near, parts = _four_nodes(targets[0]), shares(targets[1], 3)[..., None]
    smooth = _convolve(grids.T, terms, kernel).T.at[near].get(mode=_IN_BOUNDS)
    return list((smooth * parts).sum(axis=0).T)


def grid_sums(
    u: Array, columns: Sequence[Array], terms: Terms, kernel: Kernel, cells: Array, nodes: int
) -> list[Array]:
    """The sums of `exact_sums`, for `cells` that fit in `nodes`."""
    place = locate(u, cells, kernel, nodes)
    sums = sums_between(place, place, columns, terms, kernel, nodes)
    return without_own(sums, place[1], columns, terms, kernel, nodes)


def cell_moments(cell: Array, within: Array, columns: Sequence[Array], nodes: int) -> Array:
    """(columns, powers of `within`, cells)."""
    empty = jnp.zeros(nodes, within.dtype)
    return jnp.array(
        [[empty.at[cell].add(v * within**p, mode=_IN_BOUNDS) for p in range(4)] for v in columns]
    )


def cell_cubics(moments: Array, terms: Terms, kernel: Kernel) -> Array:
    """Each sum as a cubic within each cell: (terms, powers, cells)."""
    spline = pieces(3).astype(moments.dtype)
    spread = jnp.einsum("ap,cpm->acm", spline, moments, precision="highest")
    grids = jnp.stack([jnp.roll(spread[a], a, axis=-1) for a in range(4)]).sum(axis=0)
    smooth = _convolve(grids, terms, kernel)
    shifted = jnp.stack([jnp.roll(smooth, -a, axis=-1) for a in range(4)])
    return jnp.einsum("ap,atm->tpm", spline, shifted, precision="highest")


def read_cubics(cubics: Array, cell: Array, within: Array) -> list[Array]:
    sums = []
    for cubic in cubics:
        c0, c1, c2, c3 = (cubic[p].at[cell].get(mode=_IN_BOUNDS) for p in range(4))
        sums.append(c0 + within * (c1 + within * (c2 + within * c3)))
    return sums
