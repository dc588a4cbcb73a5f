"""The baselines of `control_function` and `selection`: two steps under normal errors."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxsemi._data.equations import SelectedSample, equation
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._inference.estimate import Estimate, Influence
from jaxsemi._inference.parts import among_all, side_by_side, summed
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.second_index.baselines import (
    Baseline,
    BaselineFit,
    ProbitStep,
    mills_ratio,
    probit_step,
)
from jaxsemi._models.second_index.least_squares import first_stage, regress
from jaxsemi._models.second_index.response import LinearResponse
from jaxsemi.pure._least_squares import Regression

_BEYOND_ONE = (
    "Heckman's two steps put the errors' correlation at {:.2f}, which no normal errors have. "
    "Classical standard errors take it as 1 in size, with the error's deviation equal to the "
    "coefficient of the inverse Mills ratio. Doubt the normal law, or the excluded regressors."
)


@dataclass(frozen=True)
class AveragedProbit:
    """Over a normal residual, whose coefficient and variance are the last two parameters."""

    def __call__(self, params: Array, x: Array) -> Array:
        return ndtr((params[0] + x @ params[1:-2]) / jnp.sqrt(1 + params[-2] ** 2 * params[-1]))


@dataclass(frozen=True, kw_only=True)
class ControlFunctionBaseline(Baseline):
    """Rivers and Vuong's two steps; for a numeric outcome, two-stage least squares."""

    def solve(self, sample: Sample, classical: bool) -> BaselineFit:
        main, first = equation(sample, 0), first_stage(sample)
        x = np.column_stack([main.x, first.residuals])
        names, weights = [*main.names, "first-stage residual"], sample.weights
        step: ProbitStep | Regression
        if sample.is_binary:
            step = probit_step(main, x, names)
            scores, curvature = step.scores, step.curvature
        else:
            step = regress(x, sample.y, sample.sampling, names)
            scores, curvature = weights * step.residuals, weights
        crosses = (step.x.T * (curvature * step.params[-1])) @ first.x
        crosses[-1] -= scores @ first.x
        through = first.influence(classical).through(step.inverse @ crosses)
        influence, names = summed(step.influence(classical), through), [INTERCEPT, *names]
        if isinstance(step, Regression):
            found, response = (
                Estimate(names, step.params, influence),
                LinearResponse(step.params, True),
            )
            return BaselineFit("Linear control function", found, response, step.variance)
        mass = weights / weights.sum()
        variance = mass @ first.residuals**2
        deviations = mass * (first.residuals**2 - variance)
        spread = Influence(deviations[:, None], np.eye(1))
        if classical:
            spread = Influence(None, np.eye(1), sample.sampling.covariance(deviations[:, None]))
        found = Estimate(names, np.append(step.params, variance), side_by_side([influence, spread]))
        averaged = ParametricResponse(AveragedProbit(), found.values)
        value = float(step.solution.value)
        return BaselineFit("Control-function probit", found, averaged, value, step.solution)


@dataclass(frozen=True, kw_only=True)
class HeckmanBaseline(Baseline):
    def solve(self, sample: Sample, classical: bool) -> BaselineFit:
        assert isinstance(sample, SelectedSample)
        probit, seen = probit_step(sample.plain, sample.x, sample.names), sample.selected
        z = probit.x[sample.chosen]
        mills = mills_ratio(index := z @ probit.params)
        names = [*seen.names, "inverse Mills ratio"]
        step = regress(np.column_stack([seen.x, mills]), seen.y, seen.sampling, names)
        falls, slope = mills * (mills + index), step.params[-1]
        crosses = (step.x.T * (seen.weights * falls * slope)) @ z
        variance = np.average(step.residuals**2 + slope**2 * falls, weights=seen.weights)
        doubt = _BEYOND_ONE.format(slope / np.sqrt(variance)) if slope**2 > variance else None
        if classical:  # under normality, selection lowers each row's variance by a known amount
            meat = (
                step.x.T * (seen.weights * (max(variance, slope**2) - slope**2 * falls))
            ) @ step.x
            own = Influence(None, step.inverse, meat)
        else:
            own = among_all(step.influence(), sample.chosen)
            crosses[-1] -= (seen.weights * step.residuals * falls) @ z
        influence = summed(own, probit.influence(classical).through(step.inverse @ crosses))
        found = Estimate([INTERCEPT, *names], step.params, influence)
        response = LinearResponse(step.params, True)
        return BaselineFit("Heckman's two steps", found, response, step.variance, doubt=doubt)
