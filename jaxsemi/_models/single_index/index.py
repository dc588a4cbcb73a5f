"""Linear and nonlinear indices, in the whitened coordinates that the optimiser sees."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._data.checks import find_pivot
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import Whitening, whiten
from jaxsemi._errors import DataError, quoted
from jaxsemi._models.options import start_names, start_vector
from jaxsemi._runtime import many_hosts, total
from jaxsemi._types import Start

IndexFunction = Callable[[Array, Array], Array]


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["origin", "basis", "lead"],
    meta_fields=["function"],
)
@dataclass(frozen=True)
class Index:
    """Parameters are origin + basis @ coords.

    A linear index (`function` is None) works on whitened rows, and only the direction of
    its coordinates matters; `lead` is the row of `basis` for the normalising term.
    """

    function: IndexFunction | None
    origin: Any
    basis: Any
    lead: Any

    def standardized(self, coords: Array, x: Array, weights: Array) -> tuple[Array, Array]:
        """The index in standard deviations, and one such deviation in reported units."""
        if self.function is None:
            direction = coords / jnp.linalg.norm(coords)
            return x @ direction, 1 / jnp.abs(self.lead @ direction)
        values = self.function(self.origin + self.basis @ coords, x)
        values = values - weights @ values / weights.sum()
        spread = jnp.sqrt(weights @ values**2 / weights.sum())
        return values / spread, spread

    def tangents(self, coords: np.ndarray) -> np.ndarray:
        """Rows spanning the directions in which the standardised index changes."""
        if self.function is None:
            return np.linalg.svd(coords[None])[2][1:]
        return np.eye(len(coords))

    def params(self, coords: np.ndarray, sign: float) -> np.ndarray:
        """Reported parameters, for one set of coordinates or a batch."""
        values = self.origin + coords @ self.basis.T
        return values if self.function else sign * values / (coords @ self.lead)[..., None]

    def jacobian(self, coords: np.ndarray, sign: float) -> np.ndarray:
        if self.function:
            return self.basis
        lead = coords @ self.lead
        return (sign * self.basis - np.outer(self.params(coords, sign), self.lead)) / lead


@dataclass(frozen=True)
class IndexSetup:
    index: Index
    x: np.ndarray  # as `index` wants it
    names: list[str]
    pivot: int | None
    starts: np.ndarray


def moment_directions(white: Whitening, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The least-squares direction, then that of most curvature, which finds U-shaped links."""
    mass, z = weights * white.closeness, white.z
    mass = mass / total(mass.sum())
    y = y - total(mass @ y)
    slope = total((mass * y) @ z)
    values, vectors = np.linalg.eigh(total((z.T * (mass * (y - z @ slope))) @ z))
    curved = vectors[:, np.abs(values).argmax()]
    curved = curved if curved @ slope >= 0 else -curved
    straight = slope / np.linalg.norm(slope) if slope.any() else curved
    return np.array([straight, curved])


def linear_setup(
    sample: Sample, white: Whitening, normalize: str | None, start: Start, count: int, seed: int
) -> IndexSetup:
    """Every start is built from the data alone, so none depends on units or column order."""
    pivot = find_pivot(sample.names, normalize)
    straight, curved = moment_directions(white, sample.y, sample.weights)
    starts = [straight, curved, straight + 0.9 * curved, straight - 0.9 * curved]
    if start is not None:
        starts.insert(0, np.linalg.solve(white.transform, start_vector(start, sample.names)))
    rng = np.random.default_rng(seed)
    while len(starts) < count:
        rows = white.z[first := sample.counts.rows_at(slice(1000))]
        starts.append(total(rng.normal(size=len(rows)) * white.closeness[first] @ rows))
    directions = np.array(starts[:count])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    index = Index(None, np.zeros(len(straight)), white.transform, white.transform[pivot])
    return IndexSetup(index, white.z, sample.names, pivot, directions)


def nonlinear_setup(
    sample: Sample,
    function: IndexFunction,
    normalize: str | None,
    start: Start,
    count: int,
    seed: int,
) -> IndexSetup:
    """Whiten the index's derivatives at `start`, fixing one parameter if scale is free."""
    if many_hosts():
        raise DataError("index= cannot be spread over several processes. Use one process.")
    origin = start_vector(start, None)
    names = start_names(start)
    usage = f"index(params, x) gets {len(origin)} parameters and the columns {quoted(sample.names)}"
    try:
        evaluate = jax.jit(lambda p, x: (function(p, x), jax.jacfwd(function)(p, x)))
        values, slopes = (np.asarray(a) for a in evaluate(origin, sample.x))
    except Exception as error:
        raise DataError(f"{usage}, and must use jax.numpy; it raised: {error}") from error
    if values.shape != sample.y.shape or not np.isfinite(slopes).all() or not np.ptp(values) > 0:
        raise DataError(
            f"{usage}. At start= it must return one value per row, not all equal, with finite "
            "derivatives. Check the function and the starting values."
        )

    design = np.column_stack([np.ones(len(values)), slopes])
    residual = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    scale_is_free = residual.std() < 1e-8 * values.std()
    pivot = find_pivot(names, normalize) if scale_is_free or normalize else None
    free = [j for j in range(len(names)) if j != pivot]
    white = whiten(slopes[:, free], sample.sampling, [f"d index / d {names[j]}" for j in free])
    basis = np.zeros((len(names), len(free)))
    basis[free] = white.transform * np.sqrt(
        np.cov(values, fweights=sample.counts.frequencies, aweights=white.closeness)
    )
    starts = 0.3 * np.random.default_rng(seed).normal(size=(count, len(free)))
    starts[0] = 0
    return IndexSetup(Index(function, origin, basis, np.zeros(0)), sample.x, names, pivot, starts)
