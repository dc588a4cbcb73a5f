"""The law of a threshold that the covariates only shift, with a parametric or estimated error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import IdentificationWarning, warn
from jaxsemi._inference.algebra import membership
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.valuation.threshold import Acceptance, InMoney, Moment
from jaxsemi._runtime import fetch
from jaxsemi._smoothing.binned import NODES

_GROUPS = 512


@program(static=1)
def _terms(moment: Moment, params: Array, x: Array) -> Array:
    return moment.terms(params, x)


class Population(NamedTuple):
    """Rows that stand for the sample, and which of them each sampled row counts towards."""

    x: np.ndarray
    members: sparse.csr_array  # (sampled rows, rows of x): each one's share

    def average(self, response: ParametricResponse, inference: Inference) -> tuple[float, float]:
        """The mean response, and its variance."""
        shares = self.members.sum(axis=0)
        rows, gradient, _ = response.linearize(self.x, None, shares)
        sampled = inference.sampling.population_variance(self.members @ (rows - shares @ rows))
        # The parameters' error has mean zero given x, so the two variances add.
        return shares @ rows, sampled + inference.variances(gradient[None])[0]


@dataclass(frozen=True)
class ShiftedLaw:
    sample: Sample
    acceptance: Acceptance
    params: np.ndarray

    def _shifts(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.acceptance.shift(self.acceptance.named(self.params).theta, x[:, 1:]))

    def _members(self, groups: np.ndarray) -> sparse.csr_array:
        return membership(groups, self.sample.weights / self.sample.weights.sum())

    @cached_property
    def _everyone(self) -> Population:
        return Population(self.sample.x, self._members(np.arange(len(self.sample.y))))

    @cached_property
    def _grouped(self) -> Population:
        """The same, with rows of nearly equal g merged."""
        x, shifts, counts = self.sample.x, self._shifts(self.sample.x), self.sample.counts
        few = counts.written_out <= 2 * _GROUPS and np.ptp(shifts)
        if self.acceptance.shift.function is not None or few:
            return self._everyone
        even = np.linspace(0, 1, _GROUPS)
        edges = np.union1d(counts.quantile(shifts, even), shifts.min() + even * np.ptp(shifts))
        members = self._members(np.unique(np.searchsorted(edges, shifts), return_inverse=True)[1])
        return Population(members.T @ x / members.sum(axis=0)[:, None], members)

    def _finite(self, moment: Moment) -> Moment:
        """A parametric moment that does not exist is truncated at the highest bid."""
        if self.acceptance.error == "curve":
            return moment
        terms = np.abs(fetch(_terms(moment, self.params, self.sample.x[:1])))[0]
        if np.isfinite(terms).all() and max(terms[0], terms[-1]) <= 1e-6 * terms.sum():
            return moment
        top = self.sample.x[:, 0].max()
        warn(
            "Under the fitted distribution this moment is infinite or nearly so. It is reported "
            f"truncated at the highest bid, {np.exp(top) if moment.r.log else top:g}.",
            IdentificationWarning,
        )
        return replace(moment, cap=float(top))

    def moment(
        self, r: InMoney, x: np.ndarray | None, inference: Inference
    ) -> tuple[np.ndarray, np.ndarray]:
        response = ParametricResponse(self._finite(Moment(self.acceptance, r)), self.params)
        if x is not None:
            return response.mean(x), response.variances(x, inference)
        population = self._grouped if r.covariates is None else self._everyone
        value, variance = population.average(response, inference)
        return np.array([value]), np.array([variance])

    def _thresholds(self) -> np.ndarray:
        """Increasing values of W - g that span the error's distribution."""
        p = self.acceptance.named(self.params)
        if self.acceptance.error == "curve":
            return -(p.low + p.step * np.arange(NODES))[::-1]
        return p.intercept + abs(p.scale) * np.sinh(np.linspace(-3.5, 3.5, 2049))

    def curves(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        thresholds, first = self._thresholds(), self.sample.x[:1]
        probe = np.repeat(first, len(thresholds), axis=0)
        probe[:, 0] = self._shifts(first) + thresholds
        curve = ParametricResponse(self.acceptance, self.params).mean(probe)
        if x is not None:
            return self._shifts(x)[:, None] + thresholds, np.tile(curve, (len(x), 1))
        shifts, shares = self._shifts(self._grouped.x), self._grouped.members.sum(axis=0)
        low, high = self.sample.counts.quantile(self._shifts(self.sample.x), [0.005, 0.995])
        bids = thresholds + np.linspace(low, high, len(thresholds))
        return bids[None], np.array(
            [[shares @ np.interp(bid - shifts, thresholds, curve) for bid in bids]]
        )

    def variances(self, bids: np.ndarray, x: np.ndarray | None, inference: Inference) -> np.ndarray:
        response = ParametricResponse(self.acceptance, self.params)
        if x is not None:
            return response.variances(np.column_stack([bids, x[:, 1:]]), inference)
        rows, members = self._grouped
        offered = (np.column_stack([np.full(len(rows), bid), rows[:, 1:]]) for bid in bids)
        return np.array([Population(x, members).average(response, inference)[1] for x in offered])
