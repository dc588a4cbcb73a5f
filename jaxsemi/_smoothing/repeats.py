"""What a leave-one-out fit leaves out when rows repeat each other.

Of a row that stands for several, one copy goes and the others stay. Under clusters the row's
whole cluster goes, or its fit would lean on answers that are nearly its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._runtime import bucket, each_host, many_hosts, pad, put_rows
from jaxsemi._smoothing.exact import Terms
from jaxsemi._smoothing.kernels import Kernel

# A cluster with more distinct rows than a block holds is left out a block of neighbours at a time.
_WIDEST_BLOCK, _NARROWEST_BLOCK = 32, 4
_MOST_PAIRS = 2**22


class Repeats(NamedTuple):
    copies: Any  # how many independent rows each row stands for
    staying: Any = None  # without clusters: the share of a row that stays in its own fit
    # Under clusters, rows are laid out in blocks. Identical rows of a cluster share a slot.
    slots: Any = None  # of each row
    owners: Any = None  # (blocks, width): each slot's cluster

    @classmethod
    def placed(
        cls, copies: Any, clusters: Any, x: np.ndarray, along: np.ndarray
    ) -> "Repeats | None":
        """For rows `x`, of which those that are near `along` some index should share a block."""
        if copies is None and (
            clusters is None or each_host(np.bincount(clusters).max()).max() == 1
        ):
            return None
        counted = put_rows(np.ones(len(x)) if copies is None else copies, "edge")
        if clusters is None:
            return cls(counted, put_rows(1 - 1 / np.maximum(copies, 1)))
        slots, owners = _in_blocks(clusters, x, along)
        # Padding takes the first slot, which is kept empty.
        placed = put_rows(owners, smallest=8)
        before = jax.process_index() * placed.size // jax.process_count() if many_hosts() else 0
        return cls(counted, None, put_rows((slots + before).astype(np.int32)), placed)

    def resampled(self, multipliers: Array) -> "Repeats":
        """A copy that is drawn twice goes out of its own fit twice, as a single row does."""
        if self.staying is None:
            return self
        drawn = jnp.maximum(multipliers * self.copies, 1)
        return self._replace(staying=self.staying * (1 - 1 / drawn))

    def corrected(
        self, sums: list[Array], u: Array, columns: Sequence[Array], terms: Terms, kernel: Kernel
    ) -> list[Array]:
        """Sums that leave out each row alone, as sums that leave out what they should."""
        own = [columns[column] * (power == 0) for power, column in terms]
        if self.slots is None:
            staying = 0.0 if self.staying is None else self.staying
            return [s + staying * o for s, o in zip(sums, own, strict=True)]
        within = jax.checkpoint(self._within, static_argnums=(2, 3))(u, columns, terms, kernel)
        return [s + o - w for s, o, w in zip(sums, own, within, strict=True)]

    def _within(self, u: Array, columns: Sequence[Array], terms: Terms, kernel: Kernel) -> Any:
        def by_slot(values: Array) -> Array:
            empty = jnp.zeros(self.owners.size, u.dtype)
            return empty.at[self.slots].add(values).reshape(self.owners.shape)

        places = by_slot(u) / jnp.maximum(by_slot(jnp.ones_like(u)), 1)
        distance, totals = places[:, None] - places[:, :, None], [*map(by_slot, columns)]
        near = kernel(distance) * (self.owners[:, None] == self.owners[:, :, None])
        sums = ((near * distance**p * totals[c][:, None]).sum(axis=2) for p, c in terms)
        return [found.ravel()[self.slots] for found in sums]


def _in_blocks(clusters: np.ndarray, x: np.ndarray, along: np.ndarray) -> tuple[Any, np.ndarray]:
    """Each row's slot, and each slot's piece of a cluster. No piece straddles two blocks."""
    order = np.lexsort((*x.T, along, clusters))
    starts = np.diff(clusters[order], prepend=-1) > 0
    distinct = starts | np.append(True, (np.diff(x[order], axis=0) != 0).any(axis=1))
    sizes = np.bincount(clusters[order][distinct])
    most = np.clip(_MOST_PAIRS // each_host(len(x)).sum(), _NARROWEST_BLOCK, _WIDEST_BLOCK)
    width = bucket(min(each_host(sizes.max()).max(), most), 2)
    rank = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    piece = np.cumsum(rank % width == 0) - 1
    # Pieces take a power of two of slots, largest first, and so pack without a gap or a straddle.
    lengths = 2 ** np.ceil(np.log2(np.bincount(piece))).astype(int)
    by_length, first = np.argsort(-lengths, kind="stable"), np.empty(len(lengths), int)
    first[by_length] = width + np.cumsum(lengths[by_length]) - lengths[by_length]
    places, slots = first[piece] + rank % width, np.empty(len(x), int)
    slots[order] = places[np.cumsum(distinct) - 1]
    owners = np.zeros(width + lengths.sum(), np.int32)
    owners[places] = piece + 1
    return slots, pad(owners, len(owners) + -len(owners) % width).reshape(-1, width)
