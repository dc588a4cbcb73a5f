"""From a user's arrays to a whole fit. Wrong shapes raise, and wrong values fail the fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier

from jaxsemi._arrays import Values, is_traced, when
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
    valid: Values

    @classmethod
    def of(cls, x: Array, y: Array, weights: Values, binary: bool, weighted: bool) -> "Rows":
        """A row of weight zero may hold anything, so samples of several sizes can share a batch."""
        usable = jnp.isfinite(x).all(axis=1) & ((y == 0) | (y == 1) if binary else jnp.isfinite(y))
        valid, other = are_weights(weights) & (usable | (weights == 0)).all(), weights.argmax()
        x, y = jnp.where(usable[:, None], x, x[other]), jnp.where(usable, y, y[other])
        sampling = Sampling(weights / weights.mean(), Counts(len(y)), len(y), weighted)
        return cls(in_full(x), in_full(y), sampling, whitened(in_full(x), sampling), valid)

    def with_regressors(self, x: Array) -> "Rows":
        return Rows.of(x, self.y, self.sampling.weights, False, self.sampling.weighted)

    def checked(self, fit: Fit) -> Fit:
        """Failed, if these rows are bad input or cannot identify anything."""
        varies = (jnp.ptp(self.present(self.x), axis=0) > 0).all()
        enough = (jnp.ptp(self.present(self.y)) > 0) & jnp.isfinite(self.white.transform).all()
        enough &= varies & (self.sampling.size >= least_rows(self.x.shape[1]))
        bad = ~self.valid | (fit.status == Status.BAD_INPUT)
        return failed(failed(fit, ~enough, Status.NOT_IDENTIFIED), bad, Status.BAD_INPUT)

    def present(self, values: Values) -> Values:
        """With a row that counts in place of each row of weight zero."""
        weights = self.sampling.weights
        return jnp.where(weights > 0, values.T, values[weights.argmax()][..., None]).T

    def distinct(self) -> Values:
        return distinct_values(self.present(self.x), self.sampling.counts)

    def present_white(self) -> Whitening:
        return replace(self.white, z=self.present(self.white.z))

    def is_separated(self) -> Array:
        return separating_columns(self.present(self.y), self.present_white()).any()


Model = tuple[Any, ...]
"""A function and its first arguments. It then takes `Rows`, any other arrays, and any bandwidth."""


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


def require_shapes(matrices: dict[str, Array], vectors: dict[str, Any]) -> None:
    """By their arguments' names. All must have the rows of the first matrix."""
    rows = next(iter(matrices.values())).shape[:1]
    for name, x in matrices.items():
        if x.ndim != 2 or not x.size or x.shape[:1] != rows:
            raise DataError(
                f"{name} has shape {x.shape}, and must be (rows, regressors), with no constant. "
                f"Use {name}[:, None] for one regressor, and jax.vmap for a batch."
            )
    for name, given in vectors.items():
        if given is not None and given.shape != (shape := () if name == "bandwidth" else rows):
            raise DataError(
                f"{name} has shape {given.shape}, and must have shape {shape}. Use jax.vmap for a "
                "batch."
            )


@program(static=2)
def _whole(
    model: Model, binary: bool, x: Array, y: Array, weights: Any, bandwidth: Any, others: Any
) -> Fit:
    dtype = jnp.promote_types(x.dtype, jnp.float32) if x.dtype.kind in "fV" else in_full(x).dtype
    # Without the barrier, the compiler spends seconds on folding sums of many ones.
    given = optimization_barrier(jnp.ones(len(y))) if weights is None else in_full(weights)
    function, *fixed = model
    with placed(dtype, None):
        rows = Rows.of(x, y, given, binary, weights is not None)
        if bandwidth is None:
            fit = function(*fixed, rows, *others)
        else:
            fit = function(*fixed, rows, *others, in_full(bandwidth))
            fit = failed(fit, ~((bandwidth > 0) & jnp.isfinite(bandwidth)), Status.BAD_INPUT)
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, rows.checked(fit))


def whole_fit(
    model: Model, binary: bool, x: Any, y: Any, weights: Any, bandwidth: Any = None, *others: Array
) -> Fit:
    """One compiled program, for a model whose outcome must be `binary` or need not."""
    if isinstance(bandwidth, str):
        raise DataError(f"bandwidth={bandwidth!r} must be a number, or None for the automatic one.")
    x, y, weights, bandwidth = map(on_device, (x, y, weights, bandwidth))
    require_shapes({"x": x}, {"y": y, "weights": weights, "bandwidth": bandwidth})
    return _whole(model, binary, x, y, weights, bandwidth, others)


def is_known_binary(y: Any, weights: Any, binary: bool | None) -> bool | None:
    """None if only the values of a traced or weighted outcome can tell."""
    if binary is None and (y := on_device(y)).dtype == bool:
        return True
    if binary is None and weights is None and not is_traced(y):
        return bool(np.isin(jax.device_get(y), (0, 1)).all())
    return binary


def by_outcome(fit: Callable[[bool], Fit], binary: bool | None, rows: Rows) -> Fit:
    """`fit(binary)`, with both compiled if that is not known: each kind has its own smoother."""
    if binary is not None:
        return fit(binary)
    of_numbers, of_binary = (jax.jit(partial(fit, kind)) for kind in (False, True))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), of_numbers.eval_shape())
    is_binary = jnp.isin(rows.present(rows.y), np.array([0, 1])).all()
    return when(is_binary, of_binary, when(~is_binary, of_numbers, blank))
