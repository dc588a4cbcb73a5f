"""Intervals for ratios to a normalising term, which stay valid however weak that term is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsemi._arrays import Values, namespace
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import total

_ENDLESS = 1e300  # stands for infinity where quantiles interpolate
_RIDGE = 1e-10


class Scale(NamedTuple):
    """The natural size of an index, `weights @ values`, which is one at the estimate.

    Ratios have long tails when the normalising term is weak. Coefficients divided by this size
    do not, so tests are made on those. `weights` covers the leading values, which are ratios.
    """

    weights: np.ndarray
    variance: float = 0.0  # of the log of the index's true size, which the ratios do not show
    symmetric_from: float = np.inf  # the normalising term's z from which plain intervals serve

    @classmethod
    def of(cls, params: np.ndarray, covariance: np.ndarray) -> "Scale":
        """From the covariance V of the coefficients at their natural size.

        The weights are V^-1 b / (b' V^-1 b), so a noisy coefficient counts for little in the size
        however large it is, and the size's error is uncorrelated with the ratios'.
        """
        xp = namespace(covariance)
        spread = xp.sqrt(xp.where(xp.diag(covariance) > 0, xp.diag(covariance), 1))
        # Few clusters leave V singular.
        correlation = covariance / xp.outer(spread, spread) + _RIDGE * np.eye(len(params))
        weights = xp.linalg.solve(correlation, params / spread) / spread
        strength = weights @ params
        return cls(weights / strength, 1 / xp.maximum(strength, 1.0))

    @classmethod
    def of_index(
        cls, x: np.ndarray, params: np.ndarray, information: np.ndarray, covariance: np.ndarray
    ) -> "Scale":
        """`covariance` is of the ratios, and then of the log of the size if they were known.

        `x` is less what the rest of the model can imitate, such as its mean. With the link held,
        a change in the ratios moves the size as far as the regression of that change on the index.
        """
        xp, cross = namespace(params), total((information * (x @ params)) @ x)
        turned = np.eye(len(params)) - xp.outer(params, cross / (cross @ params))
        to_natural = xp.column_stack([turned, params])
        return cls.of(params, to_natural @ covariance @ to_natural.T)

    @classmethod
    def of_working_model(
        cls,
        x: np.ndarray,
        params: np.ndarray,
        variances: np.ndarray,
        residuals: np.ndarray,
        strength: float,
        sampling: Sampling,
    ) -> "Scale":
        """For an estimator without influence: as a logit on `x` would measure the size.

        The rows' `variances` and `residuals` include their weights. `strength` is the index's
        chi-squared among independent rows.
        """
        xp = namespace(x)
        root = xp.linalg.cholesky(total((x.T * variances) @ x))
        whitening, size = xp.linalg.inv(root), xp.sum((params @ root) ** 2)
        scores = (x * residuals[:, None]) @ whitening.T
        observed = sampling.covariance(scores)
        design_effect = sampling.with_design_effect(np.eye(len(params)), scores, observed)
        size = size / xp.maximum(strength, 1e-6)
        return cls.of(params, whitening.T @ design_effect @ whitening * size)

    def moves(self, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """From the covariance of ratios to that of the coefficients at their natural size."""
        xp, count = namespace(covariance), len(self.weights)
        ratios, covariance = values[:count], covariance[:count, :count]
        with_size = covariance @ self.weights
        size, shared = self.weights @ with_size + self.variance, xp.outer(ratios, with_size)
        return covariance - shared - shared.T + size * xp.outer(ratios, ratios)

    def statistics(self, values: Values, covariance: Values) -> Values:
        """Each coefficient's z statistic, the pivot's too, whichever term is normalised."""
        variances = self.moves(values, covariance).diagonal()
        with np.errstate(invalid="ignore", divide="ignore"):  # one that is fixed at zero has none
            return values[: len(variances)] / namespace(variances).sqrt(variances)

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


def centered(x: np.ndarray, mass: np.ndarray) -> np.ndarray:
    return x - total(mass @ x) / total(mass.sum())


def size_influence(
    mass: np.ndarray, explained: np.ndarray, y: np.ndarray, fit: np.ndarray
) -> np.ndarray:
    """Each row's effect on the log of the slope of y on the part of the fit that an index explains.

    That slope grows in proportion to the index while the index is weak, which is when it matters.
    """
    weighted = mass * explained
    # Pure noise can make the slope vanish; `Scale.of` caps the variance that follows.
    slope = namespace(weighted).maximum(
        total(weighted @ y), 1e-6 * total(weighted @ explained) + 1e-300
    )
    return weighted * (y - fit) / slope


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
