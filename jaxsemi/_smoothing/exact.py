"""Kernel sums as written: quadratic time, linear memory."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._smoothing.kernels import Kernel

Terms = tuple[tuple[int, int], ...]

_PAIRS_PER_BLOCK = 2**18


def exact_sums(u: Array, columns: Sequence[Array], terms: Terms, kernel: Kernel) -> list[Array]:
    """For each (power, column) in `terms`, the sums over j != i of d^power K(d) column_j.

    Here d = u_j - u_i, and `u` is the index in bandwidths.
    """
    rows = jnp.arange(u.shape[0])

    # Recomputing each block in the backward pass is what keeps memory linear.
    @jax.checkpoint
    def one_row(row: Array) -> list[Array]:
        distance = u - u[row]
        weight = jnp.where(rows == row, 0.0, kernel(distance))
        return [(weight * distance**power) @ columns[column] for power, column in terms]

    block = min(len(rows), max(8, _PAIRS_PER_BLOCK // len(rows)))
    return jax.lax.map(one_row, rows, batch_size=block)
