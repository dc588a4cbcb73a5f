"""A regression whose last regressor a first step generated (Murphy and Topel, 1985).

The second step solves score(b, a) = 0 at the first step's a. So db / da = -H^-1 d score / da, and
automatic differentiation supplies the last factor.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._runtime import fetch, put_rows

RowLoss = Callable[[Array, Array], Array]  # from each row's index and outcome


@program(static=2)
def _changes(
    loss: RowLoss, generate: Callable[[Array], Array], rows: tuple[Array, ...], slope: Array
) -> tuple[Array, Array]:
    """Of each row's score in its index and in the `slope`, as its first step's index moves."""
    first, rest, regressor, y = rows

    def total(rest: Array, slopes: Array, moved: Array) -> Array:
        return loss(rest + slopes * (regressor + generate(moved) - generate(first)), y).sum()

    def scores(moved: Array) -> tuple[Array, Array]:
        return jax.grad(total, (0, 1))(rest, jnp.full_like(rest, slope), moved)

    return jax.jvp(scores, (first,), (jnp.ones_like(first),))[1]


def score_derivative(
    loss: RowLoss,
    generate: Callable[[Array], Array],
    second: tuple[np.ndarray, np.ndarray],
    first: tuple[np.ndarray, np.ndarray],
    y: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """d score / da. Each step is its regressors and coefficients.

    The generated regressor is `generate` of the first step's index, plus anything known.
    """
    (x, b), (z, a) = second, first
    rows = z @ a, x[:, :-1] @ b[:-1], x[:, -1], y
    found = fetch(_changes(loss, generate, tuple(put_rows(r, "edge") for r in rows), b[-1]))
    by_index, by_slope = (part[: len(y)] * weights for part in found)
    return np.vstack([x[:, :-1].T * by_index, by_slope]) @ z
