"""The usual parametric models, which assume normal errors."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy.linalg import block_diag
from scipy.special import log_ndtr

from jaxsemi._compile import program
from jaxsemi._data.equations import SelectedSample, equation
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten, whiten_with_intercept
from jaxsemi._errors import DataError, NoEstimateError
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Estimate, Influence, Refits, jacobian_of
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.parts import among_all, side_by_side, summed
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.response import ParametricResponse, Response
from jaxsemi._models.options import Options, report_convergence
from jaxsemi._models.parametric.estimators import with_intercept
from jaxsemi._models.parametric.likelihood import maximize
from jaxsemi._models.second_index.least_squares import Regression, regress, with_constant
from jaxsemi._models.second_index.procedure import is_binary
from jaxsemi._models.second_index.response import LinearResponse
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._runtime import fetch, put_rows
from jaxsemi._solve.driver import Solution, Status, minimize
from jaxsemi.objectives._parametric import binary_loss

_MOST_STEPS = 500


def is_independent(sample: Sample) -> bool:
    return not sample.sampling.weighted and sample.sampling.units is None


class BaselineFit(NamedTuple):
    model: str
    estimate: Estimate
    response: Response
    objective: float
    solution: Solution | None = None  # of a likelihood's search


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

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The average effects. Returns the matplotlib axes."""
        return self.plot_effects(alpha=alpha, ax=ax)


@dataclass(frozen=True, kw_only=True)
class Baseline(Options):
    main_only = True

    def solve(self, sample: Sample, classical: bool) -> BaselineFit:
        raise NotImplementedError

    def fit(self, sample: Sample) -> BaselineResult:
        classical = is_independent(sample)
        model, found, response, objective, solution = self.solve(sample, classical)
        found = replace(found, refits=BaselineRefits(self, sample, len(found.values)))
        likelihood = {"Log-likelihood": f"{-objective * sample.sampling.nobs:.3f}"}
        return BaselineResult(
            model=model,
            converged=solution is None or report_convergence(solution),
            objective=objective,
            _sample=sample,
            _inference=Inference.of(
                sample.sampling, found, "classical" if classical else "sandwich"
            ),
            _response=response,
            _details={} if solution is None else likelihood,
            _main_only=self.main_only,
        )


@dataclass(frozen=True)
class BaselineRefits(Refits):
    procedure: Baseline
    sample: Sample
    count: int

    def resampler(self) -> Resampler:
        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, sampling = np.full((len(multipliers), self.count), np.nan), self.sample.sampling
            for draw, factors in enumerate(multipliers):
                drawn = replace(sampling, weights=sampling.weights * factors)
                with suppress(DataError):
                    fit = self.procedure.solve(replace(self.sample, sampling=drawn), True)
                    if fit.solution is None or fit.solution.status == Status.CONVERGED:
                        values[draw] = fit.estimate.values
            return values, np.isfinite(values).all(axis=1)

        return Resampler(refit, len(self.sample.y))


def _mills(index: np.ndarray) -> np.ndarray:
    return np.exp(-(index**2) / 2 - log_ndtr(index)) / np.sqrt(2 * np.pi)


class ProbitStep(NamedTuple):
    x: np.ndarray  # with the constant first
    params: np.ndarray
    scores: np.ndarray  # each row's weighted derivative in its index
    curvature: np.ndarray
    inverse: np.ndarray
    solution: Solution

    def influence(self, classical: bool) -> Influence:
        if classical:
            return Influence(None, np.eye(len(self.params)), self.inverse)
        return Influence(self.x * self.scores[:, None], self.inverse)


def _probit(sample: Sample, x: np.ndarray, names: list[str]) -> ProbitStep:
    rows = with_intercept(sample, x, names)
    found, solution = maximize("probit", rows, True, None, _MOST_STEPS)
    assert found.influence is not None
    _, basis, known = found.influence
    index, sign = rows.x @ found.values, 2 * sample.y - 1
    scores = sign * _mills(sign * index)
    derivatives = sample.weights * scores, sample.weights * scores * (scores + index)
    return ProbitStep(rows.x, found.values, *derivatives, basis @ known @ basis.T, solution)


def first_stage(sample: Sample) -> Regression:
    """The second equation of a control function holds the endogenous regressor, then the rest."""
    own = equation(sample, 1)
    return regress(own.x[:, 1:], own.x[:, 0], sample.sampling, own.names[1:])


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
        if is_binary(sample):
            step = _probit(main, x, names)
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
        probit, seen = _probit(sample.plain, sample.x, sample.names), sample.selected
        z = probit.x[sample.chosen]
        mills = _mills(index := z @ probit.params)
        names = [*seen.names, "inverse Mills ratio"]
        step = regress(np.column_stack([seen.x, mills]), seen.y, seen.sampling, names)
        falls, slope = mills * (mills + index), step.params[-1]
        crosses = (step.x.T * (seen.weights * falls * slope)) @ z
        if classical:  # under normality, selection lowers each row's variance by a known amount
            mean_square = np.average(step.residuals**2 + slope**2 * falls, weights=seen.weights)
            meat = (step.x.T * (seen.weights * (mean_square - slope**2 * falls))) @ step.x
            own = Influence(None, step.inverse, meat)
        else:
            own = among_all(step.influence(), sample.chosen)
            crosses[-1] -= (seen.weights * step.residuals * falls) @ z
        influence = summed(own, probit.influence(classical).through(step.inverse @ crosses))
        found = Estimate([INTERCEPT, *names], step.params, influence)
        response = LinearResponse(step.params, True)
        return BaselineFit("Heckman's two steps", found, response, step.variance)


