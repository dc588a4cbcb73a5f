"""Linear regression: for first stages, second steps, and the baselines of numeric outcomes."""

from typing import NamedTuple

import numpy as np

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.whiten import whiten_with_intercept
from jaxsemi._inference.estimate import Influence
from jaxsemi._inference.sampling import Sampling


def with_constant(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x])


class Regression(NamedTuple):
    x: np.ndarray  # with the constant first
    params: np.ndarray
    residuals: np.ndarray
    inverse: np.ndarray  # of the weighted sum of x x'
    sampling: Sampling

    @property
    def variance(self) -> float:
        """Of the residuals, on their degrees of freedom."""
        mean_square = np.average(self.residuals**2, weights=self.sampling.weights)
        return float(mean_square * self.sampling.nobs / (self.sampling.nobs - len(self.params)))

    def influence(self, classical: bool = False) -> Influence:
        if classical:
            return Influence(None, np.eye(len(self.params)), self.variance * self.inverse)
        return Influence(self.x * (self.sampling.weights * self.residuals)[:, None], self.inverse)


def regress(x: np.ndarray, y: np.ndarray, sampling: Sampling, names: list[str]) -> Regression:
    """Of y on a constant and `x`, whose columns are refused if constant or collinear."""
    x = with_constant(x)
    design = whiten_with_intercept(x, sampling, [INTERCEPT, *names])
    weighted = design.z.T * sampling.weights
    inverse = np.linalg.inv(weighted @ design.z)
    coords = inverse @ (weighted @ y)
    params, residuals = design.basis @ coords, y - design.z @ coords
    return Regression(x, params, residuals, design.basis @ inverse @ design.basis.T, sampling)
