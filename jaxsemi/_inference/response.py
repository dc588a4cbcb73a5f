"""E[y | x] as a differentiable function: what predictions and effects are built from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit, logit, ndtr, ndtri

from jaxsemi._compile import Program, program
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.intervals import interval_frame
from jaxsemi._runtime import fetch, is_widened, put_rows
from jaxsemi._widening import Widened

RowModel = Callable[[Array, Array], Array]  # from parameters and rows to a number for each row
_BLOCK = 8192  # rows at a time, as each may hold a quadrature


class Linearized(NamedTuple):
    """A weighted sum over rows, and how it moves with the parameters and the data."""

    rows: np.ndarray
    gradient: np.ndarray
    direct: np.ndarray | None = None  # each fitted row's influence through an estimated link
    departure: float = 0.0  # of the sum, from a more precise estimate that these errors are for

    def less(self, other: "Linearized") -> "Linearized":
        direct = None if self.direct is None or other.direct is None else self.direct - other.direct
        rows, gradient = self.rows - other.rows, self.gradient - other.gradient
        return Linearized(rows, gradient, direct, self.departure - other.departure)


class Response:
    """A fitted mean function. A kind of it gives `mean`, `linearize`, `variances` and `redrawn`."""

    @property
    def is_probability(self) -> bool:
        return False

    def free_indices(self, x: np.ndarray) -> np.ndarray | None:
        """(rows, indices): what an estimated link is a function of, if there is one."""
        return None

    def oversmoothed(self, factor: float) -> "Response | None":
        """With a kernel that much wider, if there is one and its noise matters."""
        return None

    def mean(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray, log: bool = False
    ) -> Linearized:
        """Of the means at `x` or their logs; or of the slopes as rows move in their `direction`."""
        raise NotImplementedError

    def redrawn(self, values: np.ndarray, factors: np.ndarray) -> Self:
        """As fitted to a resample, with these parameters and these factors on the weights."""
        raise NotImplementedError

    def variances(self, x: np.ndarray, inference: Inference) -> np.ndarray:
        raise NotImplementedError

    def evaluate(
        self, x: np.ndarray, direction: np.ndarray | None, averaged: bool, log: bool = False
    ) -> np.ndarray:
        """The rows of `linearize` alone, for sums that are `averaged` over rows or are not."""
        return self.linearize(x, direction, np.zeros(len(x)), log).rows

    def _by_formula(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        return inference.table(self.mean(x), self.variances(x, inference), alpha)

    def _by_draws(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        def of_block(rows: np.ndarray) -> pd.DataFrame:
            means = self.mean(rows)
            return inference.drawn_table(means, lambda *draw: self.redrawn(*draw).mean(rows), alpha)

        blocks = np.split(x, range(_BLOCK, len(x), _BLOCK))
        return pd.concat(map(of_block, blocks), ignore_index=True).drop(columns="p_value")

    def table(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        """Each row's mean, with its error and interval."""
        way = self._by_formula if inference.resamples is None else self._by_draws
        return way(x, inference, alpha)


def value_or_slope(function: Callable[[Array], Array], x: Array, direction: Array | None) -> Array:
    return function(x) if direction is None else jax.jvp(function, (x,), (direction,))[1]


def log_if(log: Any, values: Array) -> Array:
    """`log` may be traced, so that one program serves both."""
    return jnp.where(log, jnp.log(jnp.where(log, values, 1.0)), values)


