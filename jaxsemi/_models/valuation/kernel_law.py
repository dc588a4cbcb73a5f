"""The law of a threshold with no model for the covariates: kernel regressions on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, ExtrapolationWarning, warn
from jaxsemi._inference.inference import Inference
from jaxsemi._models.valuation.result import values_and_slopes
from jaxsemi._models.valuation.threshold import InMoney
from jaxsemi._runtime import fetch, put_rows

_BIDS = 65
_TARGETS = 128  # at a time
_FEW_NEIGHBOURS = 20


def _curves(near: Array, distance: Array, y: Array, weights: Array) -> Array:
    """Acceptance at each target and bid: local-constant in x, local-linear in the bid."""
    kernel = jnp.exp(-jnp.minimum(distance**2, 400) / 2) * weights[:, None]
    s0, s1, s2 = (near @ (kernel * distance**p) for p in range(3))
    t0, t1 = (near @ (kernel * distance**p * y[:, None]) for p in range(2))
    center = s1 / s0
    return t0 / s0 - center * (t1 - center * t0) / (s2 - center * s1 + 0.05 * s0 + 0.1)


@program()
def _linearized(
    near: Array, distance: Array, y: Array, weights: Array, against: Array
) -> tuple[Array, Array]:
    curves, pull_back = jax.vjp(lambda w: _curves(near, distance, y, w), weights)
    return curves, pull_back(against)[0] * weights


@dataclass(frozen=True)
class KernelLaw:
    sample: Sample
    scales: np.ndarray  # a bandwidth for each column of x
    center: float
    density: np.ndarray | None  # of each bid; if given, moments weight the answers by it

    @cached_property
    def bids(self) -> np.ndarray:
        return np.linspace(self.sample.x[:, 0].min(), self.sample.x[:, 0].max(), _BIDS)

    def _near(self, x: np.ndarray, check: bool) -> np.ndarray:
        square = np.zeros((len(x), len(self.sample.y)))
        for j in range(1, x.shape[1]):
            square += ((x[:, j, None] - self.sample.x[:, j]) / self.scales[j]) ** 2
        if (
            check
            and (
                (np.exp(-square / 2) * self.sample.counts.each).sum(axis=1) < _FEW_NEIGHBOURS
            ).any()
        ):
            warn(
                f"Some rows have fewer than {_FEW_NEIGHBOURS} sampled rows with similar "
                "covariates, so their estimates are unreliable. Use a semiparametric method.",
                ExtrapolationWarning,
            )
        return np.exp(-np.minimum(square - square.min(axis=1, keepdims=True), 400) / 2)

    def _blocks(self, x: np.ndarray | None) -> Iterator[tuple[slice, np.ndarray]]:
        """The rows to evaluate at: those given, one at a time, or the whole sample."""
        size = 1 if x is not None else _TARGETS
        rows = self._everyone if x is None else x
        return ((slice(i, i + size), rows[i : i + size]) for i in range(0, len(rows), size))

    @property
    def _everyone(self) -> np.ndarray:
        return self.sample.x if self.sample.x.shape[1] > 1 else self.sample.x[:1]

    @property
    def _shares(self) -> np.ndarray:
        weights = self.sample.weights[: len(self._everyone)]
        return weights / weights.sum()

    def _evaluate(
        self, x: np.ndarray, against: Any, check: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curves at `x`, and each row's influence on their sum against `against`."""
        sample = self.sample
        distance = (sample.x[:, :1] - self.bids) / self.scales[0]
        near = put_rows(self._near(x, check).T).T
        rows = map(put_rows, (distance, sample.y, sample.weights))
        curves, influence = fetch(
            _linearized(near, *rows, np.broadcast_to(against, (len(x), _BIDS)))
        )
        return curves, influence[: len(sample.y)]

    def _integrate(
        self, x: np.ndarray | None, parts: Any, inference: Inference
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and variances of constant + against @ curve; `parts` gives those two."""
        values, variances, pooled = [], [], np.zeros(len(self.sample.y))
        for where, rows in self._blocks(x):
            constant, against = parts(where, rows)
            shares = self._shares[where, None] if x is None else 1.0
            curves, influence = self._evaluate(rows, against * shares, x is not None)
            values.append(constant + (against * curves).sum(axis=1))
            variances += [] if x is None else [inference.variance(influence)]
            pooled += influence
        each = np.concatenate(values)
        if x is not None:
            return each, np.array(variances)
        mean = self._shares @ each
        return np.array([mean]), np.array(
            [inference.variance(pooled + self._shares * (each - mean))]
        )

    def _weighted_answers(
        self, r: InMoney, x: np.ndarray | None, inference: Inference
    ) -> tuple[np.ndarray, np.ndarray]:
        sample, found = self.sample, []
        excess = (sample.y - (sample.x[:, 0] < self.center)) / self.density
        points = np.column_stack([np.full(len(excess), self.center), sample.x[:, 0]])
        values, slopes = fetch(
            values_and_slopes(r, put_rows(points, "edge"), put_rows(sample.x, "edge"))
        )
        answers = values[: len(excess), 0] + slopes[: len(excess), 1] * excess
        for row in [None] if x is None else x:
            shares = sample.weights * (1.0 if row is None else self._near(row[None], True)[0])
            shares /= shares.sum()
            found.append(
                (shares @ answers, inference.variance(shares * (answers - shares @ answers)))
            )
        return tuple(np.array(found).T)

    def moment(
        self, r: InMoney, x: np.ndarray | None, inference: Inference
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.density is not None:
            return self._weighted_answers(r, x, inference)
        widths = np.gradient(self.bids) * np.concatenate([[0.5], np.ones(_BIDS - 2), [0.5]])

        def parts(_where: slice, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = fetch(values_and_slopes(r, np.tile(self.bids, (len(rows), 1)), rows))
            return values[:, 0], slopes * widths

        return self._integrate(x, parts, inference)

    def curves(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        curves = np.concatenate([self._evaluate(rows, 0.0)[0] for _, rows in self._blocks(x)])
        curves = curves if x is not None else (self._shares @ curves)[None]
        return np.broadcast_to(self.bids, curves.shape), curves

    def variances(self, bids: np.ndarray, x: np.ndarray | None, inference: Inference) -> np.ndarray:
        if x is None and len(bids) > 9:  # the band varies slowly, and each point costs a full pass
            knots = np.linspace(bids.min(), bids.max(), 9)
            return np.interp(bids, knots, self.variances(knots, None, inference))
        picks = np.column_stack([np.interp(bids, self.bids, unit) for unit in np.eye(_BIDS)])
        if x is not None:
            return self._integrate(x, lambda where, _: (0.0, picks[where]), inference)[1]
        each = (self._integrate(None, lambda *_, p=pick: (0.0, p), inference) for pick in picks)
        return np.concatenate([variance for _, variance in each])

    def mean(self, x: np.ndarray) -> np.ndarray:
        """Acceptance at each row's own bid."""
        found = []
        for start in range(0, len(x), _TARGETS):
            rows = x[start : start + _TARGETS]
            curves = self._evaluate(rows, 0.0)[0]
            found += [
                np.interp(bid, self.bids, curve)
                for bid, curve in zip(rows[:, 0], curves, strict=True)
            ]
        return np.clip(found, 0, 1)

    def table(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        return inference.table(self.mean(x), self.variances(x[:, 0], x, inference), alpha, (0, 1))

    def linearize(self, *_arguments: Any) -> Any:
        raise DataError("The kernel methods have no marginal effects. Use method='curve'.")
