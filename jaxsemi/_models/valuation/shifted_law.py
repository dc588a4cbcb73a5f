"""The law of a threshold that the covariates only shift, with a parametric or estimated error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from jaxsemi._compile import program
from jaxsemi._inference.algebra import distinct, membership
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.joint import Statistic
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.valuation.tails import Unseen
from jaxsemi._models.valuation.threshold import UNCLIPPED, Acceptance, Clip, Curve, InMoney, Moment
from jaxsemi._models.valuation.zeros import from_zero
from jaxsemi._runtime import fetch

_GROUPS = 512
_GROUPS_OF_DRAWS = 24  # which are only compared with the fit on as few
_GROUPS_EACH_WAY = 24  # when the chance of a zero is a second index


@program(static=1, tiny="least")
def _terms(moment: Moment, params: Array, x: Array) -> Array:
    return moment.terms(params, x)


@program(static=1, tiny="least")
def _survival_curve(model: Acceptance, params: Array) -> tuple[Array, Array]:
    """Increasing values of W - g that span the error's distribution, and the share above each."""
    points = model.error.points(model.named(params))
    return points, model.survival(params, points)


class Population(NamedTuple):
    """Rows that stand for the sample, and which of them each sampled row counts towards."""

    x: np.ndarray
    members: sparse.csr_array  # (sampled rows, rows of x): each one's share

    def statistic(self, response: ParametricResponse) -> Statistic:
        """The mean response."""
        shares = self.members.sum(axis=0)
        rows, gradient, *_ = response.linearize(self.x, None, shares)
        return Statistic(shares @ rows, gradient, self.members @ (rows - shares @ rows))


def _variance(mean: Statistic, inference: Inference) -> float:
    """The parameters' error has mean zero given x, so the two variances add."""
    assert mean.direct is not None
    sampled = inference.sampling.population_variance(mean.direct)
    return sampled + inference.variances(mean.gradient[None]).item()


