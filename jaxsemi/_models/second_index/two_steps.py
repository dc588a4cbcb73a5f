"""The baselines of `control_function` and `selection`: two steps under normal errors."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jaxsemi._data.equations import SelectedSample, equation
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._inference.estimate import Estimate, Influence
from jaxsemi._inference.parts import among_all, side_by_side, summed
from jaxsemi._inference.response import LinearResponse, ParametricResponse
from jaxsemi._models.second_index.baselines import (
    Baseline,
    BaselineFit,
    ProbitStep,
    mills_ratio,
    probit_step,
)
from jaxsemi._models.second_index.least_squares import first_stage, regress
from jaxsemi._widening import Widened
from jaxsemi.objectives._parametric import binary_loss
from jaxsemi.pure._least_squares import Regression
from jaxsemi.pure._two_step import score_derivative

_BEYOND_ONE = (
    "Heckman's two steps put the errors' correlation at {:.2f}, which no normal errors have. "
    "Classical standard errors take it as 1 in size, with the error's deviation equal to the "
    "coefficient of the inverse Mills ratio. Doubt the normal law, or the excluded regressors."
)


def _probit_loss(index: Array, y: Array) -> Array:
    return binary_loss("probit", index, y)


def _squared_loss(index: Array, y: Array) -> Array:
    return (y - index) ** 2 / 2


def _less(index: Array) -> Array:
    return -index


def _mills_ratio(index: Array) -> Array:
    return jax.grad(lambda t: log_ndtr(t).sum())(index)


@dataclass(frozen=True)
class AveragedProbit:
    """Over a normal residual, whose coefficient and variance are the last two parameters."""

    def __call__(self, params: Array, x: Array) -> Array:
        return ndtr((params[0] + x @ params[1:-2]) / jnp.sqrt(1 + params[-2] ** 2 * params[-1]))

    def widened(self, columns: int) -> Widened:
        return Widened.of_index(self, columns, params=1)


@dataclass(frozen=True, kw_only=True)
class ControlFunctionBaseline(Baseline):
    """The two steps of Rivers and Vuong (1988); for a numeric outcome, two-stage least squares."""

    counted_too = " with the first stage"

    def solve(self, sample: Sample, classical: bool) -> BaselineFit:
        main, first = equation(sample, 0), first_stage(sample)
        x = np.column_stack([main.x, first.residuals])
        names, weights = [*main.names, "first-stage residual"], sample.weights
        step: ProbitStep | Regression
        if sample.is_binary:
            step, loss = probit_step(main, x, names), _probit_loss
        else:
            step, loss = regress(x, sample.y, sample.sampling, names), _squared_loss
        steps = (step.x, step.params), (first.x, first.params)
        derivative = score_derivative(loss, _less, *steps, sample.y, weights)
        through = first.influence(classical).through(-step.inverse @ derivative)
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
    """A probit, then least squares on x and the inverse Mills ratio (Heckman, 1979)."""

    counted_too = " with the first step"

    def solve(self, sample: Sample, classical: bool) -> BaselineFit:
        assert isinstance(sample, SelectedSample)
        probit, seen = probit_step(sample.plain, sample.x, sample.names), sample.selected
        z = probit.x[sample.chosen]
        mills = mills_ratio(index := z @ probit.params)
        names = [*seen.names, "inverse Mills ratio"]
        step = regress(np.column_stack([seen.x, mills]), seen.y, seen.sampling, names)
        # Heckman's (1979) delta: selection lowers a row's variance by slope^2 times this.
        delta, slope = mills * (mills + index), step.params[-1]
        variance = np.average(step.residuals**2 + slope**2 * delta, weights=seen.weights)
        warning = _BEYOND_ONE.format(slope / np.sqrt(variance)) if slope**2 > variance else None
        if classical:  # which takes expectations under normality
            variances = seen.weights * (max(variance, slope**2) - slope**2 * delta)
            own, y = (
                Influence(None, step.inverse, (step.x.T * variances) @ step.x),
                step.x @ step.params,
            )
        else:
            own, y = among_all(step.influence(), sample.chosen), seen.y
        steps = (step.x, step.params), (z, probit.params)
        derivative = score_derivative(_squared_loss, _mills_ratio, *steps, y, seen.weights)
        influence = summed(own, probit.influence(classical).through(-step.inverse @ derivative))
        found = Estimate([INTERCEPT, *names], step.params, influence)
        response = LinearResponse(step.params, True)
        return BaselineFit("Heckman's two steps", found, response, step.variance, warning=warning)
