"""Kernel regression on one index or two, guided by a parametric fit.

The indices are standardised, and then squeezed smoothly into a square. One grid therefore holds
any data, and the kernel widens in the tails, where rows are sparse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._smoothing import plane
from jaxsemi._smoothing.guides import regression
from jaxsemi._smoothing.local import DEFAULT_RIDGE, corrected_chance, logit_columns, logit_prior
from jaxsemi._types import Scalar

EDGE = 3.5  # standard deviations
MOST_NODES = 256
_NODES_PER_BANDWIDTH = 2.5
_SIZES = (32, 48, 64, 96, 128, 192, MOST_NODES)
_CUBIC_PENALTIES = np.array([1e-9, 1e-3, 1.0, 5.0])  # by degree
_FOLD_PENALTIES = np.repeat([1e-9, 1e-3, 0.02, 0.2], [1, 2, 3, 6])
# What the guide counts for in a local plane: in its height as rows, unless the outcome is binary,
# and in its slopes.
_GUIDE_ROWS, _SLOPE_STIFFNESS = 2.0, 3.0
_EXTRAPOLATING_WEIGHT = 0.2
_FILLED_AREA = 15.0  # of the square, by the rows of two standardised indices


def _powers(indices: int, degree: int) -> plane.Powers:
    """The exponents of a polynomial's terms, by degree: (0, 0), (1, 0), (0, 1), (2, 0) and on."""
    exponents = product(range(degree, -1, -1), repeat=indices)
    return tuple(sorted((powers for powers in exponents if sum(powers) <= degree), key=sum))


def _cubic_penalties(indices: int) -> np.ndarray:
    return _CUBIC_PENALTIES[np.sum(_powers(indices, 3), axis=1)]


def smallest_bandwidth(nodes: int) -> float:
    return _NODES_PER_BANDWIDTH * 2 * EDGE / (nodes - 3)


def nodes_for(bandwidth: float) -> int:
    return next((size for size in _SIZES if smallest_bandwidth(size) <= bandwidth), MOST_NODES)


def squeezed(standardized: Any) -> Any:
    """Nearly unchanged within a standard deviation, and never beyond `EDGE`."""
    return standardized / (1 + (standardized / EDGE) ** 2) ** 0.5


def _moments(indices: Array, weights: Array) -> tuple[Array, Array]:
    """Each index's mean and standard deviation, as columns. A constant index plays no part."""
    center = (indices @ weights / weights.sum())[:, None]
    variance = ((indices - center) ** 2 @ weights / weights.sum())[:, None]
    return center, jnp.sqrt(jnp.where(variance > 0, variance, 1))


def _cubic(standardized: Array) -> Array:
    """The usual guide's terms. Those that bend level off, so that far out it runs on as a plane."""
    bounded = squeezed(standardized)
    bends = [powers for powers in _powers(len(bounded), 3) if sum(powers) > 1]
    bent = [prod(t**p for t, p in zip(bounded, powers, strict=True)) for powers in bends]
    return jnp.stack([jnp.ones_like(bounded[0]), *standardized, *bent])


def _fold(standardized: Array, across: Array) -> Array:
    """The terms of a plane with three smooth folds across each index, and across a combination.

    Beyond its folds it is straight. A sum of two curves, or a curve of a sum, thus carries on
    as it does where the rows are.
    """
    directions = across @ standardized, *standardized
    bent = [jnp.sqrt(1 + (t - place) ** 2) for t in directions for place in (-1, 0, 1)]
    return jnp.stack([jnp.ones_like(bent[0]), *standardized, *bent])


def _steepest(standardized: Array, y: Array, weights: Array) -> Array:
    """The combination of the indices, of variance one, along which a cubic fit changes most."""
    cubic = regression(False, _cubic(standardized), y, weights, _cubic_penalties(2))
    gradient = jax.grad(lambda at: jnp.sum(cubic @ _cubic(at)))(standardized)
    (first, both), (_, second) = (gradient * weights) @ gradient.T
    angle = jnp.arctan2(2 * both, first - second) / 2  # of that matrix's leading eigenvector
    direction = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    return direction / jnp.sqrt(weights @ (direction @ standardized) ** 2 / weights.sum())


def slope_noise(bandwidth: float) -> float:
    """The chi-squared that noise alone gives to the surface's slope in one index.

    Each term of the guide adds its power of that index. The local planes add the variance of
    a Gaussian kernel's derivative, over the area that the rows fill.
    """
    return sum(p for p, _ in _powers(2, 3)) + _FILLED_AREA / (8 * np.pi * bandwidth**4)


