"""From the likelihood of two binary outcomes to a result: for a treatment, and under selection."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsemi._data.checks import refuse_separation
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, warn
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.options import report_convergence
from jaxsemi._models.second_index.result import SecondIndexResult
from jaxsemi._report.fit_statistics import information_criteria
from jaxsemi._report.result import with_features
from jaxsemi.pure._bivariate.fit import BivariateFit, independence_test
from jaxsemi.pure._bivariate.model import LARGEST_W, BivariateModel, Chance
from jaxsemi.pure._likelihood import LikelihoodRefits
from jaxsemi.pure._whitening import Design


def design_of(equation: Sample) -> Design:
    white = whiten(equation.x, equation.sampling, equation.names)
    refuse_separation(equation, white, equation.names)
    return Design.of(white, equation.names)


def bivariate_fields(
    fit: BivariateFit, sample: Sample, names: list[list[str]], pivots: tuple[int, int] | None
) -> dict[str, Any]:
    """Those of a `BivariateResult`. `names` are the regressors of each equation."""
    converged, places = (
        report_convergence(fit.solution),
        fit.model.named(np.arange(len(fit.values))),
    )
    if invert(fit.curvature) is None:
        raise NoEstimateError(
            "The fit has no standard errors: the two outcomes do not determine every parameter. "
            "Remove regressors, merge rare categories, or find a stronger excluded one."
        )
    if at_limit := abs(fit.values[places.w]) > LARGEST_W:
        warn(
            "The errors' correlation runs to 1 in size, and is held at 0.99. It has no interval "
            "there, and the others take it as known, so they may be far too short. Doubt the "
            "model, or the excluded regressors.",
            IdentificationWarning,
        )
    own, other = ([INTERCEPT] * (pivots is None) + each for each in names)
    refits = LikelihoodRefits(fit.problem, fit.curvature)
    found = Estimate(own, fit.values, fit.influence, refits)
    second = Estimate(other, fit.values[places.other])
    errors = "inverse Hessian" if fit.influence.rows is None else "Hessian sandwich"
    if pivots is not None:
        covariance, errors = (
            fit.influence.covariance(sample.sampling),
            "sandwich, with the splines' prior",
        )
        found = replace(found, pivot=pivots[0], scale=fit.scale(0, covariance))
        second = replace(second, pivot=pivots[1], scale=fit.scale(1, covariance))
    found = replace(found, boundary=int(places.w) if at_limit else None)
    return {
        "converged": converged,
        "objective": fit.objective,
        "_sample": sample,
        "_inference": Inference.of(sample.sampling, found, errors),
        "_response": ParametricResponse(Chance(fit.model), fit.values),
        "_other": second,
        "_other_positions": places.other,
        "_details": {"Log-likelihood": f"{-fit.objective * sample.sampling.nobs:.3f}"},
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BivariateResult(SecondIndexResult):
    """A fit of two binary outcomes, whose errors are joined by a Gaussian copula."""

    _response: ParametricResponse

    @property
    def _model(self) -> BivariateModel:
        assert isinstance(self._response.function, Chance)
        return self._response.function.model

    @property
    def _given_other(self) -> ParametricResponse:
        return replace(self._response, function=Chance(self._model, given=True))

    @property
    def baseline(self) -> Self:
        """The model with normal errors, on the same rows; or this, if it is that."""
        return super().baseline if self._model.knots else self  # type: ignore[return-value]

    def correlation(self, alpha: float = 0.05) -> pd.DataFrame:
        """That of the two errors' normal scores, with an interval by Fisher's transformation."""
        place = self._model.named(np.arange(len(self._response.params))).w
        row = self._inference.value_table(alpha).iloc[[place]].set_axis(["correlation"])
        table = row[["estimate", "std_error", "lower", "upper"]].apply(np.tanh)
        table["std_error"] = row["std_error"] * (1 - table["estimate"] ** 2)
        if self._inference.estimate.boundary is not None:
            table[["std_error", "lower", "upper"]] = np.nan
        return table

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        return with_features(super()._summary_rows(alpha), self.correlation(alpha))

    def _goodness_of_fit(self) -> dict[str, float]:
        found, count = {"Log-likelihood": -self.objective * self.nobs}, len(self._response.params)
        return found if self._model.knots else information_criteria(self._sample, found, count)

    def _independence_test(self, hypothesis: str) -> HypothesisTest:
        refits = self._inference.estimate.refits
        assert isinstance(refits, LikelihoodRefits)
        if (found := independence_test(hypothesis, refits.problem, self._sample.sampling)) is None:
            raise DataError(f"'{hypothesis}' cannot be tested: its fit did not converge.")
        return found

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The average effects. Returns the matplotlib axes."""
        return self.plot_effects(alpha=alpha, ax=ax)
