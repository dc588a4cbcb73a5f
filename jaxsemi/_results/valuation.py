"""The result of `valuation`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxsemi._errors import DataError
from jaxsemi._inference.resampling import Draws
from jaxsemi._results.base import with_features
from jaxsemi._results.mean_model import MeanModel
from jaxsemi._results.thresholds import MEAN, ThresholdResult
from jaxsemi._runtime import in_float64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ValuationResult(ThresholdResult, MeanModel):
    """The result of `valuation`. `params` are in money, or log money in a log model."""

    method: str

    @in_float64
    def moment(self, r: Any, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """E[r(W)], for each row of `at` or for the population.

        `r` is a power, or a continuous JAX function `r(w)` or `r(w, x)` of the threshold in
        money and a dict of the covariates.
        """
        self._warn_if_truncated()
        return self._moment(r, at, alpha)

    def mean(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean threshold, for each row of `at` or for the population."""
        return self.moment(MEAN, at, alpha=alpha)

    @in_float64
    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        rows = [self._moment(MEAN, None, alpha), self._quantile(0.5, None, alpha)[0]]
        names = ["mean (truncated)" if self._truncation else "mean", "median"]
        return with_features(self.tidy(alpha), rows, names)

    def _draw(self, draws: int, cluster: Any, seed: int, progress: bool) -> Draws:
        if self._refits is None:
            raise DataError(
                f"method={self.method!r} has no coefficients to resample. Its errors come from "
                "influence functions; to allow for clusters, fit with cluster=."
            )
        return super()._draw(draws, cluster, seed, progress)
