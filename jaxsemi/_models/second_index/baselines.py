"""What the usual parametric models share: their result, their refits, and a probit as a step."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jaxsemi._data.equations import SelectedSample, equation
from jaxsemi._data.sample import Sample
from jaxsemi._errors import IdentificationWarning, warn
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.resampling import Resampler, one_at_a_time
from jaxsemi._inference.response import ParametricResponse, Response
from jaxsemi._models.options import Options, report_convergence
from jaxsemi._models.parametric.estimators import with_intercept
from jaxsemi._models.parametric.likelihood import maximize
from jaxsemi._models.second_index.other_equations import first_stage_result, selection_probit
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._report.result import Result
from jaxsemi._runtime import full_precision
from jaxsemi._settings import on_fit_device
from jaxsemi._solve.driver import Solution, Status

MOST_STEPS = 500


class BaselineFit(NamedTuple):
    model: str
    estimate: Estimate
    response: Response
    objective: float
    solution: Solution | None = None  # of a likelihood's search
    details: dict[str, str] | None = None
    warning: str | None = None  # which is for the fit, and not for its resamples


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BaselineResult(MeanModel):
    """The parametric counterpart of `control_function`, `double_index` or `selection`."""

    _main_only: bool  # whether predictions take only the main equation's regressors

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        sample, inference = self._sample, self._inference
        if isinstance(sample, SelectedSample):
            return sample.selected, inference.among(sample.chosen)
        return equation(sample, 0) if self._main_only else sample, inference

    @property
    def _in_outcome_units(self) -> bool:
        return not isinstance(self._response, ParametricResponse)

    @property
    def _beside_index(self) -> list[str]:
        return [name for name in self._inference.estimate.names if name.startswith("log sd: ")]

    @on_fit_device
    def _other_equations(self) -> dict[str, Result]:
        sample, inference = self._sample, self._inference
        if isinstance(sample, SelectedSample):
            return {"Selection equation": selection_probit(sample, inference)}
        return {"First stage": first_stage_result(sample, inference)} if self._main_only else {}

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The average effects. Returns the matplotlib axes."""
        return self.plot_effects(alpha=alpha, ax=ax)


@dataclass(frozen=True, kw_only=True)
class Baseline(Options):
    main_only = True
    counted_too = ""  # what the errors allow for, beside the last step

    def solve(self, sample: Sample, classical: bool) -> BaselineFit:
        raise NotImplementedError

    @full_precision()  # a parametric search is too short for float32 to save anything
    def fit(self, sample: Sample) -> BaselineResult:
        classical = sample.sampling.is_simple
        model, found, response, objective, solution, details, warning = self.solve(
            sample, classical
        )
        if warning:
            warn(warning, IdentificationWarning)
        found = replace(found, refits=BaselineRefits(self, sample, len(found.values)))
        likelihood = {"Log-likelihood": f"{-objective * sample.sampling.nobs:.3f}"}
        label = ("classical" if classical else "sandwich") + self.counted_too
        return BaselineResult(
            model=model,
            converged=solution is None or report_convergence(solution),
            objective=objective,
            _sample=sample,
            _inference=Inference.of(sample.sampling, found, label),
            _response=response,
            _details=({} if solution is None else likelihood) | (details or {}),
            _main_only=self.main_only,
        )


@dataclass(frozen=True)
class BaselineRefits(Refits):
    procedure: Baseline
    sample: Sample
    count: int

    def resampler(self) -> Resampler:
        def solve(factors: np.ndarray) -> np.ndarray | None:
            drawn = replace(self.sample.sampling, weights=self.sample.weights * factors)
            fit = self.procedure.solve(replace(self.sample, sampling=drawn), True)
            solved = fit.solution is None or fit.solution.status == Status.CONVERGED
            return fit.estimate.values if solved else None

        return one_at_a_time(solve, self.count, len(self.sample.y))


def mills_ratio(index: np.ndarray) -> np.ndarray:
    return np.exp(-(index**2) / 2 - log_ndtr(index)) / np.sqrt(2 * np.pi)


class ProbitStep(NamedTuple):
    x: np.ndarray  # with the constant first
    params: np.ndarray
    scores: np.ndarray  # each row's weighted derivative in its index
    inverse: np.ndarray
    solution: Solution

    def influence(self, classical: bool) -> Influence:
        if classical:
            return Influence(None, np.eye(len(self.params)), self.inverse)
        return Influence(self.x * self.scores[:, None], self.inverse)


def probit_step(sample: Sample, x: np.ndarray, names: list[str]) -> ProbitStep:
    rows = with_intercept(sample, x, names)
    found, solution = maximize("probit", rows, True, None, MOST_STEPS)
    assert found.influence is not None
    _, basis, known = found.influence
    index, sign = rows.x @ found.values, 2 * sample.y - 1
    scores = sample.weights * sign * mills_ratio(sign * index)
    return ProbitStep(rows.x, found.values, scores, basis @ known @ basis.T, solution)