@dataclass(frozen=True)
class ScaledProbit:
    count: int  # of the mean's regressors, which come first

    def __call__(self, params: Array, x: Array) -> Array:
        mean = params[0] + x[:, : self.count] @ params[1 : self.count + 1]
        return ndtr(mean / jnp.exp(x[:, self.count :] @ params[self.count + 1 :]))


@program()
def _scaled_probit(
    x: Array, z: Array, y: Array, weights: Array, start: Array
) -> tuple[Solution, Array, Array]:
    """The solution, each row's score, and the Hessian."""

    def losses(coords: Array) -> Array:
        index = x @ coords[: x.shape[1]] / jnp.exp(z @ coords[x.shape[1] :])
        return weights * binary_loss("probit", index, y)

    def loss(coords: Array) -> Array:
        return losses(coords).sum() / weights.sum()

    found = minimize(loss, start, tolerance=1e-9, max_steps=_MOST_STEPS)
    hessian = jax.hessian(loss)(found.params) * weights.sum()
    return found, -jax.jacfwd(losses)(found.params), hessian


@dataclass(frozen=True)
class StackedLinear:
    """A linear equation in the columns that `kept` marks."""

    kept: tuple[int, ...]
    inner: LinearResponse

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.inner.mean(x[:, self.kept])

    def table(self, x: np.ndarray, inference: Inference, alpha: float) -> Any:
        return self.inner.table(x[:, self.kept], inference, alpha)

    def linearize(self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray) -> Any:
        moving = None if direction is None else direction[:, self.kept]
        return self.inner.linearize(x[:, self.kept], moving, mass)


@dataclass(frozen=True, kw_only=True)
class DoubleIndexBaseline(Baseline):
    """The heteroskedastic probit; for a numeric outcome, least squares on the terms of both."""

    main_only = False
    columns: tuple[int, ...]  # of both indices, less those of the second that the first spans

    def solve(self, sample: Sample, classical: bool) -> BaselineFit:
        return (self._scaled if is_binary(sample) else self._linear)(sample, classical)

    def _linear(self, sample: Sample, classical: bool) -> BaselineFit:
        names = [sample.names[j] for j in self.columns]
        step = regress(sample.x[:, self.columns], sample.y, sample.sampling, names)
        found = Estimate([INTERCEPT, *names], step.params, step.influence(classical))
        response = StackedLinear(self.columns, LinearResponse(step.params, True))
        return BaselineFit("Least squares", found, response, step.variance)

    def _scaled(self, sample: Sample, classical: bool) -> BaselineFit:
        main, second = equation(sample, 0), equation(sample, 1)
        names = [INTERCEPT, *main.names]
        design = whiten_with_intercept(with_constant(main.x), sample.sampling, names)
        white = whiten(second.x, sample.sampling, second.names)
        probit = np.linalg.solve(design.basis, _probit(main, main.x, main.names).params)
        start = np.append(probit, np.zeros(len(second.names)))
        rows = map(put_rows, (design.z, white.z, sample.y, sample.weights))
        solution, scores, hessian = fetch(_scaled_probit(*rows, start))
        if (inverse := invert(hessian)) is None:
            raise NoEstimateError(
                "The heteroskedastic probit has no maximum: its error's spread runs to zero or to "
                "infinity for some rows. Use fewer terms in second=."
            )

        def reported(coords: np.ndarray) -> np.ndarray:
            """The spread is one where its regressors are zero, and not at their means."""
            both = coords @ block_diag(design.basis, white.transform).T
            mean, spread = both[..., : len(names)], both[..., len(names) :]
            return np.concatenate([mean * np.exp(spread @ white.center)[..., None], spread], -1)

        influence = Influence(scores[: len(sample.y)], inverse)
        if classical:
            influence = Influence(None, np.eye(len(start)), inverse)
        found = Estimate(
            [*names, *(f"log sd: {name}" for name in second.names)],
            reported(solution.params),
            influence.through(jacobian_of(reported, solution.params)),
        )
        response = ParametricResponse(ScaledProbit(len(main.names)), found.values)
        return BaselineFit(
            "Heteroskedastic probit", found, response, float(solution.value), solution
        )
