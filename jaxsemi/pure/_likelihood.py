"""A penalised likelihood of independent rows as compiled programs: solving it, and refitting."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, constant, is_traced, member, namespace, rounding
from jaxsemi._compile import program
from jaxsemi._errors import NoEstimateError
from jaxsemi._inference.estimate import Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._runtime import bucket, fetch, pad, put_rows
from jaxsemi._solve.driver import Optimizer, Solution, Status, over_batch
from jaxsemi._solve.implicit import implicit
from jaxsemi._solve.preconditioned import Round

_MANY = 2**16
_BLOCK = 2**13  # rows at a time; it divides every padded length above _MANY


class RowModel(Protocol):
    """It is static under jit. `axis` holds the arrays that do not have a row each."""

    def losses(self, coords: Array, axis: Any, rows: Any) -> Array: ...

    def reported(self, coords: Array, axis: Any) -> Array: ...


def _padded(rows: Any, start: int, stop: int) -> Any:
    """Some rows, with the last repeated up to a length that shares compiled programs."""
    if is_traced(rows):
        return rows
    chosen = np.minimum(np.arange(start, start + bucket(stop - start)), stop - 1)
    return jax.tree.map(lambda part: part.take(chosen, axis=0), rows)


class RowDerivatives(NamedTuple):
    """Of the loss without its penalty."""

    losses: np.ndarray
    scores: np.ndarray  # each row's gradient, if asked for
    gradient: Values
    information: Values  # the outer product of the scores


def _total(model: RowModel, coords: Array, axis: Any, rows: Any, weights: Array) -> Array:
    """The weighted sum of the losses. Many rows go in pieces, whose work stays in the cache."""
    if len(weights) <= _MANY:
        return weights @ model.losses(coords, axis, rows)

    def of_piece(piece: tuple[Any, Array]) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda c: piece[1] @ model.losses(c, axis, piece[0]))(held)

    held, count = jax.lax.stop_gradient(coords), len(weights) // _BLOCK
    pieces = jax.tree.map(lambda a: a.reshape(count, _BLOCK, *a.shape[1:]), (rows, weights))
    values, gradients = jax.lax.map(of_piece, pieces)
    # The second term is zero, and carries the gradient without keeping every row's work.
    return values.sum() + gradients.sum(axis=0) @ (coords - held)


@program(static=1)
def _scores(model: RowModel, coords: Array, axis: Any, rows: Any) -> tuple[Array, Array]:
    return jax.jacfwd(lambda c: (model.losses(c, axis, rows),) * 2, has_aux=True)(coords)


@program(static=1)
def _hessian(model: RowModel, coords: Array, axis: Any, rows: Any, weights: Array) -> Array:
    return jax.hessian(lambda c: weights @ model.losses(c, axis, rows))(coords)


@program(static=2)
def _solve(
    model: RowModel,
    optimizer: Optimizer,
    axis: Any,
    rows: Any,
    weights: Array,
    penalty: Array,
    start: Array,
    basis: Array,
    tolerance: Array,
    max_steps: Array,
) -> Solution:
    """One fit for each column of `weights`, in steps along `basis` from `start`."""

    def solve(weights: Array) -> Solution:
        def loss(coords: Array) -> Array:
            return _total(model, coords, axis, rows, weights) + coords @ penalty @ coords / 2

        found = Round(start, basis, 1.0, tolerance, max_steps).run(loss, optimizer)
        return found._replace(params=start + basis @ found.params)

    return over_batch(solve, weights.T)


@program(static=1)
def _reported(model: RowModel, coords: Array, axis: Any) -> tuple[Array, Array]:
    """The jacobian and the values of the parameters that `model` takes."""
    return jax.jacfwd(lambda c: (model.reported(c, axis),) * 2, has_aux=True)(coords)


def unit_steps(curvature: np.ndarray) -> np.ndarray:
    """A basis in which a loss of this curvature is round, and a step is a standard error."""
    xp = namespace(curvature)
    units = xp.maximum(xp.diag(curvature), np.finfo(curvature.dtype).tiny) ** -0.5
    values, vectors = xp.linalg.eigh(curvature * xp.outer(units, units))
    least = max(1e-9, 10 * rounding(values))
    return units[:, None] * (vectors / xp.sqrt(xp.maximum(values, least))) @ vectors.T


@dataclass(frozen=True)
class Likelihood:
    """A penalised likelihood, and the point that its solver has reached."""

    model: RowModel
    rows: Any
    weights: np.ndarray
    axis: Any
    coords: np.ndarray
    penalty: np.ndarray
    penalty_variance: Any = 0.0  # of `coords`, owed to not knowing the penalty's size

    def blocks(self) -> Iterator[tuple[Any, np.ndarray]]:
        """Some rows at a time, padded, with their own weights."""
        count = len(self.weights)
        size = count if is_traced(self.coords) else _BLOCK
        for start in range(0, count, size):
            weights = self.weights[start : start + size]
            yield _padded(self.rows, start, start + len(weights)), weights

    def block_scores(self) -> Iterator[tuple[slice, Values, Values]]:
        """Some rows at a time, with their scores and losses."""
        start = 0
        for rows, weights in self.blocks():
            found = fetch(_scores(self.model, self.coords, self.axis, rows))
            scores, losses = (part[: len(weights)] for part in found)
            yield slice(start, start := start + len(weights)), scores, losses

    def derivatives(self, by_row: bool = False) -> RowDerivatives:
        parts, count = [], len(self.weights)
        scores = np.empty((count * by_row, len(self.coords)))  # filled in place, as it is large
        for rows, own, losses in self.block_scores():
            weights = self.weights[rows]
            parts.append((losses, weights @ own, (own.T * weights) @ own))
            if by_row and len(own) == count:
                scores = own
            elif by_row:
                scores[rows] = own
        each, gradients, squares = zip(*parts, strict=True)
        if not (is_traced(squares) or np.isfinite(squares).all()):
            raise NoEstimateError(
                "The likelihood is not finite. Look for stray values among the amounts and the "
                "covariates, or use log=True."
            )
        losses = namespace(each).concatenate(each)
        return RowDerivatives(losses, scores, sum(gradients), sum(squares))

    def differentiable(self) -> Self:
        """Its solution as a function of the rows, with the knots and the penalty held."""
        axis, penalty = constant((self.axis, self.penalty))

        def loss(coords: Array) -> Array:
            losses = self.model.losses(coords, axis, self.rows)
            return self.weights @ losses + coords @ penalty @ coords / 2

        coords = implicit(jax.grad(loss), constant(self.coords))
        return replace(self, axis=axis, penalty=penalty, coords=coords)

    def hessian(self) -> Values:
        at = self.model, self.coords, self.axis
        return sum(fetch(_hessian(*at, rows, put_rows(weights))) for rows, weights in self.blocks())

    def solutions(
        self,
        weights: np.ndarray,
        basis: np.ndarray,
        tolerance: float,
        optimizer: Optimizer,
        steps: int,
    ) -> Solution:
        rows, limits = (
            _padded(self.rows, 0, len(self.weights)),
            (np.float64(tolerance), namespace(steps).asarray(steps, np.int32)),
        )
        data = self.axis, rows, pad(weights.T, len(rows[0])), self.penalty
        return fetch(_solve(self.model, optimizer, *data, self.coords, basis, *limits))

    def solved(
        self, information: Values, tolerance: float, optimizer: Optimizer, steps: Values
    ) -> Solution:
        """In steps that suit the `information`, which if None is that at `coords`."""
        information = self.derivatives().information if information is None else information
        basis = unit_steps(information + self.penalty)
        return member(self.solutions(self.weights[None], basis, tolerance, optimizer, steps), 0)

    def prior_variance(self, inverse: np.ndarray) -> np.ndarray:
        """The covariance of `coords` that no resampling of rows would show.

        The prior's own variance stands for the penalty's bias, and for what the answers leave
        open, as between two bids (Wahba, 1983).
        """
        return inverse @ self.penalty @ inverse + self.penalty_variance

    def reported(self, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return fetch(_reported(self.model, coords, self.axis))


@dataclass(frozen=True)
class LikelihoodRefits(Refits):
    problem: Likelihood
    curvature: np.ndarray
    seed: int = 0

    def seeded(self, seed: int) -> Refits:
        return replace(self, seed=seed)

    def resampler(self) -> Resampler:
        problem, basis = self.problem, unit_steps(self.curvature)
        rng = np.random.default_rng(self.seed)
        in_steps = np.linalg.solve(
            basis, np.linalg.solve(basis, problem.prior_variance(basis @ basis.T)).T
        )
        values, vectors = np.linalg.eigh(in_steps)
        prior_root = basis @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = problem.solutions(multipliers * problem.weights, basis, 1e-5, None, 300)
            draws = found.params + rng.normal(size=found.params.shape) @ prior_root.T
            # Under separation the gradient vanishes too, but only far away.
            moved = np.abs(np.linalg.solve(basis, (found.params - problem.coords).T)).max(axis=0)
            ok = (found.status == Status.CONVERGED) & (moved < 12)
            return np.array([problem.reported(coords)[1] for coords in draws]), ok

        return Resampler(refit, len(problem.weights))