@dataclass(frozen=True)
class ShiftedLaw:
    covariates: np.ndarray
    sampling: Sampling
    acceptance: Acceptance
    params: np.ndarray
    factors: Any = None  # on the rows' weights, if this is the law of a resample
    group: np.ndarray | None = None  # the rows that the population is confined to

    def resampled_table(
        self,
        values: np.ndarray,
        number: Callable[["ShiftedLaw"], np.ndarray],
        inference: Inference,
        alpha: float,
    ) -> pd.DataFrame:
        """The `values` of some `number`, with the errors and intervals of its draws."""

        def drawn(params: np.ndarray, factors: np.ndarray) -> np.ndarray:
            return number(replace(self, params=params, factors=np.maximum(factors, 1e-9)))

        center = drawn(self.params, np.ones(1))
        return inference.drawn_table(values, drawn, alpha, center).drop(columns="p_value")

    def shifts(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.acceptance.shift(self.acceptance.named(self.params).theta, x))

    def _members(self, groups: np.ndarray) -> sparse.csr_array:
        weights = self.sampling.weights * (1 if self.factors is None else self.factors)
        # Other rows keep a trace, so that no bin's mean is 0/0.
        weights = weights if self.group is None else weights * np.maximum(self.group, 1e-30)
        return membership(groups, weights / weights.sum())

    @cached_property
    def _everyone(self) -> Population:
        return Population(self.covariates, self._members(np.arange(len(self.covariates))))

    def _bins(self, index: np.ndarray, count: int) -> np.ndarray:
        """One for each value if there are few; else some of equal width and some of equal share."""
        counts, even = self.sampling.counts, np.linspace(0, 1, count)
        if counts.written_out <= 2 * _GROUPS and self.factors is None:
            return distinct(index)[1]
        edges = np.union1d(counts.quantile(index, even), index.min() + even * np.ptp(index))
        # Quantiles fall on rows, which rounding must not move from one of a few groups to the next.
        return np.searchsorted(edges + 1e-9 * np.ptp(index) * (self.factors is not None), index)

    @cached_property
    def _grouped(self) -> Population:
        """The same, with rows of nearly equal g, and nearly equal chances of a zero, merged."""
        x, model = self.covariates, self.acceptance
        if model.shift.function is not None:
            return self._everyone
        count = _GROUPS if self.factors is None else _GROUPS_OF_DRAWS
        bins = self._bins(self.shifts(x), _GROUPS_EACH_WAY if model.zero_terms > 1 else count)
        if model.zero_terms > 1:
            bins = bins * len(x) + self._bins(model.zero_index(self.params, x), _GROUPS_EACH_WAY)
        members = self._members(np.unique(bins, return_inverse=True)[1])
        return Population(members.T @ x / members.sum(axis=0)[:, None], members)

    def has_moment(self, r: InMoney) -> bool:
        """False if it is infinite, or so nearly that the far tails count."""
        if isinstance(self.acceptance.error, Curve):
            return True
        moment, params, columns = Moment(self.acceptance, r).widened(self.covariates.shape[1])
        at = params.added(self.params), columns.added(self.covariates[:1])
        terms = np.abs(fetch(_terms(moment, *at)))[0]
        at_zero = self.acceptance.floor is not None  # where the first term is a true mass
        tails = max(0 if at_zero else terms[0], terms[-1])
        return bool(np.isfinite(terms).all() and tails <= 1e-6 * terms.sum())

    def _moment_terms(
        self, r: InMoney, x: np.ndarray | None, limits: Clip
    ) -> tuple[ParametricResponse, np.ndarray, Any]:
        """The moment as a function of rows, those rows, and the population's members if no `x`."""
        limited, members = limits != UNCLIPPED, None
        if x is None:
            x, members = self._grouped if r.covariates is None else self._everyone
        rows = np.hstack([np.tile(limits, (len(x), 1)), x]) if limited else x
        return ParametricResponse(Moment(self.acceptance, r, limited), self.params), rows, members

    def moment_values(self, r: InMoney, x: np.ndarray | None, limits: Clip) -> np.ndarray:
        response, rows, members = self._moment_terms(r, x, limits)
        values = response.mean(rows)
        return values if members is None else members.sum(axis=0)[None] @ values

    def moment(
        self, r: InMoney, x: np.ndarray | None, inference: Inference, limits: Clip = UNCLIPPED
    ) -> tuple[np.ndarray, np.ndarray]:
        if x is not None:
            response, rows, _ = self._moment_terms(r, x, limits)
            return response.mean(rows), response.variances(rows, inference)
        mean = self.population_moment(r, limits)
        return np.array([mean.value]), np.array([_variance(mean, inference)])

    def population_moment(self, r: InMoney, limits: Clip) -> Statistic:
        response, rows, members = self._moment_terms(r, None, limits)
        return Population(rows, members).statistic(response)

    @cached_property
    def error_curve(self) -> tuple[np.ndarray, np.ndarray]:
        model, params, _ = self.acceptance.widened(0)
        return fetch(_survival_curve(model, params.added(self.params)))

    def _zero_factors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's chance of a positive value, and what it multiplies the error's curve by."""
        model = self.acceptance
        if model.floor is None:
            return np.ones(len(x)), np.ones(len(x))
        at_zero = np.column_stack([np.full(len(x), model.floor), x])
        positive = ParametricResponse(model, self.params).mean(at_zero)
        if model.zero_terms and not model.truncated:
            return positive, positive
        kept = np.interp(model.floor - self.shifts(x), *self.error_curve)
        return positive, positive / np.maximum(kept, 1e-300)

    @cached_property
    def _population_curve(self) -> tuple[np.ndarray, np.ndarray]:
        (thresholds, curve), (rows, members) = self.error_curve, self._grouped
        (positive, factors), shares = self._zero_factors(rows), members.sum(axis=0)
        low, high = self.sampling.counts.quantile(self.shifts(self.covariates), [0.005, 0.995])
        bids = thresholds + np.linspace(low, high, len(thresholds))
        each = np.interp(bids - self.shifts(rows)[:, None], thresholds, curve)
        return from_zero(
            self.acceptance.floor,
            bids[None],
            (shares * factors @ each)[None],
            shares[None] @ positive,
        )

    def curves(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        if x is None:
            return self._population_curve
        (thresholds, curve), (positive, factors) = self.error_curve, self._zero_factors(x)
        return from_zero(
            self.acceptance.floor,
            self.shifts(x)[:, None] + thresholds,
            np.outer(factors, curve),
            positive,
        )

    def variances_at(
        self, bids: np.ndarray, x: np.ndarray | None, inference: Inference
    ) -> np.ndarray:
        if x is None:
            return np.array([_variance(self.share_above(bid), inference) for bid in bids])
        response = ParametricResponse(self.acceptance, self.params)
        return response.variances(np.column_stack([bids, x]), inference)

    def share_above(self, bid: float) -> Statistic:
        rows, members = self._grouped
        offered = Population(np.column_stack([np.full(len(rows), bid), rows]), members)
        return offered.statistic(ParametricResponse(self.acceptance, self.params))

    def beyond(self, seen: tuple[float, float], log: bool) -> Unseen:
        """The people and the money outside a range of W - g."""
        (thresholds, curve), (rows, members) = self.error_curve, self._grouped
        weights, shifts = members.sum(axis=0) * self._zero_factors(rows)[1], self.shifts(rows)
        middles, masses = (thresholds[1:] + thresholds[:-1]) / 2, -np.diff(curve)
        held = np.clip(middles, *seen)
        with np.errstate(over="ignore", invalid="ignore"):
            money = masses * np.abs(np.exp(middles) - np.exp(held) if log else middles - held)
        # Under a mass at zero, the answers do show where the distribution starts.
        sides = np.array([(middles < held) & (self.acceptance.floor is None), middles > held])
        factor = weights @ np.exp(shifts) if log else weights.sum()
        (bids,), (accepting,) = self._population_curve
        size = -np.diff(accepting) @ (np.exp(np.minimum(bids, 700)) if log else np.abs(bids))[1:]
        money = factor * np.where(sides, money, 0).sum(axis=1)
        return Unseen(weights.sum() * (sides @ masses), money, float(size))
