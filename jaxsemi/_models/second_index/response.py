"""Predictions and effects from a surface over two indices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator
from scipy.special import expit, logit

from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import Linearized, Response
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.second_index import response_programs as programs
from jaxsemi._models.second_index.response_programs import SurfaceInputs, SurfaceRows
from jaxsemi._models.single_index.link_curve import LEAST_CHANCE, warn_outside
from jaxsemi._runtime import fetch, put_rows
from jaxsemi._smoothing.bandwidth import AVERAGING, DEBIASED, WIDTHS
from jaxsemi._smoothing.surface import SurfaceSmoother, nodes_for

_PLAIN = np.array([1.0, 0.0])  # the fit at the first of `WIDTHS` alone
_MOST_KNOTS = 100

Redraw = Callable[[np.ndarray, np.ndarray], tuple["SurfaceResponse", np.ndarray, Any]]
"""From a draw's parameters and factors: its surface, where to read it, and what to add."""


def _put(pairs: np.ndarray, mode: str = "edge") -> object:
    return np.asarray(put_rows(pairs, mode)).T


@dataclass(frozen=True, kw_only=True)
class SurfaceResponse(Response):
    """The regression of y on one index or two; if `averaged`, its mean over the second."""

    x: np.ndarray
    y: np.ndarray
    sampling: Sampling
    near: np.ndarray
    owners: np.ndarray  # (indices, columns): 1 where a column belongs to an index
    coefficients: np.ndarray
    positions: np.ndarray  # of each column's coefficient among the estimate's values
    bandwidth: float
    binary: bool
    averaged: bool = False
    size: float | None = None  # the effective number of rows, if the weights are a resample's

    def indices(self, x: np.ndarray) -> np.ndarray:
        """(rows, indices). An averaged surface takes only the first index's columns."""
        return x @ (self.owners * self.coefficients).T[: x.shape[1]]

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.indices(self.x)

    @property
    def _used(self) -> list[int]:
        """The indices on which a prediction depends."""
        return [0] if self.averaged or not self.owners[1:].any() else [0, 1]

    @property
    def is_probability(self) -> bool:
        return self.binary

    def free_indices(self, x: np.ndarray) -> np.ndarray:
        return self.indices(x)[:, self._used]

    def oversmoothed(self, factor: float) -> Self:
        return replace(self, bandwidth=factor * self.bandwidth)

    @cached_property
    def _size(self) -> float:
        return self.size or self.sampling.effective_size(self.sampling.weights * self.near)

    def _model(
        self, narrow: float, shares: np.ndarray, log: bool = False
    ) -> tuple[SurfaceSmoother, SurfaceRows]:
        nodes = nodes_for(AVERAGING * self.bandwidth)
        rows = put_rows(self.y), put_rows(self.near), self._size
        widths = narrow * self.bandwidth * WIDTHS
        return SurfaceSmoother(self.binary, nodes, self.averaged), SurfaceRows(
            *rows, widths, shares, log
        )

    def _inputs(self, targets: np.ndarray, speeds: np.ndarray | None = None) -> SurfaceInputs:
        speeds = 0 * targets if speeds is None else speeds
        weights = put_rows(self.sampling.weights)
        return SurfaceInputs(_put(self.fitted), weights, _put(targets), _put(speeds, "constant"))

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, LEAST_CHANCE, 1 - LEAST_CHANCE) if self.binary else values

    def _values(self, targets: np.ndarray, narrow: float, shares: np.ndarray) -> np.ndarray:
        found = programs.values(*self._model(narrow, shares), 1.0, self._inputs(targets))
        return self._bounded(fetch(found)[: len(targets)])

    def warn_outside(self, targets: np.ndarray, allowed: float = 0.0) -> None:
        for j in self._used:
            name, own = ("an index", "a second index")[j], self.fitted[:, j]
            then = "the fit follows its parametric guide there"
            warn_outside(targets[:, j], own.min(), own.max(), name, then, allowed)

    def along_first(self, index: np.ndarray) -> np.ndarray:
        """Targets for a fit that depends on the first index alone."""
        return np.outer(index, np.eye(len(self.owners))[0])

    def at(self, targets: np.ndarray) -> np.ndarray:
        self.warn_outside(targets)
        return self._values(targets, 1.0, _PLAIN)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.at(self.indices(x))

    def _linearized(
        self, level: float, at: SurfaceInputs, mass: np.ndarray, log: bool = False
    ) -> tuple[np.ndarray, SurfaceInputs]:
        """Derivatives in the weights come back as each row's influence."""
        model, count = self._model(AVERAGING, DEBIASED, log), len(self.y)
        values, by = fetch(programs.linearize(*model, level, at, put_rows(mass)))
        direct = by.weights[:count] * self.sampling.weights
        moved = (a.T[: len(mass)] for a in (by.targets, by.speeds))
        return values[: len(mass)], SurfaceInputs(by.fitted.T[:count], direct, *moved)

    def _by_coefficient(self, x: np.ndarray, by_index: np.ndarray) -> np.ndarray:
        gradient, count = np.zeros(len(self.positions)), x.shape[1]
        gradient[:count] = (by_index.T @ x * self.owners[:, :count]).sum(axis=0)
        return gradient

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray, log: bool = False
    ) -> Linearized:
        targets, moving = self.indices(x), 0 * x if direction is None else direction
        inputs = self._inputs(targets, self.indices(moving))
        values, by = self._linearized(float(direction is None), inputs, mass, log)
        parts = (self.x, by.fitted), (x, by.targets), (moving, by.speeds)
        gradient = sum(self._by_coefficient(*part) for part in parts)
        return Linearized(values, np.bincount(self.positions, gradient), by.weights)

    def evaluate(
        self, x: np.ndarray, direction: np.ndarray | None, averaged: bool, log: bool = False
    ) -> np.ndarray:
        speeds = None if direction is None else self.indices(direction)
        model = self._model(AVERAGING, DEBIASED, log)
        inputs = self._inputs(self.indices(x), speeds)
        return fetch(programs.values(*model, float(direction is None), inputs))[: len(x)]

    def _variances(self, targets: np.ndarray, inference: Inference) -> np.ndarray:
        """Of the debiased surface, from each row's influence; interpolated for many targets."""

        def variance(point: np.ndarray) -> float:
            inputs = self._inputs(point[None])
            return inference.variance(self._linearized(1.0, inputs, np.ones(1))[1].weights)

        used = targets * np.isin(range(len(self.owners)), self._used)
        points, which = np.unique(used, axis=0, return_inverse=True)
        if len(points) <= _MOST_KNOTS:
            return np.array([variance(point) for point in points])[which.ravel()]
        count = 33 if len(self._used) == 1 else 10
        shares = expit(np.linspace(-5, 5, count - 2))
        knots = [np.unique(np.quantile(column, [0, *shares, 1])) for column in used.T]
        lattice = np.array(list(product(*knots)))
        relative = [variance(point) for point in lattice] / self._unit(lattice) ** 2
        logs = np.log(np.maximum(relative, 1e-300)).reshape([len(k) for k in knots])
        return np.exp(RegularGridInterpolator(knots, logs)(used)) * self._unit(targets) ** 2

    def _unit(self, targets: np.ndarray) -> np.ndarray:
        """The fit's change per unit of the scale on which its intervals are symmetric."""
        if not self.binary:
            return np.ones(len(targets))
        chance = self._values(targets, 1.0, _PLAIN)
        return chance * (1 - chance)

    def redrawn(self, values: np.ndarray, factors: np.ndarray) -> Self:
        sampling, coefficients = self.sampling.redrawn(factors), values[self.positions]
        return replace(self, sampling=sampling, coefficients=coefficients, size=self._size)

    def resampled_band(
        self, targets: np.ndarray, inference: Inference, alpha: float, redraw: Redraw
    ) -> pd.DataFrame:
        def drawn(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
            surface, at, added = redraw(values, factors)
            fits = surface._values(at, 1.0, _PLAIN), surface._values(at, AVERAGING, DEBIASED)
            return np.array(fits) + added

        plain, debiased = inference.drawn_variances(drawn)
        return self._band(targets, inference, alpha, debiased).assign(std_error=np.sqrt(plain))

    def band(
        self, targets: np.ndarray, inference: Inference, alpha: float, more: object = 0.0
    ) -> pd.DataFrame:
        """Along the indices as they were fitted."""
        if inference.resamples is None:
            return self._band(targets, inference, alpha, self._variances(targets, inference) + more)
        fitted = inference.estimate.values
        return self.resampled_band(
            targets, inference, alpha, lambda _, drawn: (self.redrawn(fitted, drawn), targets, 0.0)
        )

    def _band(
        self, targets: np.ndarray, inference: Inference, alpha: float, variance: np.ndarray
    ) -> pd.DataFrame:
        """The fit, in an interval about the debiased fit that is widened to hold it."""
        value, unit = self.at(targets), self._unit(targets)
        center = self._values(targets, AVERAGING, DEBIASED)
        table = inference.table(center, variance, alpha)
        lower, upper = table["lower"], table["upper"]
        if self.binary:  # near zero or one, a chance is as unsure as its log-odds
            odds = inference.table(logit(value), variance / unit**2, alpha)
            lower = np.minimum(np.maximum(lower, 0), expit(odds["lower"]))
            upper = np.maximum(np.minimum(upper, 1), expit(odds["upper"]))
        ends = {"lower": np.minimum(lower, value), "upper": np.maximum(upper, value)}
        return table.assign(estimate=value, **ends)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Of each row's prediction, in each column's coefficient, as the surface is fitted anew."""
        model, at = self._model(1.0, _PLAIN), self._inputs(self.indices(x))
        still = SurfaceInputs(*(np.zeros(part.shape) for part in at))
        wanted = np.pad(x, [(0, 0), (0, self.x.shape[1] - x.shape[1])])
        columns = []
        for owner, fitted, targets in zip(self.owners.T, self.x.T, wanted.T, strict=True):
            moves = still._replace(
                fitted=_put(np.outer(fitted, owner)), targets=_put(np.outer(targets, owner))
            )
            columns.append(fetch(programs.changes(*model, at, moves))[: len(x)])
        return np.column_stack(columns)

    def _by_draws(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        def redraw(values: np.ndarray, factors: np.ndarray) -> tuple[Any, ...]:
            surface = self.redrawn(values, factors)
            return surface, surface.indices(x), 0.0

        return self.resampled_band(self.indices(x), inference, alpha, redraw)

    def _by_formula(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        # To first order the surface's noise is uncorrelated with the coefficients'.
        gradients = self.jacobian(x)[:, np.argsort(self.positions)]
        return self.band(self.indices(x), inference, alpha, inference.variances(gradients))
