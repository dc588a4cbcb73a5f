"""The result of a maximum score estimator."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, recorded_warnings
from jaxsemi._results import plots
from jaxsemi._results.bandwidth_path import WithBandwidthPath
from jaxsemi._results.rows import for_rows
from jaxsemi._runtime import in_float64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScoreResult(WithBandwidthPath):
    """The result of `smoothed_score` or `max_score`."""

    score: float  # the weighted share of rows classified correctly
    certified: bool = False  # whether the score is proved to be the highest
    gap: float | None = None  # how much higher it may be, where that was bounded

    def _facts(self) -> dict[str, str]:
        return {**self._details, "Correct": f"{self.score:.2%} of rows"}

    def _index(self, new_data: Any) -> pd.Series:
        return for_rows(self._sample, new_data, lambda x, _: pd.DataFrame(x @ self._estimate))[0]

    @in_float64
    def predict(self, new_data: Any = None) -> pd.Series:
        """The more likely outcome of each row, 0 or 1."""
        index = self._index(new_data)
        return (index > 0).astype(int).mask(index.isna()).rename(self._sample.outcome)

    def marginal_effects(self, *_args: Any, **_options: Any) -> NoReturn:
        raise DataError(
            "A score model identifies which outcome is more likely but no probability, so it has "
            "no marginal effects. Use delta_method for ratios of coefficients, or klein_spady."
        )

    @in_float64
    def bootstrap(
        self,
        draws: int = 999,
        *,
        method: str | None = None,
        cluster: Any = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """The same fit with resampled intervals.

        The smoothed score uses the bootstrap-t. For the maximum score, whose ordinary
        bootstrap is invalid, `method` must be "reshaped" or "subsampling".
        """
        with recorded_warnings() as notes:
            uncertainty = self._refits.uncertainty(
                method, self._units(cluster), draws, seed, progress
            )
        return replace(
            self, _uncertainty=uncertainty, notes=tuple(dict.fromkeys([*self.notes, *notes]))
        )

    def plot(self, ax: Any = None) -> Any:
        """Shares of the outcome along the index, which should cross one half at zero."""
        (ax,) = plots.panels(1, ax)
        sample = self._sample
        ax.axhline(0.5, color="C0", linewidth=0.8)
        ax.axvline(0, color="C0", linewidth=0.8, label="fitted threshold")
        index = np.asarray(sample.x @ self._estimate)
        plots.points(ax, *plots.binned_means(index, sample.y, sample.weights), "binned means")
        return plots.label(ax, "index", plots.mean_label(sample))
