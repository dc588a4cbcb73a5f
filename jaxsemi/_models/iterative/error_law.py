"""The error's distribution given an index, and what each answer then says about its error.

F is the isotonic regression of y on the index t. By (2.9) of Tanaka and Hoshino (2012),

    E[error | y, x] = -(y - F) * (the integral up to t of (mean - s) dF(s)) / (kappa + F (1 - F))
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxsemi._smoothing.bandwidth import widened_for_signal
from jaxsemi._smoothing.guides import log_odds
from jaxsemi._smoothing.isotonic import pool_adjacent, sort_and_pool
from jaxsemi._types import Numbers, Scalar

CELLS = 192
_LEAST_DENSITY = 0.01
_CELL_WIDTH = (
    2.4  # in deviations of the index, times n^(-1/4), at which the bias is of order 1 / sqrt(n)
)
_SPAN = 5.0  # of the index, in its deviations
_GUIDING_ROWS = 10.0  # that a logit counts for
_STRETCH = 2.5  # the grid is even within about this many deviations, and widens beyond


class Between(NamedTuple):
    """Each row's place between two neighbouring nodes."""

    left: Numbers
    share: Numbers  # that goes to the right-hand node

    def spread(self, values: Array, nodes: int) -> Array:
        share = self.share.reshape(-1, *[1] * (values.ndim - 1))
        sums = jnp.zeros((nodes, *values.shape[1:]), values.dtype)
        return sums.at[self.left].add((1 - share) * values).at[self.left + 1].add(share * values)

    def read(self, values: Array) -> Array:
        share = self.share.reshape(-1, *[1] * (values.ndim - 1))
        return (1 - share) * values[self.left] + share * values[self.left + 1]


# Nodes in standard deviations of the index.
_EVEN = np.linspace(-2.2, 2.2, CELLS)
NODES = _STRETCH * np.sinh(_EVEN)


def locate(standardized: Array) -> Between:
    position = jnp.clip(
        (jnp.arcsinh(standardized / _STRETCH) - _EVEN[0]) / (_EVEN[1] - _EVEN[0]), 0, CELLS - 1
    )
    left = jnp.minimum(position.astype(jnp.int32), CELLS - 2)
    return Between(left, position - left)


def standardize(index: Array, weights: Array) -> tuple[Array, Array]:
    centered = index - weights @ index / weights.sum()
    spread = jnp.sqrt(weights @ centered**2 / weights.sum())
    return centered / spread, spread


def _grid_cdf(place: Between, y: Array, weights: Array) -> Array:
    return pool_adjacent(place.spread(weights * y, CELLS), place.spread(weights, CELLS))


def _imputation_factor(points: Any, cdf: Array, kappa: Scalar) -> Array:
    """The integral of (mean - s) dF(s) up to each point, over kappa + F(1 - F).

    Mass that the isotonic fit leaves beyond the points is put on the first and the last.
    """
    jumps = jnp.diff(cdf, prepend=0)
    mean = jumps @ points + (1 - cdf[-1]) * points[-1]
    return jnp.cumsum((mean - points) * jumps) / (kappa + cdf * (1 - cdf))


def imputed_errors(
    exact: bool, index: Array, y: Array, weights: Array, near: Array, kappa: Scalar
) -> Array:
    """E[error | y, x] of Tanaka and Hoshino's (2.9), by sorting or on a grid."""
    if exact:
        # Rows of weight zero must not become the first or last point.
        inside = jnp.clip(
            index,
            jnp.where(weights > 0, index, jnp.inf).min(),
            jnp.where(weights > 0, index, -jnp.inf).max(),
        )
        order, cdf = sort_and_pool(inside, y, weights)
        errors = -(y[order] - cdf) * _imputation_factor(inside[order], cdf, kappa)
        return jnp.zeros_like(index).at[order].set(errors, unique_indices=True)
    standardized, spread = standardize(index, weights * near)
    return -imputed_scores(standardized, y, weights, kappa, 1.0).score * spread


class WorkingScores(NamedTuple):
    """Each row's score and information for its own index."""

    score: Array
    information: Array
    cdf: Array  # at NODES, to price a move of the index
    instrument: Any = None  # the information over the density


def coarseness(rows: Scalar) -> Scalar:
    """How many times wider than the grid's the cells should be for so many rows.

    On narrow cells the isotonic fit reproduces rows that lie apart, which then say nothing.
    """
    return jnp.maximum(_CELL_WIDTH * rows**-0.25 / np.diff(NODES).min(), 1)


