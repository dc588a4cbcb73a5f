"""The baseline of `double_index`: the heteroskedastic probit, or least squares."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy.linalg import block_diag

from jaxsemi._compile import program
from jaxsemi._data.equations import equation
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten, whiten_with_intercept
from jaxsemi._errors import NoEstimateError
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Estimate, Influence, jacobian_of
from jaxsemi._inference.response import LinearResponse, ParametricResponse
from jaxsemi._models.second_index.baselines import MOST_STEPS, Baseline, BaselineFit, probit_step
from jaxsemi._models.second_index.least_squares import regress
from jaxsemi._runtime import fetch, idle_after, put_rows
from jaxsemi._solve.driver import Solution, minimize
from jaxsemi._widening import Idle, Widened, spare
from jaxsemi.objectives._parametric import binary_loss
from jaxsemi.pure._least_squares import with_constant


@dataclass(frozen=True)
class ScaledProbit:
    count: int  # of the mean's regressors, which come first
    origin: tuple[float, ...] = ()  # of the others, at which the spread is one; zeros if empty

    def __call__(self, params: Array, x: Array) -> Array:
        mean = params[0] + x[:, : self.count] @ params[1 : self.count + 1]
        z = x[:, self.count :] - jnp.asarray(self.origin or 0.0)
        return ndtr(mean / jnp.exp(z @ params[self.count + 1 :]))

    def widened(self, columns: int) -> Widened:
        first, second = spare(self.count), spare(columns - self.count)
        wide = ScaledProbit(self.count + first, self.origin and self.origin + (0.0,) * second)
        params = Idle.at((1 + self.count, first), (1 + columns, second))
        return Widened(wide, params, Idle.at((self.count, first), (columns, second)))


def _origin(values: np.ndarray) -> float:
    """Zero, unless it is over ten ranges away; then the roundest number that is not.

    At an origin as far off as zero is from a date, the coefficients would overflow.
    """
    middle, reach = (values.min() + values.max()) / 2, 10.5 * np.ptp(values)
    candidates = (round(float(middle), digits) for digits in range(-308, 309))
    return next(value for value in candidates if abs(value - middle) <= reach) + 0.0


@program()
def _scaled_probit(
    x: Array, z: Array, y: Array, weights: Array, start: Array
) -> tuple[Solution, Array, Array]:
    """P(y = 1) = Phi(x @ b / exp(z @ c)) (Harvey, 1976): the solution, the scores, the Hessian."""

    def losses(coords: Array) -> Array:
        index = x @ coords[: x.shape[1]] / jnp.exp(z @ coords[x.shape[1] :])
        return weights * binary_loss("probit", index, y)

    def loss(coords: Array) -> Array:
        return losses(coords).sum() / weights.sum()

    found = minimize(loss, start, tolerance=1e-9, max_steps=MOST_STEPS)
    hessian = jax.hessian(loss)(found.params) * weights.sum()
    return found, -jax.jacfwd(losses)(found.params), hessian


def _solved(x: np.ndarray, z: np.ndarray, sample: Sample, start: np.ndarray) -> tuple[Any, ...]:
    of_x, of_z = (idle_after(part.shape[1], part) for part in (x, z))
    idle = Idle.at((x.shape[1], of_x.size), (len(start), of_z.size))
    rows = map(put_rows, (of_x.added(x), of_z.added(z), sample.y, sample.weights))
    found, scores, hessian = fetch(_scaled_probit(*rows, idle.added(start)))
    found = found._replace(params=idle.dropped(found.params))
    return found, idle.dropped(scores), idle.dropped_from_both(hessian)


@dataclass(frozen=True, kw_only=True)
class DoubleIndexBaseline(Baseline):
    """The heteroskedastic probit; for a numeric outcome, least squares on the terms of both."""

    main_only = False
    columns: tuple[int, ...]  # of both indices, less those of the second that the first spans

    def solve(self, sample: Sample, classical: bool) -> BaselineFit:
        return (self._scaled if sample.is_binary else self._linear)(sample, classical)

    def _linear(self, sample: Sample, classical: bool) -> BaselineFit:
        names = [sample.names[j] for j in self.columns]
        step = regress(sample.x[:, self.columns], sample.y, sample.sampling, names)
        found = Estimate([INTERCEPT, *names], step.params, step.influence(classical))
        response = LinearResponse(step.params, True, self.columns)
        return BaselineFit("Least squares", found, response, step.variance)

    def _scaled(self, sample: Sample, classical: bool) -> BaselineFit:
        main, second = equation(sample, 0), equation(sample, 1)
        names = [INTERCEPT, *main.names]
        design = whiten_with_intercept(with_constant(main.x), sample.sampling, names)
        white = whiten(second.x, sample.sampling, second.names)
        probit = np.linalg.solve(design.basis, probit_step(main, main.x, main.names).params)
        start = np.append(probit, np.zeros(len(second.names)))
        solution, scores, hessian = _solved(design.z, white.z, sample, start)
        if (inverse := invert(hessian)) is None:
            raise NoEstimateError(
                "The heteroskedastic probit has no maximum: its error's spread runs to zero or to "
                "infinity for some rows. Use fewer terms in second=."
            )

        origin = np.array([_origin(column) for column in second.x.T])
        offset = white.center - origin

        def reported(coords: np.ndarray) -> np.ndarray:
            """The spread is one at the origin, and not at its regressors' means."""
            both = coords @ block_diag(design.basis, white.transform).T
            mean, spread = both[..., : len(names)], both[..., len(names) :]
            return np.concatenate([mean * np.exp(spread @ offset)[..., None], spread], -1)

        influence = Influence(scores[: len(sample.y)], inverse)
        if classical:
            influence = Influence(None, np.eye(len(start)), inverse)
        found = Estimate(
            [*names, *(f"log sd: {name}" for name in second.names)],
            reported(solution.params),
            influence.through(jacobian_of(reported, solution.params)),
        )
        moved = [f"{n} = {at:.15g}" for n, at in zip(second.names, origin, strict=True) if at]
        function = ScaledProbit(len(main.names), tuple(origin.tolist()) if moved else ())
        details = {"Spread": f"one at {', '.join(moved)}"} if moved else {}
        response, loss = ParametricResponse(function, found.values), float(solution.value)
        return BaselineFit("Heteroskedastic probit", found, response, loss, solution, details)
