"""The probit with selection: the bivariate probit, with one outcome seen only if the other is 1."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.equations import SelectedSample
from jaxsemi._data.sample import Sample
from jaxsemi._errors import require_flag
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._models.options import Options
from jaxsemi._models.second_index.bivariate import BivariateResult, bivariate_fields, design_of
from jaxsemi._models.second_index.selected_result import SelectedResult
from jaxsemi._runtime import full_precision
from jaxsemi._settings import on_fit_device
from jaxsemi._solve.driver import check_optimizer
from jaxsemi._types import Data
from jaxsemi.pure._bivariate.fit import BivariateSolver


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SelectedProbitResult(SelectedResult, BivariateResult):
    """A probit with selection. Effects are on everyone's chance, at the selected rows' values."""

    @on_fit_device
    def selection_test(self) -> HypothesisTest:
        """A score test that the two errors are independent, so that a probit would do."""
        return self._independence_test("selection does not bias the probit")

    @on_fit_device
    def predict(
        self,
        new_data: Data | None = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        everyone: bool = True,
    ) -> Any:
        """P(y = 1) of everyone who has each row's regressors, or else of the selected ones."""
        require_flag("everyone", everyone)

        def predictions(x: np.ndarray, z: np.ndarray, alpha: float | None) -> pd.DataFrame:
            response = self._response if everyone else self._given_other
            rows = x if everyone else np.column_stack([x, np.ones(len(x)), z])
            if alpha is None:
                return pd.DataFrame({"estimate": response.mean(rows)})
            return response.table(rows, self._inference, alpha)

        return self._for_both(new_data, interval, alpha, None, predictions, not everyone)


@dataclass(frozen=True, kw_only=True)
class SelectedProbit(Options):
    @full_precision()  # a parametric search is too short for float32 to save anything
    def fit(self, sample: Sample) -> SelectedProbitResult:
        assert isinstance(sample, SelectedSample)
        seen, sampling = sample.selected, sample.sampling
        own, rows = design_of(seen), np.maximum(np.cumsum(sample.chosen) - 1, 0)
        # A row that is not selected borrows another's outcome and regressors, which do not count.
        designs = replace(own, z=own.z[rows]), design_of(sample.plain)
        steps = check_optimizer(self.optimizer, self.max_steps)
        solver = BivariateSolver(
            designs, seen.y[rows], sample.y, True, sampling, self.optimizer, steps
        )
        fit = solver.fit(None, sampling.is_simple)
        fields = bivariate_fields(fit, sample, [seen.names, sample.names], None)
        return SelectedProbitResult(
            model="Probit with selection", _usual=SelectedProbit(), **fields
        )
