"""The panel model's two distributions, as functions of free parameters.

A sieve has slots for 16, 32 or 64 splines and takes its size as a value, so that many sizes
share one compiled program. Shapes are standardised: moments are parameters, and the
supports follow from them.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsemi._smoothing.splines import SplineDensity
from jaxsemi._vectors import REST, SCALAR, unpack
from jaxsemi._widening import Widened

FEWEST_SLOTS, MAX_SIZE = 16, 64
FLOOR = 1e-5  # an answer outside the supports costs this much, instead of everything
_NODES_PER_SLOT = 6  # for predictions


def slots_for(sizes: tuple[int, int]) -> int:
    return max(FEWEST_SLOTS, 1 << (max(sizes) - 1).bit_length())


def bell_logits(size: Any, degree: int, slots: Any) -> Any:
    """Log-weights of a nearly normal mixture, whose support spans 3 to 3.8 deviations each way."""
    variance = ((size + degree) / 2 / (3 + 0.27 * degree)) ** 2 - (degree + 1) / 12
    return -((slots - (size - 1) / 2) ** 2) / (2 * abs(variance) + 1e-3)


class Sieve(NamedTuple):
    """A density, and where its support ends."""

    density: SplineDensity
    high: Any

    @classmethod
    def build(
        cls, logits: Array, size: Any, symmetric: Any, mean: Any, std: Any, degree: int
    ) -> "Sieve":
        slots = jnp.arange(len(logits), dtype=logits.dtype)
        mirrored = logits[jnp.clip(size - 1 - slots, 0).astype(jnp.int32)]
        logits = jnp.where(symmetric, (logits + mirrored) / 2, logits) + bell_logits(
            size, degree, slots
        )
        weights = jax.nn.softmax(jnp.where(slots < size, logits, -jnp.inf))
        center, spread = SplineDensity(weights, 0.0, 1.0).moments(degree)[:2]
        low, step = mean - std * center / spread, std / spread
        return cls(SplineDensity(weights, low, step), low + step * (size + degree))

    def quadrature(self, nodes: int, degree: int) -> tuple[Array, Array]:
        """Midpoints and their masses."""
        edges = self.density.low + (self.high - self.density.low) * jnp.linspace(
            0, 1, nodes + 1, dtype=self.high.dtype
        )
        points = (edges[1:] + edges[:-1]) / 2
        mass = (
            self.density.pdf(points, degree)
            if degree > 1
            else jnp.diff(self.density.cdf(edges, degree))
        )
        return points, mass / mass.sum()


class Coordinates(NamedTuple):
    """What the optimiser moves, with the error's sd fixed at one."""

    slopes: Any  # whitened
    mean: Any  # of U
    spread: Any
    heterogeneity: Any  # U's shape
    error: Any

    @classmethod
    def of(cls, vector: Any, slots: int) -> "Coordinates":
        shapes = {"heterogeneity": slots, "error": slots}
        return unpack(cls, vector, slopes=REST, mean=SCALAR, spread=SCALAR, **shapes)


class PanelParams(NamedTuple):
    """What a result holds, in the units of the normalised index."""

    coefficients: Any
    mean: Any  # of U
    spread: Any
    noise: Any  # the error's sd
    heterogeneity: Any
    error: Any

    @classmethod
    def of(cls, vector: Any, slots: int) -> "PanelParams":
        shapes = {"heterogeneity": slots, "error": slots}
        return unpack(
            cls, vector, coefficients=REST, mean=SCALAR, spread=SCALAR, noise=SCALAR, **shapes
        )


@dataclass(frozen=True)
class PanelModel:
    degree: int
    sizes: tuple[int, int]
    symmetric: bool
    integrates_each_row: ClassVar[bool] = True

    def named(self, params: Any) -> PanelParams:
        return PanelParams.of(params, slots_for(self.sizes))

    def sieves(self, params: Array) -> tuple[Sieve, Sieve]:
        p = self.named(params)
        return (
            Sieve.build(p.heterogeneity, self.sizes[0], False, p.mean, p.spread, self.degree),
            Sieve.build(p.error, self.sizes[1], self.symmetric, 0.0, p.noise, self.degree),
        )

    def __call__(self, params: Array, x: Array) -> Array:
        """P(y = 1 | x) for a person drawn at random."""
        heterogeneity, error = self.sieves(params)
        points, mass = heterogeneity.quadrature(
            _NODES_PER_SLOT * slots_for(self.sizes), self.degree
        )
        index = x @ self.named(params).coefficients
        return error.density.cdf(index[:, None] - points, self.degree) @ mass

    def widened(self, columns: int) -> Widened:
        return Widened.of_index(self, columns)
