"""The result of the two-stage maximum score estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.formula import Encoder
from jaxsemi._data.stored import upgraded
from jaxsemi._data.table import frame_of
from jaxsemi._results.rows import for_new_rows
from jaxsemi._results.score import ScoreResult
from jaxsemi._runtime import in_float64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TwoStageResult(ScoreResult):
    """The result of `two_stage_score`."""

    _first_stage: Any
    _first_encoder: Encoder
    _outcomes: list[str]

    def __setstate__(self, state: dict[str, Any]) -> None:
        sample, covariates = state["_sample"], state["_first_stage"].covariates
        rows = frame_of({c.name: c for c in sample.extras.values()}, sample.frame.index)
        vars(self).update(
            state, _first_encoder=upgraded(state["_first_encoder"], rows, covariates)[0]
        )

    def _gains(self, covariates: np.ndarray) -> np.ndarray:
        return self._first_stage.gains(covariates)[0][0]

    @in_float64
    def expectations(self, new_data: Any = None) -> pd.DataFrame:
        """G(x) = E[y | x, d = 1] - E[y | x, d = 0], with a column for each outcome."""
        if new_data is None:
            fitted = self._sample.x[:, -len(self._outcomes) :]
            return pd.DataFrame(fitted, self._sample.frame.index, self._outcomes, copy=True)
        return for_new_rows(
            self._first_encoder,
            new_data,
            lambda x, _: pd.DataFrame(self._gains(x), columns=self._outcomes),
        )

    def _index(self, new_data: Any) -> pd.Series:
        if new_data is None:
            return super()._index(None)
        own, gains = np.split(self._estimate, [-len(self._outcomes)])
        rest = for_new_rows(self._sample.encoder, new_data, lambda x, _: pd.DataFrame(x @ own))[0]
        return rest + self.expectations(new_data).to_numpy() @ gains
