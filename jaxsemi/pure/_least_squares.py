"""Linear regression: for first stages, second steps, and the baselines of numeric outcomes."""

from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import Values, namespace
from jaxsemi._inference.algebra import inverse_or_nan
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.sampling import Sampling
from jaxsemi.pure._whitening import Design


def with_constant(x: Values) -> Values:
    return namespace(x).column_stack([np.ones(len(x)), x])


class Regression(NamedTuple):
    x: Values  # with the constant first
    params: Values
    residuals: Values
    inverse: Values  # of the weighted sum of x x'
    sampling: Sampling

    @classmethod
    def of(cls, x: Values, y: Values, sampling: Sampling, design: Design) -> "Regression":
        """Of y on a constant and `x`, which `design` whitens."""
        weighted = design.z.T * sampling.weights
        inverse = namespace(x).linalg.inv(weighted @ design.z)
        coords, basis = inverse @ (weighted @ y), design.basis
        residuals = y - design.z @ coords
        return cls(with_constant(x), basis @ coords, residuals, basis @ inverse @ basis.T, sampling)

    @property
    def variance(self) -> Values:
        """Of the residuals, on their degrees of freedom."""
        weights, rows = self.sampling.weights, self.sampling.nobs
        return weights @ self.residuals**2 / weights.sum() * rows / (rows - len(self.params))

    def influence(self, classical: bool = False) -> Influence:
        if classical:
            return Influence(None, np.eye(len(self.params)), self.variance * self.inverse)
        return Influence(self.x * (self.sampling.weights * self.residuals)[:, None], self.inverse)

    def f_statistic(self, tested: np.ndarray, classical: bool) -> Values:
        """Of the slopes that `tested` marks; zero if their covariance is singular."""
        covariance = self.influence(classical).covariance(self.sampling)[1:, 1:]
        slopes, inverse = self.params[1:][tested], inverse_or_nan(covariance[tested][:, tested])
        return namespace(slopes).nan_to_num(slopes @ inverse @ slopes / len(slopes))