def cdf_and_density(link: str, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if link == "probit":
        return ndtr(t), np.exp(-t * t / 2) / np.sqrt(2 * np.pi)
    return expit(t), expit(t) * expit(-t)


@program(static=1, tiny="least")
def _mean(function: RowModel, params: Array, x: Array) -> Array:
    return function(params, x)


@program(static=2, tiny="least")
def _gradients(function: RowModel, forward: bool, params: Array, x: Array) -> Array:
    if forward:
        return jax.jacfwd(function)(params, x)
    return jax.vmap(jax.grad(lambda p, row: function(p, row[None])[0]), (None, 0))(params, x)


@program(static=1, tiny="least")
def _linearize(
    function: RowModel, log: Any, params: Array, x: Array, direction: Array | None, mass: Array
) -> tuple[Array, Array]:
    def of_rows(params: Array) -> Array:
        values = value_or_slope(lambda x: log_if(log, function(params, x)), x, direction)
        # A logarithm's slope would be finite even where its argument is negative.
        return jnp.where(log & (function(params, x) <= 0), jnp.nan, values)

    rows, pull_back = jax.vjp(of_rows, params)
    return rows, pull_back(mass)[0]


def _blocks(rows: np.ndarray, mode: str = "edge") -> Iterator[Array]:
    return (
        put_rows(rows[start : start + _BLOCK], mode, 16) for start in range(0, len(rows), _BLOCK)
    )


@dataclass(frozen=True)
class ParametricResponse(Response):
    """A known JAX function `function(params, x)` of each row; for `interval`, a probability."""

    function: RowModel
    params: np.ndarray
    scale: str = "probit"  # on which intervals are symmetric, so that they stay inside [0, 1]
    forward_mode: ClassVar[bool] = False  # which suits a function whose rows share much work

    @property
    def is_probability(self) -> bool:
        return True

    def _widened(self, x: np.ndarray) -> Widened:
        return Widened.of(self.function, x.shape[1]) if is_widened(x) else Widened(self.function)

    def _suited(self, compiled: Program) -> Program:
        is_costly = getattr(self.function, "integrates_each_row", False)
        return compiled.for_costly_rows if is_costly else compiled

    def mean(self, x: np.ndarray) -> np.ndarray:
        function, params, columns = self._widened(x)
        blocks, wide = _blocks(columns.added(x)), params.added(self.params)
        parts = [fetch(_mean(function, wide, block)) for block in blocks]
        return np.concatenate(parts)[: len(x)]

    def redrawn(self, values: np.ndarray, factors: np.ndarray) -> Self:
        return replace(self, params=values)

    def variances(self, x: np.ndarray, inference: Inference) -> np.ndarray:
        function, params, columns = self._widened(x)
        at, blocks = (
            (function, self.forward_mode, params.added(self.params)),
            _blocks(columns.added(x)),
        )
        gradients = (
            params.dropped(fetch(self._suited(_gradients)(*at, block))) for block in blocks
        )
        return np.concatenate([*map(inference.variances, gradients)])[: len(x)]

    def _by_formula(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        mean, error = self.mean(x), np.sqrt(self.variances(x, inference))
        center = (ndtri if self.scale == "probit" else logit)(np.clip(mean, 1e-15, 1 - 1e-15))
        half = inference.critical(alpha) * error / cdf_and_density(self.scale, center)[1]
        lower, upper = (cdf_and_density(self.scale, center + s * half)[0] for s in (-1, 1))
        return interval_frame(mean, error, np.minimum(lower, mean), np.maximum(upper, mean))

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray, log: bool = False
    ) -> Linearized:
        function, params, columns = self._widened(x)
        moving = repeat(None) if direction is None else _blocks(columns.added(direction))
        blocks = zip(_blocks(columns.added(x)), moving, _blocks(mass, "constant"), strict=False)
        at = function, log, params.added(self.params)
        rows, gradients = zip(
            *(fetch(self._suited(_linearize)(*at, *b)) for b in blocks), strict=True
        )
        return Linearized(np.concatenate(rows)[: len(x)], params.dropped(np.sum(gradients, axis=0)))


@dataclass(frozen=True)
class LinearResponse(Response):
    """The leading values are an intercept, if there is a `constant`, and the columns' slopes."""

    values: np.ndarray
    constant: bool
    columns: tuple[int, ...] | None = None  # those that have a slope, unless all do

    def _gradients(self, x: np.ndarray, level: float = 1.0) -> np.ndarray:
        x = x if self.columns is None else x[:, self.columns]
        x = np.column_stack([np.full((len(x), int(self.constant)), level), x])
        return np.pad(x, [(0, 0), (0, len(self.values) - x.shape[1])])

    def redrawn(self, values: np.ndarray, factors: np.ndarray) -> Self:
        return replace(self, values=values)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self._gradients(x) @ self.values

    def variances(self, x: np.ndarray, inference: Inference) -> np.ndarray:
        return inference.variances(self._gradients(x))

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray, log: bool = False
    ) -> Linearized:
        rows = self._gradients(x) if direction is None else self._gradients(direction, 0.0)
        if not log:
            return Linearized(rows @ self.values, mass @ rows)
        means = np.where((means := self.mean(x)) > 0, means, np.nan)
        if direction is None:
            return Linearized(np.log(means), mass / means @ rows)
        slopes = rows @ self.values / means
        return Linearized(slopes, mass / means @ (rows - slopes[:, None] * self._gradients(x)))
