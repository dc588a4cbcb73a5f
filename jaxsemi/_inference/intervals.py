"""Intervals and p-values, from a covariance or from resampled errors."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from jaxsemi._errors import require_share
from jaxsemi._inference.resampling import Resamples
from jaxsemi._inference.sampling import Sampling

Shape = Literal["normal", "percentile", "symmetric"]


def critical_value(alpha: float, df: float = np.inf) -> float:
    level = 1 - require_share("alpha", alpha) / 2
    return float(ndtri(level) if df == np.inf else stdtrit(df, level))


def p_value(estimate: Any, std_error: Any, df: float) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = -np.abs(estimate) / std_error
    return 2 * (ndtr(ratio) if df == np.inf else stdtr(df, ratio))


def interval_frame(
    estimate: np.ndarray, std_error: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> pd.DataFrame:
    columns = {"estimate": estimate, "std_error": std_error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Uncertainty:
    """How an estimate is distributed around the truth."""

    covariance: np.ndarray
    label: str
    shape: Shape = "normal"
    errors: np.ndarray | None = None  # draws of the estimation error, one per row
    failed: int = 0
    df: float = np.inf  # of the t distribution, which allows for the noise in the covariance
    resamples: Resamples | None = None  # after bootstrap(), for computing other numbers on each

    @classmethod
    def from_errors(
        cls, errors: np.ndarray, failed: int, label: str, shape: Shape, sampling: Sampling
    ) -> "Uncertainty":
        centered = errors - errors.mean(axis=0) if shape == "percentile" else errors
        covariance = centered.T @ centered / (len(errors) - (shape == "percentile"))
        label += f", {len(errors)} draws" + (f" ({failed} failed)" if failed else "")
        label = sampling.label(label)
        label = label.replace(", clustered", "") if label.startswith("cluster") else label
        return cls(covariance, label, shape, errors, failed, sampling.degrees_of_freedom)

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def ends(self, alpha: float) -> np.ndarray:
        """Of the intervals, less the estimate."""
        critical = critical_value(alpha, self.df)
        if self.errors is None:
            return np.outer([-1, 1], critical * self.std_error)
        if self.shape == "percentile":
            ends = np.quantile(self.errors, [alpha / 2, 1 - alpha / 2], 0, method="weibull")
        else:
            ends = np.outer([-1, 1], np.quantile(abs(self.errors), 1 - alpha, 0, method="weibull"))
        # Draws from few units are as much too narrow as the normal law is.
        return ends * (critical / critical_value(alpha))

    def table(self, estimate: np.ndarray, alpha: float) -> pd.DataFrame:
        return interval_frame(estimate, self.std_error, *(estimate + self.ends(alpha)))

    def tail_share(self, beyond: Any, draws: int, sides: int = 1) -> Any:
        """A p-value from a count of draws, on the same t scale as the intervals."""
        share = np.minimum(1.0, sides * (beyond + 1) / (draws + 1))
        return share if self.df == np.inf else p_value(ndtri(share / 2), 1.0, self.df)

    def p_values(self, estimate: np.ndarray) -> np.ndarray:
        """For the hypothesis of zero, by the same approximation as the intervals."""
        if self.errors is None:
            return p_value(estimate, self.std_error, self.df)
        if self.shape == "percentile":
            beyond = (np.sign(estimate) * (estimate + self.errors) <= 0).sum(axis=0)
            return self.tail_share(beyond, len(self.errors), sides=2)
        return self.tail_share((abs(self.errors) >= abs(estimate)).sum(axis=0), len(self.errors))
