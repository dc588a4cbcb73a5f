"""A linear equation on a selected sample (Powell, 1987; Robinson, 1988; Newey, 2009).

    E[y | x, z, selected] = x @ b + c(z @ a)

Klein and Spady's fit gives a. Then b is least squares on what kernel regressions on z @ a leave of
y and of x. The first step's error reaches b through the derivative of those normal equations in a.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, assigned, is_traced, namespace
from jaxsemi._compile import program
from jaxsemi._inference.algebra import inverse_or_nan
from jaxsemi._inference.estimate import Influence, Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import column_bucket, fetch, full_precision, put_rows, widen
from jaxsemi._smoothing.surface import MOST_NODES, SurfaceSmoother, nodes_for
from jaxsemi._types import Scalar
from jaxsemi.pure._second_index.fit import in_effective_rows
from jaxsemi.pure._whitening import Whitening, closeness, lenient

_BANDWIDTH_CONSTANT = 1.8


@program(static=1, effort="thorough", tiny="quick")
def _partial_out(
    smoother: SurfaceSmoother, index: Array, columns: Array, weights: Array, bandwidth: Scalar
) -> Array:
    return smoother.residuals(index[None], columns, weights, bandwidth)


@program(static=1, effort="thorough", tiny="quick")
def _slope(
    smoother: SurfaceSmoother, index: Array, y: Array, weights: Array, bandwidth: Scalar
) -> Array:
    curve = smoother.fit(index[None], y, weights, [bandwidth])
    return jax.jvp(lambda at: smoother.at(curve, at[None])[0], (index,), (1 + 0 * index,))[1]


@dataclass(frozen=True)
class PartlyLinear:
    """The second step, among the selected rows."""

    columns: Values  # y, then the whitened regressors
    z: Values
    weights: Values  # they sum to the effective number of rows
    bandwidth: Values

    @property
    def smoother(self) -> SurfaceSmoother:
        nodes = MOST_NODES if is_traced(self.bandwidth) else nodes_for(self.bandwidth)
        return SurfaceSmoother(False, nodes)

    def solve(self, params: Values, factors: Any = 1.0) -> tuple[Values, Values, Values]:
        """The inverse of the bread or NaN, the coordinates, and what is left of the columns."""
        (count, width), weights = self.columns.shape, self.weights * factors
        columns = widen(self.columns, column_bucket(width, self.columns))
        rows = put_rows(self.z @ params, "edge"), put_rows(columns), put_rows(weights)
        left = fetch(_partial_out(self.smoother, *rows, self.bandwidth))[:count, :width]
        products = (left.T * weights) @ left
        inverse = inverse_or_nan(products[1:, 1:])
        return inverse, inverse @ products[1:, 0], left

    def sensitivity(self, params: Values, coords: Values, left: Values) -> Values:
        """The derivative of the normal equations in the selection index's coefficients."""
        xp, weights = namespace(params), self.weights
        index, y = self.z @ params, self.columns @ xp.append(1.0, -coords)
        rows = put_rows(index, "edge"), put_rows(y), put_rows(weights)
        slope = fetch(_slope(self.smoother, *rows, self.bandwidth))[: len(y)]
        # A change of the index's level or size changes nothing, so only the rest of z counts.
        z, index = (a - weights @ a / weights.sum() for a in (self.z, index))
        z = z - xp.outer(index, (weights * index) @ z / (weights @ index**2))
        return -(left[:, 1:].T * (weights * slope)) @ z


class SelectionFit(NamedTuple):
    second: PartlyLinear
    near: Values  # small for rows far from the rest
    rule: Values  # the automatic bandwidth
    values: Values  # b, and then a
    influence: Influence
    objective: Values


@full_precision()  # it has no search that float32 would speed up
def fit_second_step(
    first: Values, by_first: Influence, chosen: Any, z: Values, y: Values, white: Whitening,
    sampling: Sampling, bandwidth: Values = "auto",
) -> SelectionFit:  # fmt: skip
    """From the first step's estimates and influence, and the rows that are `chosen` among its."""
    xp, present = namespace(z), sampling.weights > 0 if is_traced(z) else None
    near = lenient(closeness(z, sampling.counts, present))
    weights = in_effective_rows(sampling, near)
    rule = _BANDWIDTH_CONSTANT * weights.sum() ** (-1 / 5)  # in standard deviations of the index
    bandwidth = rule if isinstance(bandwidth, str) else bandwidth
    second = PartlyLinear(xp.column_stack([y, white.z]), z, weights, bandwidth)
    inverse, coords, left = second.solve(first)
    residuals, slopes = left @ xp.append(1.0, -coords), left[:, 1:]
    scores = sampling.deletion_influence(slopes, weights, inverse) * (weights * residuals)[:, None]

    through = by_first.through(second.sensitivity(first, coords, left)).by_row()
    rows = assigned(through, chosen, through[chosen] + scores) @ inverse @ white.transform.T
    values = xp.append(white.transform @ coords, first)
    influence = Influence(xp.hstack([rows, by_first.by_row()]), np.eye(len(values)))
    return SelectionFit(
        second, near, rule, values, influence, weights @ residuals**2 / weights.sum()
    )


@dataclass(frozen=True)
class SelectionRefits(Refits):
    deletes_units = True
    first: Refits
    second: PartlyLinear
    chosen: np.ndarray
    basis: np.ndarray  # from coordinates to coefficients

    def resampler(self) -> Resampler:
        first = self.first.resampler()

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            params, ok = first.refit(multipliers)
            draws = zip(params, multipliers[:, self.chosen], strict=True)
            coords = np.array([self.second.solve(*draw)[1] for draw in draws])
            return np.hstack([coords @ self.basis.T, params]), ok

        return Resampler(refit, first.cells)
