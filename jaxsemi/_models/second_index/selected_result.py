"""What the results of models with a selection equation share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.equations import SelectedSample
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    silenced,
    warn,
    warn_unused,
)
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.inference import Inference
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.second_index.result import SecondIndexResult
from jaxsemi._report.result import Result
from jaxsemi._report.rows import for_new_rows, in_place
from jaxsemi._types import Data

Predictions = Callable[[np.ndarray, np.ndarray, float | None], pd.DataFrame]
"""From the regressors of each equation, and the alpha of any interval."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SelectedResult(SecondIndexResult):
    """A fit of an outcome that only some rows show."""

    _sample: SelectedSample

    def selection_test(self) -> HypothesisTest:
        """A score test that selection can be ignored."""
        raise NotImplementedError

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        return self._sample.selected, self._inference.among(self._sample.chosen)

    def selection_equation(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients of the selection index, in the form of `tidy`."""
        return self._other_equation().tidy(alpha)

    def _other_equations(self) -> dict[str, Result]:
        return {"Selection equation": self._other_equation()}

    def _tests(self) -> dict[str, Any]:
        return {"No selection": self.selection_test}

    def _fitted_regressors(self) -> np.ndarray:
        """For every row. Where those that were not selected cannot be encoded, they are NaN."""
        inner, chosen = self._sample.inner, self._sample.chosen
        try:
            return for_new_rows(inner.encoder, inner.everyone, pd.DataFrame).to_numpy()
        except DataError as error:
            warn(f"Rows that were not selected have NaN for a prediction. {error}", DataWarning)
        x = np.full((len(chosen), inner.x.shape[1]), np.nan)
        x[chosen] = inner.x
        return x

    def _for_both(
        self,
        new_data: Data | None,
        interval: bool,
        alpha: float,
        surface: SurfaceResponse | None,
        predictions: Predictions,
        needs_selection: bool = True,
    ) -> Any:
        """Predictions from both equations' variables, with a warning of any off the `surface`."""
        warn_unused(["alpha"] * (alpha != 0.05 and not interval), "without interval=True")
        sample = self._sample
        if new_data is None:
            x, z, labels = self._fitted_regressors(), sample.x, sample.frame.index
        else:
            x = for_new_rows(sample.inner.encoder, new_data, pd.DataFrame).to_numpy()
            z, labels = np.zeros((len(x), sample.x.shape[1])), as_frame(new_data).index
            if needs_selection:
                z = for_new_rows(sample.encoder, new_data, pd.DataFrame).to_numpy()
        complete = np.isfinite(x).all(axis=1) & np.isfinite(z).all(axis=1)
        if not complete.any():
            raise DataError("The new data have no complete row. Give a value for every variable.")
        x, z = x[complete], z[complete]
        if surface is not None:
            # A few of the fitted rows are always less likely to be selected than any that was.
            columns = np.hstack([x, z])[:, -surface.x.shape[1] :]  # a correction takes only z
            surface.warn_outside(surface.indices(columns), 0.05 if new_data is None else 0.0)
        with silenced(ExtrapolationWarning):
            found = in_place(predictions(x, z, alpha if interval else None), complete, labels)
        return found if interval else found["estimate"].rename(sample.inner.name)
