"""The result of `control_function`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.equations import equation, own_columns
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError
from jaxsemi._inference.delta import HypothesisTest, wald
from jaxsemi._inference.inference import Inference
from jaxsemi._models.second_index.instruments import first_stage_strengths
from jaxsemi._models.second_index.least_squares import first_stage
from jaxsemi._models.second_index.other_equations import first_stage_result
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.second_index.result import SecondIndexResult, index_values
from jaxsemi._report import plots
from jaxsemi._report.mean_model import predictions
from jaxsemi._report.result import Result
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi.pure._second_index.control_function import ControlRefits, surplus_step
from jaxsemi.pure._second_index.fit import bounded_scores


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ControlFunctionResult(SecondIndexResult):
    """The result of `control_function`. Effects are those of the average structural function.

    Attributes:
        first_stage_f: The F statistic of the instruments in the first stage.
    """

    first_stage_f: float
    _response: SurfaceResponse
    _given_residual: SurfaceResponse

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        return equation(self._sample, 0), self._inference

    @on_fit_device
    def predict(
        self,
        new_data: Data | None = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        structural: bool = True,
    ) -> Any:
        """The mean outcome if everyone's regressors were set to each row's.

        With `structural=False` it is the mean for people who are seen to have the row's regressors
        and instruments. That forecasts better, but is not causal.
        """
        model = (self._response, *self._explained)
        if not structural:
            model = (self._given_residual, self._sample, self._inference)
        return predictions(*model, new_data, interval, alpha)

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """The least-squares regression of the endogenous regressor, in the form of `tidy`."""
        return first_stage_result(self._sample, self._inference).tidy(alpha)

    @on_fit_device
    def exogeneity_test(self) -> HypothesisTest:
        """A score test that the first stage's residual has no bearing on the outcome."""
        residual = bounded_scores(self._response.fitted[:, 1:], self._sample.weights)
        hypothesis = f"{equation(self._sample, 1).names[0]} is exogenous"
        shifting = np.hstack([residual, residual**2])
        return self._one_index_test(hypothesis, self._sample, shifting, residual)

    @on_fit_device
    def overidentification_test(self) -> HypothesisTest:
        """A test that the instruments agree: given the first stage's index, none moves the outcome.

        It has one degree of freedom for each instrument beyond the first. As in any such test,
        instruments that are all wrong in the same way pass.
        """
        sample, refits = self._sample, self._inference.estimate.refits
        excluded = self._instruments
        if excluded.sum() < 2:
            raise DataError(
                "The model has one instrument, so it has no over-identifying restrictions to test. "
                "Add another to first_stage=."
            )
        assert isinstance(refits, ControlRefits)
        step, influence = surplus_step(refits, first_stage(sample), excluded)
        sampling = sample.sampling
        hypothesis, covariance = "the instruments agree", sampling.covariance(influence)
        return wald(hypothesis, step, covariance, sampling if sampling.has_groups else None)

    @property
    def _instruments(self) -> np.ndarray:
        """Which of the first stage's regressors they are."""
        return own_columns(equation(self._sample, 1), equation(self._sample, 0))[1:]

    def _other_equations(self) -> dict[str, Result]:
        return {"First stage": first_stage_result(self._sample, self._inference)}

    def _goodness_of_fit(self) -> dict[str, float]:
        return {"First-stage F": self.first_stage_f}

    def _statistics(self) -> dict[str, float]:
        sample = self._sample
        strengths = first_stage_strengths(sample, first_stage(sample), self._instruments)
        named = {f"the {kind} first-stage F test": f for kind, f in strengths.items()}
        return named | super()._statistics()

    def _tests(self) -> dict[str, Any]:
        return {
            "Exogeneity": self.exogeneity_test,
            "Instruments agree": self.overidentification_test,
        }

    @on_fit_device
    def link(self, index: ArrayLike | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The average structural function with a pointwise band, at some values of the index."""
        index = index_values(index, self._response.fitted[:, 0], self._sample)
        band = self._response.band(self._response.along_first(index), self._inference, alpha)
        return band.set_axis(pd.Index(index, name="index"))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The average structural function, beside the observed means that endogeneity distorts."""
        (ax,) = plots.panels(1, ax)
        link, index = self.link(alpha=alpha), self._response.fitted[:, 0]
        plots.curve(ax, link.index, link, "average structural function", alpha)
        shown = (index >= link.index[0]) & (index <= link.index[-1])
        plots.points(ax, *plots.binned_means(index, self._sample, shown), "observed means")
        return plots.label(ax, "index", plots.mean_label(self._sample))