class Surface(NamedTuple):
    center: Array  # of each index, as a column
    spread: Array
    across: Array | None  # the direction of a folded guide
    guide: Array  # the coefficients of its terms; for a binary outcome, in log-odds
    local: Array  # at the nodes: the information and the score, for each bandwidth in turn

    def standardized(self, indices: Array) -> Array:
        return (indices - self.center) / self.spread

    def guide_at(self, standardized: Array) -> Array:
        terms = _cubic(standardized) if self.across is None else _fold(standardized, self.across)
        return self.guide @ terms


@dataclass(frozen=True)
class SurfaceSmoother:
    """It is static under jit. Indices have shape (1 or 2, n), and a weight of one is one row's."""

    binary: bool
    nodes: int
    # Whether it is to be read far from the rows, where a cubic would swerve. Its guide is then
    # a folded plane, and gives way sooner to what few rows there are.
    extrapolates: bool = False

    @property
    def _guide_weight(self) -> float:
        return _EXTRAPOLATING_WEIGHT if self.extrapolates else 1.0

    @property
    def _axis(self) -> plane.Axis:
        return plane.Axis(-EDGE, EDGE, self.nodes)

    def fit(
        self, indices: Array, y: Array, weights: Array, bandwidths: Sequence[Scalar]
    ) -> Surface:
        center, spread = _moments(indices, weights)
        standardized = (indices - center) / spread
        across = _steepest(standardized, y, weights) if self.extrapolates else None
        terms = _cubic(standardized) if across is None else _fold(standardized, across)
        penalties = _cubic_penalties(len(indices)) if across is None else _FOLD_PENALTIES
        guide = regression(self.binary, terms, y, weights, penalties)
        if self.binary:
            columns = logit_columns(y, weights, guide @ terms)
        else:
            columns = weights, weights * (y - guide @ terms)
        binned = plane.spread(self._axis, squeezed(standardized), jnp.stack(columns, axis=1))
        fields = [field for h in bandwidths for field in self._net_of_slopes(binned, h)]
        return Surface(center, spread, across, guide, jnp.concatenate(fields))

    def _net_of_slopes(self, binned: Array, bandwidth: Scalar) -> tuple[Array, Array]:
        """At each node, the information on a local plane's height, and each outcome's score."""
        axis, stiffness = self._axis, self._guide_weight * _SLOPE_STIFFNESS
        count = 1 if len(binned) == self.nodes else 2
        mass, first, *more = plane.node_sums(axis, binned[:, :1], _powers(count, 2), bandwidth)
        total, by_first, *by = plane.node_sums(axis, binned[:, 1:], _powers(count, 1), bandwidth)
        if count == 1:
            on_first = first / (more[0] + stiffness)
            return mass - on_first * first, total - on_first * by_first
        (second, first_first, first_second, second_second), (by_second,) = more, by
        first_first, second_second = (s + stiffness for s in (first_first, second_second))
        determinant = first_first * second_second - first_second**2
        on_first = (second_second * first - first_second * second) / determinant
        on_second = (first_first * second - first_second * first) / determinant
        return (
            mass - on_first * first - on_second * second,
            total - on_first * by_first - on_second * by_second,
        )

    def residuals(self, indices: Array, columns: Array, weights: Array, bandwidth: Scalar) -> Array:
        """What is left of (n, columns) of numbers by their fits, in one pass over the rows."""
        center, spread = _moments(indices, weights)
        standardized = (indices - center) / spread
        terms, points = _cubic(standardized), squeezed(standardized)
        gram = (terms * weights) @ terms.T + np.diag(_cubic_penalties(len(indices)))
        left = columns - terms.T @ jnp.linalg.solve(gram, (terms * weights) @ columns)
        weighted = jnp.column_stack([weights, weights[:, None] * left])
        mass, totals = self._net_of_slopes(plane.spread(self._axis, points, weighted), bandwidth)
        return left - plane.read(self._axis, totals / (jnp.abs(mass) + _GUIDE_ROWS), points).T

    def at(self, surface: Surface, indices: Array) -> Array:
        """The fit at some points, with a row for each of the surface's bandwidths."""
        standardized = surface.standardized(indices)
        guide = surface.guide_at(standardized)
        local = plane.read(self._axis, surface.local, squeezed(standardized))
        information, score = local[0::2], local[1::2]
        if self.binary:
            return corrected_chance(
                guide, information, score, logit_prior(guide, self._guide_weight * DEFAULT_RIDGE)
            )
        return guide + score / (jnp.abs(information) + self._guide_weight * _GUIDE_ROWS)

    def fitted(self, indices: Array, y: Array, weights: Array, bandwidth: Scalar) -> Array:
        """Each row's fit, from all the rows."""
        return self.at(self.fit(indices, y, weights, [bandwidth]), indices)[0]
