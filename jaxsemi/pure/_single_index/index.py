"""Linear and nonlinear indices, in the whitened coordinates that the optimiser sees."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, constant, namespace, select
from jaxsemi._compile import over_rows
from jaxsemi._inference.algebra import orthogonal_to
from jaxsemi._runtime import total
from jaxsemi.pure._whitening import Whitening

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
            return orthogonal_to(coords)
        return np.eye(len(coords))

    def params(self, coords: np.ndarray, sign: float) -> np.ndarray:
        """Reported parameters, for one set of coordinates or a batch."""
        values = self.origin + coords @ self.basis.T
        return values if self.function else sign * values / (coords @ self.lead)[..., None]

    def jacobian(self, coords: np.ndarray, sign: float) -> np.ndarray:
        if self.function:
            return self.basis
        lead = coords @ self.lead
        return (
            sign * self.basis - namespace(coords).outer(self.params(coords, sign), self.lead)
        ) / lead


def linear_index(white: Whitening, pivot: int) -> Index:
    return Index(None, np.zeros(len(white.center)), white.transform, white.transform[pivot])


@over_rows
def moment_starts(white: Whitening, y: Values, weights: Values) -> Values:
    """The least-squares direction; that of most curvature, which finds U-shaped links (Li, 1992);
    and two between them. None depends on units or on the order of the columns.
    """
    xp, mass, z = namespace(y), constant(weights * white.closeness), constant(white.z)
    mass = mass / total(mass.sum())
    y = constant(y) - total(mass @ constant(y))
    slope = total((mass * y) @ z)
    values, vectors = xp.linalg.eigh(total((z.T * (mass * (y - z @ slope))) @ z))
    curved = vectors[:, abs(values).argmax()]
    curved = select(curved @ slope >= 0, curved, -curved)
    straight = unit(select(slope.any(), slope, curved))
    return unit(xp.stack([straight, curved, straight + 0.9 * curved, straight - 0.9 * curved]))


def unit(coords: Values) -> Values:
    return coords / namespace(coords).linalg.norm(coords, axis=-1, keepdims=True)
