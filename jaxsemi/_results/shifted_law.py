"""The law of a threshold that the covariates only shift, with a parametric or estimated error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax import Array
from scipy import sparse

from jaxsemi._compile import program
from jaxsemi._data.sample import Sample
from jaxsemi._errors import IdentificationWarning, warn
from jaxsemi._inference.sandwich import sum_by
from jaxsemi._results.response import ParametricResponse
from jaxsemi._runtime import fetch
from jaxsemi._smoothing.binned import NODES
from jaxsemi.objectives._threshold import Acceptance, InMoney, Moment

_GROUPS = 512


@program(static=1)
def _terms(moment: Moment, params: Array, x: Array) -> Array:
    return moment.terms(params, x)


@dataclass(frozen=True)
class ShiftedLaw:
    sample: Sample
    acceptance: Acceptance
    params: np.ndarray

    def _shifts(self, x: np.ndarray) -> np.ndarray:
        shift = self.acceptance.shift
        return np.asarray(shift(self.params[1 : 1 + shift.count], x[:, 1:]))

    def _members(self, groups: np.ndarray) -> sparse.csr_array:
        shares = self.sample.weights / self.sample.weights.sum()
        return sparse.csr_array((shares, groups, np.arange(len(groups) + 1)))

    @cached_property
    def _everyone(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """Rows that stand for the sample, their shares, and how those shares covary."""
        return self._population(self.sample.x, np.arange(len(self.sample.y)))

    @cached_property
    def _grouped(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """The same, with rows of nearly equal g merged."""
        x, shifts = self.sample.x, self._shifts(self.sample.x)
        if self.acceptance.shift.function is not None or (len(x) <= 2 * _GROUPS and np.ptp(shifts)):
            return self._everyone
        even = np.linspace(0, 1, _GROUPS)
        edges = np.union1d(np.quantile(shifts, even), shifts.min() + even * np.ptp(shifts))
        groups = np.unique(np.searchsorted(edges, shifts), return_inverse=True)[1]
        members = self._members(groups)
        return self._population(members.T @ x / members.sum(axis=0)[:, None], groups)

    def _population(
        self, x: np.ndarray, groups: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        members, clusters = self._members(groups), self.sample.clusters
        return x, members.sum(axis=0), members if clusters is None else sum_by(members, clusters)

    @staticmethod
    def _average(
        response: ParametricResponse,
        x: np.ndarray,
        shares: np.ndarray,
        units: sparse.csr_array,
        covariance: np.ndarray,
    ) -> tuple[float, float]:
        """The parameters' error has mean zero given x, so the two variances add."""
        rows, gradient, _ = response.linearize(x, None, shares)
        value = shares @ rows
        return value, gradient @ covariance @ gradient + np.sum((units @ (rows - value)) ** 2)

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
        self, r: InMoney, x: np.ndarray | None, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        response = ParametricResponse(self._finite(Moment(self.acceptance, r)), self.params)
        if x is not None:
            return response.mean(x), response.variance(x, covariance)
        population = self._grouped if r.covariates is None else self._everyone
        value, variance = self._average(response, *population, covariance)
        return np.array([value]), np.array([variance])

    def _thresholds(self) -> np.ndarray:
        """Increasing values of W - g that span the error's distribution."""
        rest = self.params[1 + self.acceptance.shift.count :]
        if self.acceptance.error == "curve":
            return -(rest[0] + rest[1] * np.arange(NODES))[::-1]
        return self.params[0] + abs(rest[0]) * np.sinh(np.linspace(-3.5, 3.5, 2049))

    def curves(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        thresholds, first = self._thresholds(), self.sample.x[:1]
        probe = np.repeat(first, len(thresholds), axis=0)
        probe[:, 0] = self._shifts(first) + thresholds
        curve = ParametricResponse(self.acceptance, self.params).mean(probe)
        if x is not None:
            return self._shifts(x)[:, None] + thresholds, np.tile(curve, (len(x), 1))
        rows, shares, _ = self._grouped
        shifts = self._shifts(rows)
        low, high = np.quantile(self._shifts(self.sample.x), [0.005, 0.995])
        bids = thresholds + np.linspace(low, high, len(thresholds))
        return bids[None], np.array(
            [[shares @ np.interp(bid - shifts, thresholds, curve) for bid in bids]]
        )

    def variance(
        self, bids: np.ndarray, x: np.ndarray | None, covariance: np.ndarray
    ) -> np.ndarray:
        response = ParametricResponse(self.acceptance, self.params)
        if x is not None:
            return response.variance(np.column_stack([bids, x[:, 1:]]), covariance)
        rows, shares, units = self._grouped
        offered = (np.column_stack([np.full(len(rows), bid), rows[:, 1:]]) for bid in bids)
        return np.array([self._average(response, o, shares, units, covariance)[1] for o in offered])
