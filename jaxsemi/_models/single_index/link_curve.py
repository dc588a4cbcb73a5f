"""The estimated link of a single-index model, evaluated at new points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._errors import ExtrapolationWarning, warn
from jaxsemi._inference.algebra import distinct
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.single_index import link_programs as programs
from jaxsemi._models.single_index.binned_rows import SmoothedRows
from jaxsemi._models.single_index.link_programs import LinkRows
from jaxsemi._models.single_index.monotone import MonotoneCurve
from jaxsemi._runtime import fetch, put_rows
from jaxsemi._smoothing.bandwidth import AVERAGING
from jaxsemi._smoothing.engine import plan_engine
from jaxsemi._smoothing.kernels import KERNELS, Kernel
from jaxsemi._smoothing.local import DEFAULT_RIDGE, GUIDED, Smoother
from jaxsemi._widening import Widened
from jaxsemi.pure._whitening import closeness, lenient

LEAST_CHANCE = 1e-12  # so that rounding never makes an outcome certain


@dataclass(frozen=True)
class LinearIndex:
    takes_numpy: ClassVar[bool] = True

    def __call__(self, params: Any, x: Any) -> Any:
        return x @ params

    def widened(self, columns: int) -> Widened:
        return Widened.of_index(self, columns)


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
class LinkCurve:
    """The kernel regression of y on the fitted index.

    Beyond the fitted range it is flat or, if guided, follows its guide.
    """

    sample: Sample
    index_function: Callable[[Any, Any], Any]
    params: np.ndarray
    bandwidth: float
    binary: bool
    kind: str = "linear"
    kernel: Kernel = KERNELS["gaussian"]
    ridge: float = DEFAULT_RIDGE
    monotone: bool = False

    @property
    def _guided(self) -> bool:
        return self.kind in GUIDED

    def index(self, x: np.ndarray) -> np.ndarray:
        if getattr(self.index_function, "takes_numpy", False) or not len(x):
            return np.asarray(self.index_function(self.params, x))
        return ParametricResponse(self.index_function, self.params).mean(x)

    @cached_property
    def fitted_index(self) -> np.ndarray:
        self.sample.require_all_rows("The link")
        return self.index(self.sample.x)

    @cached_property
    def _near(self) -> np.ndarray:
        near = closeness(self.sample.x, self.sample.counts)
        return lenient(near) if self.binary else near

    @cached_property
    def _tied_means(self) -> tuple[np.ndarray, np.ndarray]:
        """At each value of the index, the mean of y or of what a guiding line leaves of it."""
        index, y, weights = self.fitted_index, self.sample.y, self.sample.weights
        if self.kind == "guided":
            line = np.polynomial.Polynomial.fit(index, y, 1, w=np.sqrt(weights * self._near))
            y = y - line(index)
        values, tied = distinct(index)
        return values, np.bincount(tied, weights * y) / np.bincount(tied, weights)

    @property
    def _rows(self) -> SmoothedRows:
        sample, near = self.sample, self._near if self._guided else None
        return SmoothedRows(
            self.fitted_index, sample.y, sample.weights, sample.sampling.copies, near
        )

    def _prepare(
        self, targets: np.ndarray, widen: float = 1.0, smoothed: SmoothedRows | None = None
    ) -> tuple[Smoother, LinkRows]:
        index, y, weights, copies, nearness = smoothed or self._rows
        both = np.concatenate([index, np.clip(targets, index.min(), index.max())])
        # One grid for all the usual widths, so that they share programs.
        radii = np.abs(both - np.median(index)) / (min(widen, AVERAGING) * self.bandwidth)
        ridge = self.ridge or DEFAULT_RIDGE / 10
        engine = plan_engine("grid", len(both), radii, self.kernel, max(ridge, 1e-3))
        rows = put_rows(index, "edge"), put_rows(y), put_rows(weights)
        # In a gap that no kernel reaches, join the rows on either side.
        fallback = put_rows(np.interp(targets, *self._tied_means))
        counted = None if copies is None else put_rows(copies)
        near, ends = None if nearness is None else put_rows(nearness), (index.min(), index.max())
        data = LinkRows(*rows, widen * self.bandwidth, *ends, counted, fallback, near)
        return Smoother(self.kind, self.kernel, engine, max(ridge, 1e-3)), data

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, LEAST_CHANCE, 1 - LEAST_CHANCE) if self.binary else values

    def _raw(self, targets: np.ndarray, widen: float = 1.0) -> np.ndarray:
        smoother, data = self._prepare(targets, widen)
        return fetch(programs.values(smoother, data, put_rows(targets, "edge")))[: len(targets)]

    @cached_property
    def _monotone_link(self) -> MonotoneCurve:
        return MonotoneCurve.nearest(self._raw, self.fitted_index, self.sample)

    def _warn_outside(self, targets: np.ndarray, flat: bool = False) -> None:
        low, high = self.fitted_index.min(), self.fitted_index.max()
        shape = "follows its parametric guide" if self._guided and not flat else "is held flat"
        warn_outside(targets, low, high, "an index", f"the link {shape} there")

    def at(self, targets: np.ndarray) -> np.ndarray:
        self._warn_outside(targets)
        return self._bounded((self._monotone_link if self.monotone else self._raw)(targets))

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.at(self.index(x))
