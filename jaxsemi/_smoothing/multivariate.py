"""Kernel regression on several covariates, in memory linear in the rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._smoothing.local import shrunk_ratio

RIDGE = 0.05  # neighbours
_PAIRS_PER_BLOCK = 2**19
# Bierens's kernel of order 12: six normal densities, of variances 1/m, whose mixture has
# no even moments from the second to the tenth.
_PRECISIONS = np.arange(1.0, 7.0)
_SHARES = np.linalg.solve(np.vander(1 / _PRECISIONS, increasing=True).T, np.eye(6)[0])


class Omission(NamedTuple):
    """For cross-validation: a target's fit leaves out the sources of its own unit."""

    targets: Array
    sources: Array
    staying: Array  # the share of such a source that stays in, as other copies of a counted row do


def radial_kernel(name: str, square: Array, dimension: int) -> Array:
    """The kernel at a squared distance, scaled to one at zero."""
    gaussian = jnp.exp(-square / 2)
    if name == "gaussian":
        return gaussian
    heights = _SHARES * _PRECISIONS ** (dimension / 2)
    return gaussian * jnp.polyval(heights[::-1] / heights.sum(), gaussian)


def regress(
    kernel: str,
    targets: Array,
    sources: Array,
    values: Array,
    weights: Array,
    omit: Omission | None = None,
) -> tuple[Array, Array]:
    """Fits that shrink to zero far from the sources, and each target's kernel mass.

    Coordinates are in bandwidths. `weights` is (sources, sets) and `values` is (sources,
    sets, outcomes): all sets share one pass over the kernel.
    """
    weighted = (weights[..., None] * values).reshape(len(sources), -1)

    def one(arguments: tuple[Array, Array | None]) -> tuple[Array, Array]:
        target, own = arguments
        square = sum((sources[:, j] - target[j]) ** 2 for j in range(len(target)))
        near = radial_kernel(kernel, jnp.asarray(square), len(target))
        if omit is not None:
            near = near * jnp.where(omit.sources == own, omit.staying, 1)
        mass = near @ weights
        return shrunk_ratio((near @ weighted).reshape(values.shape[1:]), mass[:, None], RIDGE), mass

    block = min(len(targets), max(8, _PAIRS_PER_BLOCK // len(sources)))
    return jax.lax.map(one, (targets, omit and omit.targets), batch_size=block)
