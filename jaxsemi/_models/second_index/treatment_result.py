"""The result of `endogenous_treatment`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.equations import equation, own_columns
from jaxsemi._data.sample import Sample
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.effects import Averaging, joint_averages
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._models.second_index.bivariate import BivariateResult
from jaxsemi._models.second_index.least_squares import first_stage, regress
from jaxsemi._models.second_index.other_equations import of_equation
from jaxsemi._report import plots
from jaxsemi._report.margins import Margins
from jaxsemi._report.mean_model import predictions
from jaxsemi._report.result import Result, with_features
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data


def treatment_variable(sample: Sample) -> str:
    """That of the second equation's first column."""
    own = equation(sample, 1)
    return next(v for v in own.encoder.variables if own.encoder.involving({v}, own.frame)[0])


def _two_stage_least_squares(sample: Sample) -> Result:
    """Of y on the treatment, which is second, and the exogenous terms; with sandwich errors."""
    second, first = equation(sample, 1), first_stage(sample)
    used = np.append(True, ~own_columns(second, equation(sample, 0))[1:])
    x, names = second.x[:, used], np.array(second.names)[used].tolist()
    fitted = np.column_stack([x[:, 0] - first.residuals, x[:, 1:]])
    step = regress(fitted, sample.y, sample.sampling, names)
    step = step._replace(residuals=step.residuals - step.params[1] * first.residuals)
    found = Estimate(["", *names], step.params, step.influence())
    return of_equation(sample, Inference.of(sample.sampling, found))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TreatmentResult(BivariateResult):
    """The result of `endogenous_treatment`. Effects and margins set the treatment for everyone.

    Attributes:
        first_stage_f: The F statistic of the instruments in a linear first stage.
    """

    first_stage_f: float

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        return equation(self._sample, 0), self._inference

    def _free_indices(self, x: np.ndarray) -> np.ndarray | None:
        return x @ self.params.to_numpy()[:, None] if self._model.knots else None

    def _asked(self, *arguments: Any) -> Margins:
        """As under any estimated link, a free law's errors count the regressors as sampled."""
        asked = super()._asked(*arguments)
        return (
            replace(asked, sampled=True) if asked.sampled is None and self._model.knots else asked
        )

    @on_fit_device
    def predict(
        self,
        new_data: Data | None = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        structural: bool = True,
    ) -> Any:
        """P(y = 1) if everyone's regressors and treatment were set to each row's.

        With `structural=False` it is the chance for people who have the row's instruments and chose
        its treatment. That forecasts better, but is not causal.
        """
        model = (self._response, *self._explained)
        if not structural:
            model = (self._given_other, self._sample, self._inference)
        return predictions(*model, new_data, interval, alpha)

    @on_fit_device
    def treatment_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The treatment's average effect on everyone and on the treated, beside that by 2SLS.

        Two-stage least squares assumes no copula, and is for those whom the instruments move.
        """
        changes, second = self._changes(), equation(self._sample, 1)
        name, treated = treatment_variable(self._sample), second.x[:, 0] == 1
        ends = tuple(second.frame[name].iloc[[treated.argmin(), treated.argmax()]])
        change = changes.change(changes.scenario({}, None), name, name, (ends[0], ends[1]))
        # The regressors count as sampled just where they do in `marginal_effects`.
        sampled = True if self._model.knots or self._sample.sampling.has_groups else None
        how = Averaging(self._sample.weights, None, False, sampled)
        on_treated = change.beside(second.x)._replace(among=treated)
        tables = [
            joint_averages(response, [own], how, self._inference, 1).table(self._inference, alpha)
            for response, own in ((self._response, change), (self._given_other, on_treated))
        ]
        linear = _two_stage_least_squares(self._sample).tidy(alpha).iloc[[1]][tables[0].columns]
        labels = pd.Index(["average", "on the treated", "2SLS"], name="effect")
        return pd.concat([*tables, linear]).set_axis(labels)

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients of the treatment's equation, in the form of `tidy`."""
        return self._other_equation().tidy(alpha)

    @on_fit_device
    def exogeneity_test(self) -> HypothesisTest:
        """A score test that the two errors are independent, so that one equation would do."""
        return self._independence_test(f"{treatment_variable(self._sample)} is exogenous")

    def _other_equations(self) -> dict[str, Result]:
        return {"Treatment equation": self._other_equation()}

    def _tests(self) -> dict[str, Any]:
        return {"Exogeneity": self.exogeneity_test}

    def _goodness_of_fit(self) -> dict[str, float]:
        return {**super()._goodness_of_fit(), "First-stage F": self.first_stage_f}

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        effects = self.treatment_effects(alpha).rename("effect: {}".format)
        return with_features(super()._summary_rows(alpha), effects)

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The three estimates of the treatment's effect. Returns the matplotlib axes."""
        return plots.intervals(self.treatment_effects(alpha), f"effect on {self._predicted}", ax)