def imputed_scores(
    standardized: Array, y: Array, weights: Array, kappa: Scalar, wider: Scalar
) -> WorkingScores:
    """Minus the imputed errors, with F on the grid made `wider`.

    The information is rough, with a logit's density. It sets the length of a step, and hardly
    where the steps end.
    """
    place = locate(standardized / wider)
    cdf = _grid_cdf(place, y, weights)
    ends = [extreme(jnp.where(weights > 0, standardized, 0)) for extreme in (jnp.min, jnp.max)]
    factor = place.read(_imputation_factor(jnp.clip(wider * NODES, *ends), cdf, kappa))
    chance, central = place.read(cdf), jnp.clip(standardized, -4, 4)
    density = chance * (1 - chance) + _LEAST_DENSITY
    covariance = weights @ (central * (chance - weights @ chance / weights.sum()))
    density *= jnp.maximum(covariance, _LEAST_DENSITY * weights.sum()) / (weights @ density)
    return WorkingScores(factor * (y - chance), (factor + _LEAST_DENSITY) * density, cdf)


class JumpShapes(NamedTuple):
    """What a jump of F adds at each node once smoothed: to F, its density, and its bend."""

    width: Scalar
    inner: Array  # (3, nodes, jumps between nodes); these stay the same from step to step

    @classmethod
    def of_width(cls, width: Scalar) -> "JumpShapes":
        return cls(width, _smoothed_jumps((NODES[1:] + NODES[:-1]) / 2, width))


def _smoothed_jumps(points: Any, width: Scalar) -> Array:
    # A logistic kernel, whose tails keep far-out rows from counting for too much.
    rising = 1 / (1 + jnp.exp(jnp.clip((points - NODES[:, None]) * 1.7 / width, -40, 40)))
    slope = rising * (1 - rising)
    return jnp.stack([rising, slope * 1.7 / width, slope * (1 - 2 * rising)])


def smoothed_scores(
    standardized: Array, y: Array, weights: Array, shapes: JumpShapes, kappa: Scalar
) -> WorkingScores:
    """Efficient scores, with F the isotonic fit after smoothing its jumps."""
    place = locate(standardized)
    jumps = jnp.diff(_grid_cdf(place, y, weights), prepend=0, append=1)
    ends = [extreme(jnp.where(weights > 0, standardized, 0)) for extreme in (jnp.min, jnp.max)]
    outer = _smoothed_jumps(jnp.stack([ends[0] - 1, ends[1] + 1]), shapes.width)
    cdf, density, bend = shapes.inner @ jumps[1:-1] + outer @ jumps[::CELLS]
    sharpened = cdf - bend * np.pi**2 / 6  # less the leading bias of the smoothing
    factor = density / (kappa + cdf * (1 - cdf))
    each = place.read(factor)
    return WorkingScores(
        each * (y - place.read(sharpened)), place.read(factor * density), cdf, each
    )


def steady_information(
    standardized: Array, y: Array, weights: Array, working: WorkingScores, smoothing: Scalar
) -> Array:
    """Each row's information, for a variance.

    The isotonic fit's density would meet itself there, and its noise would pass for information.
    So it counts only as far as that fit departs from a logit by more than chance (James and
    Stein). The rest is the density of a logit, corrected by a wide kernel.
    """
    place, line, rows = locate(standardized), log_odds(standardized, y, weights), weights.sum()
    chances = jax.nn.sigmoid(line(standardized))
    spread = weights @ (chances - weights @ chances / weights.sum()) ** 2
    strength = rows * spread / (weights @ (chances * (1 - chances)))
    width = widened_for_signal(1.5 * rows**-0.2, strength)
    near = jnp.exp(-jnp.minimum(((NODES - NODES[:, None]) / width) ** 2, 200) / 2)
    left, mass = (near @ place.spread(v, CELLS) for v in (weights * (y - chances), weights))
    correction = jnp.asarray(jnp.gradient(left / (mass + _GUIDING_ROWS), NODES))
    guide = line.slope * chances * (1 - chances)
    density = jnp.maximum(guide + place.read(correction), jnp.abs(guide) / 10)
    variances = chances * (1 - chances) + _LEAST_DENSITY
    departure = weights @ ((place.read(working.cdf) - chances) ** 2 / variances)
    by_chance = _SPAN / (2 * np.sqrt(np.pi) * smoothing)  # the smoother's degrees of freedom
    shrinkage = jnp.maximum(1 - by_chance / departure, 0)
    return shrinkage * working.information + (1 - shrinkage) * working.instrument * density


def probit_scores(index: Array, y: Array) -> tuple[Array, Array]:
    index = jnp.clip(index, -8, 8)
    log_density, sign = -(index**2) / 2 - np.log(2 * np.pi) / 2, 2 * y - 1
    return sign * jnp.exp(log_density - log_ndtr(sign * index)), jnp.exp(
        2 * log_density - log_ndtr(index) - log_ndtr(-index)
    )
