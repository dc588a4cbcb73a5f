"""The result of a maximum score estimator."""

from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from jaxsemi._data.formula import Encoder
from jaxsemi._errors import DataError
from jaxsemi._report import plots
from jaxsemi._report.bandwidth_path import WithBandwidthPath
from jaxsemi._report.result import resampling_plan
from jaxsemi._report.rows import for_new_rows, for_rows
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data, PerRow
from jaxsemi.pure._score.first_stage import FirstStage


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScoreResult(WithBandwidthPath):
    """The result of `smoothed_score` or `max_score`.

    Attributes:
        score: The weighted share of rows classified correctly.
        certified: Whether the score is proved to be the highest.
        gap: How much higher it may be, where that was bounded.
    """

    score: float
    certified: bool = False
    gap: float | None = None

    def _facts(self) -> dict[str, str]:
        return {**self._details, "Correct": f"{self.score:.2%} of rows"}

    def _index(self, new_data: Data | None) -> pd.Series:
        params = self.params.to_numpy()
        return for_rows(self._sample, new_data, lambda x: pd.DataFrame(x @ params))[0]

    @on_fit_device
    def predict(self, new_data: Data | None = None) -> pd.Series:
        """The more likely outcome of each row, 0 or 1."""
        index = self._index(new_data)
        return (index > 0).astype(int).mask(index.isna()).rename(self._sample.outcome)

    def marginal_effects(self, *_args: Any, **_options: Any) -> NoReturn:
        """Refused, as a score model gives no probabilities."""
        raise DataError(
            "A score model identifies which outcome is more likely but no probability, so it has "
            "no marginal effects, margins or contrasts. Use delta_method for ratios of "
            "coefficients, or klein_spady."
        )

    margins = contrasts = plot_margins = plot_effects = marginal_effects

    def bootstrap(
        self,
        draws: int = 999,
        *,
        method: str | None = None,
        cluster: PerRow = None,
        strata: PerRow = None,
        nest: bool = False,
        lonely_psu: str | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """The fit with resampled intervals.

        The smoothed score uses the bootstrap-t. For the maximum score, whose ordinary
        bootstrap is invalid, `method` must be "reshaped" or "subsampling".
        """
        plan = resampling_plan(self._sample, draws, seed, progress)._replace(method=method)
        return self._resampled(plan, cluster, strata, nest, lonely_psu)

    def plot(self, ax: Any = None) -> Any:
        """Shares of the outcome along the index, which should cross one half at zero."""
        (ax,) = plots.panels(1, ax)
        sample = self._sample
        ax.axhline(0.5, color="C0", linewidth=0.8)
        ax.axvline(0, color="C0", linewidth=0.8, label="fitted threshold")
        index = sample.x @ self.params.to_numpy()
        plots.points(ax, *plots.binned_means(index, sample), "binned means")
        return plots.label(ax, "index", plots.mean_label(sample))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TwoStageResult(ScoreResult):
    """The result of `two_stage_score`."""

    _first_stage: FirstStage
    _first_encoder: Encoder

    @on_fit_device
    def expectations(self, new_data: Data | None = None) -> pd.DataFrame:
        """G(x) = E[y | x, d = 1] - E[y | x, d = 0], with a column for each outcome."""
        sample, names = self._sample, list(self._sample.generated)
        if new_data is None:
            return pd.DataFrame(sample.x[:, -len(names) :], sample.frame.index, names, copy=True)
        gains = self._first_stage.gains
        return for_new_rows(
            self._first_encoder, new_data, lambda x: pd.DataFrame(gains(x)[0][0], columns=names)
        )

    def _index(self, new_data: Data | None) -> pd.Series:
        if new_data is None:
            return super()._index(None)
        own, gains = np.split(self.params.to_numpy(), [len(self._sample.encoder.names)])
        rest = for_new_rows(self._sample.encoder, new_data, lambda x: pd.DataFrame(x @ own))[0]
        return rest + self.expectations(new_data).to_numpy() @ gains
