"""Intervals and p-values, from a covariance or from resampled errors."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsemi._errors import require_share


def critical_value(alpha: float) -> float:
    return float(ndtri(1 - require_share("alpha", alpha) / 2))


@dataclass(frozen=True)
class Uncertainty:
    """How an estimate is distributed around the truth."""

    covariance: np.ndarray
    label: str
    shape: Literal["normal", "percentile", "symmetric"] = "normal"
    errors: np.ndarray | None = None  # draws of the estimation error, one per row
    failed: int = 0

    @classmethod
    def from_errors(
        cls, errors: np.ndarray, failed: int, label: str, shape: Literal["percentile", "symmetric"]
    ) -> "Uncertainty":
        centered = errors - errors.mean(axis=0) if shape == "percentile" else errors
        covariance = centered.T @ centered / (len(errors) - (shape == "percentile"))
        label += f", {len(errors)} draws" + (f" ({failed} failed)" if failed else "")
        return cls(covariance, label, shape, errors, failed)

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def interval(self, estimate: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        half = critical_value(alpha) * self.std_error
        if self.errors is not None and self.shape == "percentile":
            lower, upper = np.quantile(self.errors, [alpha / 2, 1 - alpha / 2], 0, method="weibull")
            return estimate + lower, estimate + upper
        if self.errors is not None:
            half = np.quantile(np.abs(self.errors), 1 - alpha, axis=0, method="weibull")
        return estimate - half, estimate + half

    def p_value(self, estimate: np.ndarray) -> np.ndarray:
        """For the hypothesis of zero, by the same approximation as `interval`."""
        if self.errors is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                return 2 * ndtr(-np.abs(estimate) / self.std_error)
        if self.shape == "percentile":
            beyond = (np.sign(estimate) * (estimate + self.errors) <= 0).sum(axis=0)
            return np.minimum(1.0, 2 * (beyond + 1) / (len(self.errors) + 1))
        return ((np.abs(self.errors) >= np.abs(estimate)).sum(axis=0) + 1) / (len(self.errors) + 1)
