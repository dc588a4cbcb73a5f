"""Intervals for ratios to a normalising term, which stay valid however weak that term is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._runtime import total

_ENDLESS = 1e300  # stands for infinity where quantiles interpolate


class Scale(NamedTuple):
    """The natural size of an index, `weights @ values`, which is one at the estimate.

    Ratios have long tails when the normalising term is weak. Coefficients divided by this size
    do not, so tests are made on those. `weights` covers the leading values, which are ratios.
    """

    weights: np.ndarray
    variance: float = 0.0  # of the log of the index's true size, which the ratios do not show
    symmetric_from: float = np.inf  # the normalising term's z from which plain intervals serve

    @classmethod
    def of_index(
        cls,
        x: np.ndarray,
        params: np.ndarray,
        information: np.ndarray,
        strength: float,
        has_level: bool = False,
    ) -> "Scale":
        """For the index x @ params, whose chi-squared is `strength`, given rows' information.

        Unless its level is identified, its size is taken about its mean.
        """
        mean = 0 * params if has_level else total(information @ x) / total(information.sum())
        pulls = information * (x @ params - mean @ params)
        weights = total(pulls @ x) - mean * total(pulls.sum())
        return cls(weights / (weights @ params), 1 / max(strength, 1.0))

    def moves(self, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """From the covariance of ratios to that of the coefficients at their natural size."""
        count = len(self.weights)
        ratios, covariance = values[:count], covariance[:count, :count]
        with_size = covariance @ self.weights
        size, shared = self.weights @ with_size + self.variance, np.outer(ratios, with_size)
        return np.asarray(covariance - shared - shared.T + size * np.outer(ratios, ratios))

    def _at_natural_size(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        draws = (values + errors)[:, : len(self.weights)]
        return draws / (draws @ self.weights)[:, None]

    def linearized(self, values: np.ndarray, errors: np.ndarray, pivot: int) -> np.ndarray:
        """Resampled errors of ratios, as they would be if the normalising term had not moved."""
        natural, errors = self._at_natural_size(values, errors), errors.copy()
        count = natural.shape[1]
        errors[:, :count] = natural - np.outer(natural[:, pivot] / values[pivot], values[:count])
        return errors

    def past_infinity(self, values: np.ndarray, own: Uncertainty, pivot: int) -> Uncertainty:
        """Draws in which the normalising term changed sign have ratios beyond all the others."""
        assert own.errors is not None
        natural, errors = self._at_natural_size(values, own.errors), own.errors.copy()
        turned = natural[:, pivot] * values[pivot] <= 0
        errors[turned, : natural.shape[1]] = _ENDLESS * np.sign(natural[turned])
        return replace(own, errors=errors)


def endless(ends: ArrayLike) -> np.ndarray:
    return np.where(np.abs(ends) > _ENDLESS / 1e20, np.copysign(np.inf, ends), ends)


def fieller(
    values: np.ndarray, covariance: np.ndarray, lead: int, critical: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each r at which a test does not reject values = r * |values[lead]|.

    If the lead may be zero, a ratio has no limit on its size. It then has one end if its own
    sign is clear, and none otherwise.
    """
    size, square = abs(values[lead]), np.square(critical)
    own, shared = np.diag(covariance), np.sign(values[lead]) * covariance[lead]
    # The ends solve a r^2 - 2 b r + c = 0.
    a, b = size**2 - square * own[lead], values * size - square * shared
    c = values**2 - square * own
    discriminant = size**2 * own - 2 * values * size * shared + values**2 * own[lead]
    root = np.sqrt(np.maximum(square * (discriminant - square * (own * own[lead] - shared**2)), 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        least = np.where(c > 0, c / (np.abs(b) + root), -np.inf)
        lower = np.where(a > 0, (b - root) / a, np.where(values > 0, least, -np.inf))
        upper = np.where(a > 0, (b + root) / a, np.where(values < 0, -least, np.inf))
    unknown = np.where(np.isnan(own), np.nan, 0.0)
    return lower + unknown, upper + unknown
