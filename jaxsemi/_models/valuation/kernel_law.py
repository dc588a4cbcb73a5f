"""The law of a threshold with no model for the covariates: kernel regressions on them.

With m(v, x) the regression of the answer on the bid v and x, E[r(W) | x] is r at the lowest bid
plus the integral of r'(v) m(v, x). It is mu_2 of Lewbel, Linton and McFadden (2001).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import ExtrapolationWarning, warn
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.joint import Statistic
from jaxsemi._inference.response import Linearized, Response
from jaxsemi._models.valuation.bid_trend import BidTrend, location_and_spread, net_bids
from jaxsemi._models.valuation.density import DensityFit, Weighting, fit_behind
from jaxsemi._models.valuation.limits import zeros_of
from jaxsemi._models.valuation.threshold import (
    UNCLIPPED,
    Clip,
    InMoney,
    share_within,
    values_and_slopes,
)
from jaxsemi._models.valuation.weighted_answers import WeightedAnswers
from jaxsemi._models.valuation.zeros import from_zero
from jaxsemi._runtime import fetch, put_rows

_BIDS = 65
_TARGETS = 128  # at a time
_FEW_NEIGHBOURS = 20


def _curves(near: Array, distance: Array, y: Array, positive: Array, weights: Array) -> Array:
    """For each target the share who are not zeros, then acceptance at each net bid.

    That is local-constant in x, and local-linear in the bid.
    """
    share = (near @ (weights * positive) / (near @ weights))[:, None]
    kernel = jnp.exp(-jnp.minimum(distance**2, 400) / 2) * (weights * positive)[:, None]
    s0, s1, s2 = (near @ (kernel * distance**p) for p in range(3))
    t0, t1 = (near @ (kernel * distance**p * y[:, None]) for p in range(2))
    center = s1 / s0
    curves = t0 / s0 - center * (t1 - center * t0) / (s2 - center * s1 + 0.05 * s0 + 0.1)
    return jnp.hstack([share, share * curves])


@program()
def _linearized(
    near: Array, distance: Array, y: Array, positive: Array, weights: Array, against: Array
) -> tuple[Array, Array]:
    curves, pull_back = jax.vjp(lambda w: _curves(near, distance, y, positive, w), weights)
    return curves, pull_back(against)[0] * weights


def _with_variances(
    statistics: Iterable[Statistic], inference: Inference
) -> tuple[np.ndarray, np.ndarray]:
    found = [(s.value, inference.variance(np.asarray(s.direct))) for s in statistics]
    return tuple(np.array(found).T)


@dataclass(frozen=True)
class KernelLaw(Response):
    """As a law it takes rows of covariates. As a response it takes the bid before them."""

    sample: Sample
    scales: np.ndarray  # a bandwidth for each column of x
    center: Any = 0.0  # kappa, for all rows or for each
    density: np.ndarray | None = None  # of each bid; if given, moments weight the answers by it
    trend: BidTrend | None = None  # curves are smoothed along the bid net of it
    floor: float | None = None  # zero on the model's scale, if there is a mass there
    estimated: DensityFit | None = None  # what the density came from, unless it is known
    corrected: bool = (
        False  # whether weighted answers get local lines, and errors allow for leverage
    )
    group: np.ndarray | None = None  # the rows that the population is confined to

    def weighted_by(self, weighting: Weighting | None, asked: Sample) -> "KernelLaw":
        """`weighting` is that of the rows which are not zeros."""
        if weighting is None:
            return self
        center, density = np.ones((2, len(self.sample.y)))
        center[self._positive] = weighting.centers
        density[self._positive] = weighting.density(asked.x[:, 0])
        source = fit_behind(weighting.density)
        return replace(self, center=center, density=density, estimated=source)

    @cached_property
    def _positive(self) -> np.ndarray:
        zero = zeros_of(self.sample)
        return np.ones(len(self.sample.y), bool) if zero is None else ~zero

    @cached_property
    def _net(self) -> np.ndarray:
        return net_bids(self.trend, self.sample.x)

    @cached_property
    def bids(self) -> np.ndarray:
        """The net bids at which curves are estimated."""
        return np.linspace(self._net[self._positive].min(), self._net[self._positive].max(), _BIDS)

    def bids_at(self, x: np.ndarray) -> np.ndarray:
        location, spread = location_and_spread(self.trend, x)
        return location[:, None] + spread[:, None] * self.bids

    def _picks(self, x: np.ndarray, bids: Any) -> np.ndarray:
        """What takes each row's curve to its value at one bid."""
        location, spread = location_and_spread(self.trend, x)
        net = (bids - location) / spread
        picks = np.column_stack([np.interp(net, self.bids, unit) for unit in np.eye(_BIDS)])
        at_zero = np.broadcast_to(self.floor is not None and bids <= self.floor, net.shape)
        return np.column_stack([at_zero, picks * ~at_zero[:, None]])

    def _near(self, x: np.ndarray, check: bool) -> np.ndarray:
        square = np.zeros((len(x), len(self.sample.y)))
        for wanted, sampled, scale in zip(x.T, self.sample.x.T[1:], self.scales[1:], strict=True):
            square += ((wanted[:, None] - sampled) / scale) ** 2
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
        return self.sample.x[:, 1:] if self.sample.x.shape[1] > 1 else self.sample.x[:1, 1:]

    @property
    def _weights(self) -> np.ndarray:
        return self.sample.weights * (1 if self.group is None else self.group)

    @property
    def _shares(self) -> np.ndarray:
        weights = self._weights[: len(self._everyone)]
        return weights / weights.sum()

    def _evaluate(
        self, x: np.ndarray, against: Any, check: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curves at `x`, and each row's influence on their sum against `against`."""
        sample = self.sample
        distance = (self._net[:, None] - self.bids) / self.scales[0]
        near = self._near(x, check)
        rows = map(put_rows, (distance, sample.y, 1.0 * self._positive, sample.weights))
        curves, influence = fetch(
            _linearized(put_rows(near.T).T, *rows, np.broadcast_to(against, (len(x), 1 + _BIDS)))
        )
        influence = influence[: len(sample.y)]
        if check and self.corrected:  # at one x, few rows have any one bid
            mass = near[0] * sample.weights * self._positive
            around = np.interp(
                self._net, self.bids, mass @ np.exp(-np.minimum(distance**2, 400) / 2)
            )
            influence = influence / (1 - np.minimum(sample.sampling.per_copy(mass) / around, 0.5))
        return curves, influence

    def _integrate(self, x: np.ndarray | None, parts: Any) -> Iterator[Statistic]:
        """Of constant + against @ curve, for each row or in all; `parts` gives those two."""
        values, pooled = [], np.zeros(len(self.sample.y))
        for where, rows in self._blocks(x):
            constant, against = parts(where, rows)
            shares = self._shares[where, None] if x is None else 1.0
            curves, influence = self._evaluate(rows, against * shares, x is not None)
            values.append(constant + (against * curves).sum(axis=1))
            pooled += influence
            if x is not None:
                yield Statistic(values[-1].item(), np.zeros(0), influence)
        if x is None:
            mean = self._shares @ (each := np.concatenate(values))
            yield Statistic(mean, np.zeros(0), pooled + self._shares * (each - mean))

    def _weighted_answers(
        self, r: InMoney, x: np.ndarray | None, limits: Clip
    ) -> Iterator[Statistic]:
        assert self.density is not None
        sample, weighting = self.sample, (self.center, self.density, self.estimated)
        answers = WeightedAnswers.of(sample, self._positive, r, limits, weighting)
        for row in [None] if x is None else x:
            mass, away = self._weights, sample.x[:, :0]
            if row is not None:
                mass = mass * self._near(row[None], True)[0]
                away = (sample.x[:, 1:] - row) / self.scales[1:] if self.corrected else away
            yield answers.average(mass, away)

    def has_moment(self, _r: InMoney) -> bool:
        return True

    def moment(
        self, r: InMoney, x: np.ndarray | None, inference: Inference, limits: Clip = UNCLIPPED
    ) -> tuple[np.ndarray, np.ndarray]:
        return _with_variances(self._moments(r, x, limits), inference)

    def population_moment(self, r: InMoney, limits: Clip) -> Statistic:
        return next(self._moments(r, None, limits))

    def _moments(self, r: InMoney, x: np.ndarray | None, limits: Clip) -> Iterator[Statistic]:
        if self.floor is not None and not r.log:
            limits = limits._replace(bottom=max(limits.bottom, 0.0))
        if self.density is not None:
            return self._weighted_answers(r, x, limits)

        def parts(_where: slice, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            bids = self.bids_at(rows)
            ends, step = bids[:, [0, -1]].clip(*limits), bids[:, 1:2] - bids[:, :1]
            widths = step * share_within(bids, step, ends[:, :1], ends[:, 1:])
            least = ends[:, 0] if self.floor is None else np.full(len(rows), limits.bottom)
            points = np.column_stack([least, bids.clip(*limits)])
            values, slopes = fetch(values_and_slopes(r, points, rows))
            return values[:, 0], np.column_stack(
                [values[:, 1] - values[:, 0], slopes[:, 1:] * widths]
            )

        return self._integrate(x, parts)

    def curves(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        found = np.concatenate([self._evaluate(rows, 0.0)[0] for _, rows in self._blocks(x)])
        bids = self.bids_at(self._everyone if x is None else x)
        positive, curves = found[:, 0], found[:, 1:]
        if x is None:
            common = np.linspace(bids.min(), bids.max(), _BIDS if self.trend is None else 8 * _BIDS)
            each = [np.interp(common, *row) for row in zip(bids, curves, strict=True)]
            bids, shares = common[None], self._shares[None]
            positive, curves = shares @ positive, shares @ each
        return from_zero(self.floor, bids, curves, positive)

    def variances_at(
        self, bids: np.ndarray, x: np.ndarray | None, inference: Inference
    ) -> np.ndarray:
        if x is not None:
            each = self._integrate(x, lambda at, rows: (0.0, self._picks(rows, bids[at])))
            return _with_variances(each, inference)[1]
        if len(bids) > 9:  # the band varies slowly, and each point costs a full pass
            knots = np.quantile(bids, np.linspace(0, 1, 9))
            return np.interp(bids, knots, self.variances_at(knots, None, inference))
        return _with_variances(map(self.share_above, bids), inference)[1]

    def share_above(self, bid: float) -> Statistic:
        return next(self._integrate(None, lambda _, rows: (0.0, self._picks(rows, bid))))

    @property
    def is_probability(self) -> bool:
        return True

    def free_indices(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([net_bids(self.trend, x), x[:, 1:]])

    def mean(self, x: np.ndarray) -> np.ndarray:
        """Acceptance at each row's own bid."""
        blocks = ((b[:, 1:], b[:, 0]) for b in np.split(x, range(_TARGETS, len(x), _TARGETS)))
        found = [
            (self._evaluate(z, 0.0)[0] * self._picks(z, bids)).sum(axis=1) for z, bids in blocks
        ]
        return np.clip(np.concatenate(found), 0, 1)

    def _by_formula(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        return inference.table(
            self.mean(x), self.variances_at(x[:, 0], x[:, 1:], inference), alpha, (0, 1)
        )

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray, log: bool = False
    ) -> Linearized:
        """Of acceptance itself. The result refuses its slopes and logarithms."""
        rows, direct = [], np.zeros(len(self.sample.y))
        for block in np.split(np.arange(len(x)), range(_TARGETS, len(x), _TARGETS)):
            picks = self._picks(x[block, 1:], x[block, 0])
            curves, influence = self._evaluate(x[block, 1:], picks * mass[block, None], len(x) == 1)
            rows.append((curves * picks).sum(axis=1))
            direct += influence
        return Linearized(np.concatenate(rows), np.zeros(0), direct)
