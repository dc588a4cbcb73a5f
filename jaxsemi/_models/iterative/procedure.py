"""What the constant and the varying model share, from their options to their errors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from jaxsemi._compile import followed_by
from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, require_choice, require_count, require_positive
from jaxsemi._inference.estimate import BandwidthPath, Estimate, Refits
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.ratios import Scale, centered
from jaxsemi._inference.resampling import Plan, Resampler, batch_size
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.iterative.problem import CurveLayout, IterativeProblem, Solved
from jaxsemi._models.iterative.programs import NORMAL, State
from jaxsemi._models.iterative.result import (
    ErrorDistribution,
    IterativeResult,
    MonotoneLink,
)
from jaxsemi._models.options import Options, start_vector, warn_if_unclustered
from jaxsemi._report.result import Result, resampling_plan
from jaxsemi._runtime import on_one_device
from jaxsemi._smoothing.bandwidth import widened_for_signal
from jaxsemi._smoothing.engine import ENGINES
from jaxsemi._smoothing.local import GUIDED_BY_LOGIT
from jaxsemi._solve.driver import Solution, Status
from jaxsemi._types import Start
from jaxsemi.pure._whitening import Whitening

QUICKEST = "one step if that suffices"  # a method of resampling


@dataclass(frozen=True)
class IterativeRefits(Refits):
    # Isotonic regression biases the estimates a little, and percentiles would add to that.
    shape = "symmetric"
    problem: IterativeProblem
    solved: Solved

    def resampler(self) -> Resampler:
        return self.problem.resampler(self.solved)

    def uncertainty(self, estimate: Estimate, sampling: Sampling, plan: Plan) -> Uncertainty:
        if plan.method != QUICKEST or not self.problem.allows_one_step(self.solved):
            return super().uncertainty(estimate, sampling, plan)
        resampler = self.problem.one_step_resampler(self.solved)
        return self.bootstrapped(resampler, "one-step bootstrap", estimate, sampling, plan)

    def path(self, bandwidths: np.ndarray, progress: bool) -> BandwidthPath:
        path = self.problem.path(bandwidths, progress)
        return path._replace(params=path.params[:, : self.problem.layout.columns])

    def at(self, bandwidth: float, scoring: bool) -> Estimate:
        """The model solved at another bandwidth."""
        problem = self.problem.with_scoring() if scoring else self.problem
        refits = IterativeRefits(problem, problem.solve(bandwidth))
        return Estimate([], problem.layout.params(refits.solved.solution.params), refits=refits)


def _normal_error(
    sample: Sample, index: np.ndarray, problem: IterativeProblem, state: State
) -> ErrorDistribution:
    scale = abs(problem.layout.lead(state) @ problem.layout.mass)
    mean = sample.counts.mean(
        index - (state.coefficients.index_of(problem.rows) + state.offset) / scale
    )
    standard = np.linspace(-8, 8, 3201)
    return ErrorDistribution(mean + standard / scale, ndtr(standard))


def _strength(sample: Sample, mass: np.ndarray, chances: np.ndarray) -> float:
    """The index's chi-squared."""
    explained = mass @ centered(chances, mass) ** 2 / (mass @ (chances * (1 - chances) + 1e-6))
    return max(float(sample.sampling.effective_size(mass) * explained), 1.0)


def _scale(
    sample: Sample, problem: IterativeProblem, params: np.ndarray, chances: np.ndarray
) -> Scale:
    """From the coefficients' averages. The curves are ratios too, and their nodes are not."""
    layout, mass = problem.layout, sample.weights * problem.rows.near
    variances, residuals = mass * (chances * (1 - chances) + 1e-6), mass * (sample.y - chances)
    x, named = centered(sample.x[:, : layout.columns], variances), params[: layout.columns]
    strength = _strength(sample, mass, chances)
    scale = Scale.of_working_model(x, named, variances, residuals, strength, sample.sampling)
    curves = len(layout.nodes) * (layout.intercept + len(layout.varying))
    return scale._replace(weights=np.pad(scale.weights, (0, curves)))


