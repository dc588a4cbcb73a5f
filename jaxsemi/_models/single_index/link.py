"""The estimated link of a single-index model, evaluated at new points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import ExtrapolationWarning, warn
from jaxsemi._inference.algebra import distinct
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import Linearized, RowModel, value_or_slope
from jaxsemi._runtime import fetch, put_rows
from jaxsemi._smoothing.engine import plan_engine
from jaxsemi._smoothing.kernels import KERNELS, Kernel
from jaxsemi._smoothing.local import DEFAULT_RIDGE, Smoother
from jaxsemi._smoothing.repeats import Repeats
from jaxsemi._types import Numbers, Scalar

_KNOTS = 33
# Averaging over rows removes the noise of a narrower kernel, but not the bias of a wide one.
_AVERAGING = 0.6
# Extrapolating fits at two bandwidths to zero removes the leading term of the bias.
_DEBIASING = ((1.0, 2.0), (2**0.5, -1.0))


class _LinkRows(NamedTuple):
    fitted: Array  # the index
    y: Array
    weights: Array
    bandwidth: Scalar
    low: Scalar
    high: Scalar
    copies: Array | None  # None for one each
    fallback: Numbers  # of each target


def _debiased(fits: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(share * fit for (_, share), fit in zip(_DEBIASING, fits, strict=True)))


def _smooth(smoother: Smoother, data: _LinkRows, targets: Array) -> Array:
    """Targets join the fitted rows with weight zero, so leaving them out changes nothing."""
    inside = jnp.where(
        targets < data.low, data.low, jnp.where(targets > data.high, data.high, targets)
    )
    u = jnp.concatenate([data.fitted, inside]) / data.bandwidth
    y, weights = (jnp.concatenate([a, jnp.zeros_like(targets)]) for a in (data.y, data.weights))
    repeats = None if data.copies is None else Repeats(jnp.pad(data.copies, (0, len(targets))))
    fits = smoother.leave_one_out(u, y, weights, repeats, jnp.concatenate([data.y, data.fallback]))
    return fits[len(data.fitted) :]


_values = program(static=1)(_smooth)


@program(static=1)
def _influence_at(smoother: Smoother, data: _LinkRows, target: Array) -> Array:
    def fit(weights: Array) -> Array:
        return _smooth(smoother, data._replace(weights=weights), target)[0]

    return jax.grad(fit)(data.weights) * data.weights


def _fit_at(
    smoother: Smoother, form: RowModel, data: _LinkRows, train: Array, params: Array, x: Array
) -> Array:
    fitted = form(params, train)
    # Rounding must not push a fitted row past the ends, where the link is flat.
    low, high = fitted.min() - 1e-6 * data.bandwidth, fitted.max() + 1e-6 * data.bandwidth
    return _smooth(smoother, data._replace(fitted=fitted, low=low, high=high), form(params, x))


@program(static=2)
def _jacobian(
    smoother: Smoother, form: RowModel, data: _LinkRows, train: Array, params: Array, x: Array
) -> Array:
    fit = partial(_fit_at, smoother, form, data, train, x=x)
    return jax.lax.map(jax.linearize(fit, params)[1], jnp.eye(len(params))).T


@program(static=2)
def _linearize(
    smoother: Smoother,
    form: RowModel,
    data: _LinkRows,
    train: Array,
    params: Array,
    change: tuple[Array, Array | None, Array],
) -> tuple[Array, Array, Array]:
    x, direction, mass = change

    def rows(params: Array, weights: Array) -> Array:
        fit = partial(_fit_at, smoother, form, data._replace(weights=weights), train, params)
        return value_or_slope(fit, x, direction)

    values, pull_back = jax.vjp(rows, params, data.weights)
    by_params, by_weights = pull_back(mass)
    return values, by_params, by_weights * data.weights


@dataclass(frozen=True)
class LinearIndex:
    def __call__(self, params: Any, x: Any) -> Any:
        return x @ params


def warn_outside(
    values: np.ndarray, low: float, high: float, what: str, consequence: str, allowed: float = 0.0
) -> None:
    margin = 1e-9 * (high - low)
    outside = (values < low - margin) | (values > high + margin)
    if outside.sum() > allowed * len(values):
        warn(
            f"{outside.sum():,} of {len(values):,} rows have {what} outside the fitted range "
            f"[{low:.4g}, {high:.4g}]; {consequence}.",
            ExtrapolationWarning,
        )


@dataclass(frozen=True)
class KernelLink:
    """The kernel regression of y on the fitted index. It is flat beyond the fitted range."""

    sample: Sample
    index_function: Callable[[Any, Any], Any]
    params: np.ndarray
    bandwidth: float
    binary: bool
    kind: str = "linear"
    kernel: Kernel = KERNELS["gaussian"]
    ridge: float = DEFAULT_RIDGE

    def index(self, x: np.ndarray) -> np.ndarray:
        linear = isinstance(self.index_function, LinearIndex)
        return np.asarray(self.index_function(self.params, x if linear else jnp.asarray(x)))

    @cached_property
    def fitted_index(self) -> np.ndarray:
        self.sample.require_all_rows("The link")
        return self.index(self.sample.x)

    @cached_property
    def _tied_means(self) -> tuple[np.ndarray, np.ndarray]:
        values, tied = distinct(self.fitted_index)
        weights = self.sample.weights
        return values, np.bincount(tied, weights * self.sample.y) / np.bincount(tied, weights)

    def _prepare(self, targets: np.ndarray, widen: float = 1.0) -> tuple[Smoother, _LinkRows]:
        index, sample, copies = self.fitted_index, self.sample, self.sample.sampling.copies
        both = np.concatenate([index, np.clip(targets, index.min(), index.max())])
        radii = np.abs(both - np.median(index)) / (min(widen, 1) * self.bandwidth)
        ridge = self.ridge or DEFAULT_RIDGE / 10
        engine = plan_engine("grid", len(both), radii, self.kernel, max(ridge, 1e-3))
        rows = put_rows(index, "edge"), put_rows(sample.y), put_rows(sample.weights)
        # In a gap that no kernel reaches, join the rows on either side.
        fallback = put_rows(np.interp(targets, *self._tied_means))
        counted = None if copies is None else put_rows(copies)
        data = _LinkRows(*rows, widen * self.bandwidth, index.min(), index.max(), counted, fallback)
        return Smoother(self.kind, self.kernel, engine, max(ridge, 1e-3)), data

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, 0, 1) if self.binary else values

    def _raw(self, targets: np.ndarray, widen: float = 1.0) -> np.ndarray:
        smoother, data = self._prepare(targets, widen)
        return fetch(_values(smoother, data, put_rows(targets, "edge")))[: len(targets)]

    def _warn_outside(self, targets: np.ndarray, allowed: float = 0.0) -> None:
        low, high = self.fitted_index.min(), self.fitted_index.max()
        warn_outside(targets, low, high, "an index", "the link is held flat there", allowed)

    def at(self, targets: np.ndarray) -> np.ndarray:
        self._warn_outside(targets)
        return self._bounded(self._raw(targets))

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.at(self.index(x))

    def _variances(self, targets: np.ndarray, inference: Inference) -> np.ndarray:
        """Of the debiased link, from each row's influence; interpolated for many targets."""
        knots, counts = np.unique(targets), Counts(len(targets))
        if len(knots) > 2 * _KNOTS:
            spaced = np.quantile(targets, np.linspace(0, 1, _KNOTS))
            knots = np.union1d(spaced, counts.central_grid(targets, _KNOTS, 0.002))
        smoother, data = self._prepare(knots)

        def variance(knot: np.ndarray, fallback: np.ndarray) -> float:
            own = (
                data._replace(bandwidth=w * self.bandwidth, fallback=fallback)
                for w, _ in _DEBIASING
            )
            parts = [np.asarray(_influence_at(smoother, rows, knot)) for rows in own]
            return inference.variance(_debiased(parts)[: len(self.sample.y)])

        variances = map(variance, knots[:, None], np.asarray(data.fallback)[:, None])
        return np.interp(targets, knots, list(variances))

    def _few_neighbours_variance(self, targets: np.ndarray) -> np.ndarray:
        """What a handful of agreeing neighbours would hide: one residual of typical size."""
        order, copies = np.argsort(self.fitted_index), self.sample.sampling.copies
        below = np.cumsum(np.append(0, np.ones(len(order)) if copies is None else copies[order]))
        reach = np.outer([-1.25, 1.25], self.bandwidth) + targets
        count = np.diff(below[np.searchsorted(self.fitted_index[order], reach)], axis=0)[0]
        if self.binary:
            return 1 / (count + 2.0) ** 2
        residuals = self.sample.y - self._raw(self.fitted_index)
        return self.sample.counts.mean(residuals**2) * (2 / (count + 1.0)) ** 2

    def band(
        self,
        targets: np.ndarray,
        inference: Inference,
        alpha: float,
        more_variance: np.ndarray | float = 0.0,
    ) -> pd.DataFrame:
        """The link, in an interval about the debiased link that is widened to hold it."""
        value, fits = self.at(targets), [self._raw(targets, widen) for widen, _ in _DEBIASING]
        variance = self._variances(targets, inference) + self._few_neighbours_variance(targets)
        table = inference.table(self._bounded(_debiased(fits)), variance + more_variance, alpha)
        lower = self._bounded(np.min([table["lower"], fits[0], value], axis=0))
        upper = self._bounded(np.max([table["upper"], fits[0], value], axis=0))
        return table.assign(estimate=value, lower=lower, upper=upper)

    def table(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        # To first order the link's noise is uncorrelated with the coefficients'.
        targets = self.index(x)
        smoother, data = self._prepare(targets)
        train, rows = put_rows(self.sample.x, "edge"), put_rows(x, "edge")
        jacobian = fetch(_jacobian(smoother, self.index_function, data, train, self.params, rows))
        return self.band(targets, inference, alpha, inference.variances(jacobian[: len(x)]))

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray
    ) -> Linearized:
        targets = self.index(x)
        self._warn_outside(targets, allowed=0.05)
        smoother, data = self._prepare(targets, _AVERAGING if len(x) > 1 else 1.0)
        change = (
            put_rows(x, "edge"),
            None if direction is None else put_rows(direction),
            put_rows(mass),
        )
        fixed = put_rows(self.sample.x, "edge"), self.params, change
        wider = (data._replace(bandwidth=widen * data.bandwidth) for widen, _ in _DEBIASING)
        found = [fetch(_linearize(smoother, self.index_function, rows, *fixed)) for rows in wider]
        values, gradient, direct = map(_debiased, zip(*found, strict=True))
        return Linearized(values[: len(x)], gradient, direct[: len(self.sample.y)])
