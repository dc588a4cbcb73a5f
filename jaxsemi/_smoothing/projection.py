"""Least squares on a linear spline of an index, in linear time."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solveh_banded

from jaxsemi._arrays import Values, is_traced, namespace
from jaxsemi._runtime import total

_REACH = 2048  # knots either side of zero
_KNOTS = 2 * _REACH + 1
_RIDGE = 0.05  # of a typical row, which only keeps empty knots from being singular


def _at_knots(knots: Values, values: Values) -> Values:
    if is_traced(knots, values):
        return jnp.zeros(_KNOTS, values.dtype).at[knots].add(values)
    return total(np.bincount(knots, values, _KNOTS))


def _solve_tridiagonal(diagonal: Values, before: Values, right_sides: Values) -> Values:
    """A symmetric system, in which `before` links each knot to the one before."""
    if is_traced(diagonal, right_sides):
        return jax.lax.linalg.tridiagonal_solve(before, diagonal, jnp.roll(before, -1), right_sides)
    return solveh_banded(np.array([before, diagonal]), right_sides)


def spline_fit(u: Values, columns: Values, weights: Values, shape: Values, rows: Values) -> Values:
    """Each column's fit by `shape` times a function that is straight between whole values of u."""
    if not columns.size:
        return columns
    xp = namespace(u, columns)
    position = xp.clip(u, -_REACH, _REACH - 1)
    whole = xp.floor(position)
    left, right_share = whole.astype(int) + _REACH, shape * (position - whole)
    right, left_share = left + 1, shape - right_share
    to_left, to_right = weights * left_share, weights * right_share

    def at_knots(on_left: Values, on_right: Values) -> Values:
        return _at_knots(left, to_left * on_left) + _at_knots(right, to_right * on_right)

    diagonal = at_knots(left_share, right_share)
    diagonal = diagonal + _RIDGE * diagonal.sum() / rows + ~diagonal.any()
    cross_products = xp.stack([at_knots(column, column) for column in columns.T], axis=1)
    heights = _solve_tridiagonal(diagonal, _at_knots(right, to_left * right_share), cross_products)
    return xp.stack([left_share * own[left] + right_share * own[right] for own in heights.T]).T