@dataclass(frozen=True, kw_only=True)
class IterativeOptions(Options):
    placement = staticmethod(on_one_device)
    normalize: str | None
    engine: str
    kappa: float | None
    start: Start
    draws: int | None

    def for_refits(self, result: Result) -> Self:
        return replace(super().for_refits(result), vcov="none")

    def checked(self, sample: Sample, columns: int) -> tuple[int, Whitening]:
        """Check the options and the first `columns` regressors; find the pivot, and whiten."""
        require_choice("vcov", self.vcov, ("auto", "bootstrap", "cluster", "none"))
        require_choice("engine", self.engine, ENGINES)
        warn_if_unclustered(self.vcov, sample)
        if self.kappa is not None:
            require_positive("kappa", self.kappa)
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps, 1)
        x, names, counts = sample.x[:, :columns], sample.names[:columns], sample.counts
        pivot, white = find_pivot(names, self.normalize), whiten(x, sample.sampling, names)
        distinct = require_continuous(x, names, counts)
        refuse_separation(sample, white, names)
        if columns > 1:  # the linear probability model's z statistics
            residuals = sample.weights * white.closeness * (sample.y - counts.mean(sample.y))
            noise = counts.std(sample.y) * np.sqrt(sample.sampling.squares(sample.weights))
            errors = np.linalg.norm(white.transform, axis=1) * noise
            review_pivot(names, pivot, distinct, white.transform @ (residuals @ white.z) / errors)
        return pivot, white

    def _start(self, layout: CurveLayout, names: list[str]) -> State | None:
        if self.start is None:
            return None
        coefficients = start_vector(self.start, names)
        if not coefficients[layout.constant[0]]:
            raise DataError("start= must give the normalising term a coefficient other than zero.")
        return layout.state(coefficients)

    def _with_errors(self, sample: Sample, found: Estimate) -> Inference:
        """Bootstrap errors. A large sample needs few draws, since its estimates are then normal."""
        inference = Inference.of(sample.sampling, found)
        if self.vcov == "none":
            self.unused("with vcov='none'", "draws")
            return inference
        few = int(np.clip(4e6 // sample.sampling.nobs, 40, 199))
        plan = resampling_plan(
            sample, few if self.draws is None else self.draws, self.seed, self.progress
        )
        inference = inference.resampled(plan._replace(method=QUICKEST))
        own = replace(inference.uncertainty, resamples=None)  # effects are quick until bootstrap()
        if self.draws is None and few < 199:
            own = replace(own, shape="normal", errors=None)
        return replace(inference, uncertainty=own)

    def _any_draws(self, problem: IterativeProblem, bandwidth: float) -> None:
        """A batch with the shapes that the errors will have."""
        if self.vcov != "none":
            state = problem.layout.state(np.ones(problem.layout.columns))
            solved = Solved(Solution(state, 0.0, 0.0, 0, Status.CONVERGED), bandwidth)
            way = (
                problem.one_step_resampler if problem.allows_one_step(solved) else problem.resampler
            )
            refit, cells = way(solved)
            refit(np.ones((batch_size(cells), len(problem.rows.y))))

    def solve(
        self, sample: Sample, problem: IterativeProblem, bandwidth: float, form: Any
    ) -> IterativeResult:
        layout, names = problem.layout, sample.names[: problem.layout.columns]
        with followed_by(partial(self._any_draws, problem, bandwidth)):
            solved = problem.solve(bandwidth, self._start(layout, names))
        (converged, how), state = problem.report(solved.solution), solved.solution.params
        params = layout.params(state)
        index = np.asarray(form(params, sample.x))
        if problem.variant.method in NORMAL:
            error = _normal_error(sample, index, problem, state)
        else:
            error = ErrorDistribution.fit(index, sample.y, sample.weights)
        chances, refits = error.cdf(index), IterativeRefits(problem, solved)
        scale = _scale(sample, problem, params, chances)
        found = Estimate(names, params, refits=refits, pivot=layout.constant[0], scale=scale)
        strength = _strength(sample, sample.weights * problem.rows.near, chances)
        relative = widened_for_signal(1.5 * sample.sampling.size**-0.2, strength)
        width = relative * sample.counts.spread(index)
        link = MonotoneLink(
            sample, form, params, width, True, GUIDED_BY_LOGIT,
            error=error, isotonic_changes=problem.variant.method not in NORMAL,
        )  # fmt: skip
        return IterativeResult(
            model="Wang-Zhou iterative least squares",
            converged=converged,
            stopped=how,
            objective=sample.log_loss(np.clip(chances, 1e-6, 1 - 1e-6)),
            _sample=sample,
            _inference=self._with_errors(sample, found),
            _response=link,
            _details={"Stopped": how},
        )
