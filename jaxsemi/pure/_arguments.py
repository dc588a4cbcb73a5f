"""From a user's arrays to a whole fit. Wrong shapes raise, and wrong values fail the fit."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier

from jaxsemi._arrays import Values
from jaxsemi._compile import program
from jaxsemi._errors import DataError
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import in_full, placed
from jaxsemi._solve.driver import Status
from jaxsemi.pure._fit import Fit, failed
from jaxsemi.pure._identification import distinct_values, separating_columns
from jaxsemi.pure._whitening import Whitening, least_rows, whitened


class Rows(NamedTuple):
    x: Values
    y: Values
    sampling: Sampling
    white: Whitening

    def present(self, values: Values) -> Values:
        """With a row that counts in place of each row of weight zero."""
        weights = self.sampling.weights
        return jnp.where(weights > 0, values.T, values[weights.argmax()][..., None]).T

    def distinct(self) -> Values:
        return distinct_values(self.present(self.x), self.sampling.counts)

    def is_separated(self) -> Array:
        white = replace(self.white, z=self.present(self.white.z))
        return separating_columns(self.present(self.y), white).any()


Model = tuple[Any, ...]
"""A function and its first arguments. It then takes `Rows`, and a bandwidth if one was given."""


def on_device(values: Any) -> Any:
    if values is None or isinstance(values, jax.Array):
        return values
    if isinstance(values, list | tuple):  # whose items may be traced
        return jnp.asarray(values)
    values = np.asarray(values)
    try:
        return jax.device_put(values if values.dtype.kind in "fiub" else values.astype(float))
    except (TypeError, ValueError) as error:
        raise DataError(f"A whole fit takes arrays of numbers: {error}.") from error


def are_weights(weights: Array) -> Array:
    return (weights >= 0).all() & jnp.isfinite(weights).all() & weights.any()


def _require_shapes(x: Array, y: Array, weights: Any, bandwidth: Any) -> None:
    if x.ndim != 2 or not x.size:
        raise DataError(
            f"x has shape {x.shape}, and must be (rows, regressors), with no constant. Use "
            "x[:, None] for one regressor, and jax.vmap for a batch."
        )
    expected = (
        ("y", y, x.shape[:1]),
        ("weights", weights, x.shape[:1]),
        ("bandwidth", bandwidth, ()),
    )
    for name, given, shape in expected:
        if given is not None and given.shape != shape:
            raise DataError(
                f"{name} has shape {given.shape}, and must have shape {shape}. Use jax.vmap for a "
                "batch."
            )


@program(static=2)
def _whole(model: Model, binary: bool, x: Array, y: Array, weights: Any, bandwidth: Any) -> Fit:
    dtype = jnp.promote_types(x.dtype, jnp.float32) if x.dtype.kind in "fV" else in_full(x).dtype
    # Without the barrier, the compiler spends seconds on folding sums of many ones.
    given: Values = optimization_barrier(jnp.ones(len(y))) if weights is None else in_full(weights)
    usable = jnp.isfinite(x).all(axis=1) & ((y == 0) | (y == 1) if binary else jnp.isfinite(y))
    # A row of weight zero may hold anything, so samples of several sizes can share a batch.
    valid, other = are_weights(given) & (usable | (given == 0)).all(), given.argmax()
    x, y = in_full(jnp.where(usable[:, None], x, x[other])), in_full(jnp.where(usable, y, y[other]))
    function, *fixed = model
    with placed(dtype, None):
        sampling = Sampling(given / given.mean(), Counts(len(y)), len(y), weights is not None)
        rows = Rows(x, y, sampling, whitened(x, sampling))
        if bandwidth is None:
            fit = function(*fixed, rows)
        else:
            fit = function(*fixed, rows, in_full(bandwidth))
            valid &= (bandwidth > 0) & jnp.isfinite(bandwidth)
    varies = (jnp.ptp(rows.present(x), axis=0) > 0).all() & (jnp.ptp(rows.present(y)) > 0)
    enough = varies & (sampling.size >= least_rows(x.shape[1]))
    fit = failed(fit, ~(enough & jnp.isfinite(rows.white.transform).all()), Status.NOT_IDENTIFIED)
    fit = failed(fit, ~valid, Status.BAD_INPUT)
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, fit)


def whole_fit(
    model: Model, binary: bool, x: Any, y: Any, weights: Any, bandwidth: Any = None
) -> Fit:
    """One compiled program, for a model whose outcome must be `binary` or need not."""
    if isinstance(bandwidth, str):
        raise DataError(f"bandwidth={bandwidth!r} must be a number, or None for the automatic one.")
    arrays = [on_device(values) for values in (x, y, weights, bandwidth)]
    _require_shapes(*arrays)
    return _whole(model, binary, *arrays)
