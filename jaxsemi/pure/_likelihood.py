"""A penalised likelihood of independent rows as compiled programs: solving it, and refitting."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, constant, is_traced, member, namespace, rounding
from jaxsemi._compile import followed_by, over_rows, program
from jaxsemi._errors import NoEstimateError
from jaxsemi._inference.estimate import Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._runtime import (
    bucket,
    device_copies,
    fetch,
    fetch_rows,
    is_widened,
    own_rows,
    pad,
    put_rows,
)
from jaxsemi._solve.driver import Optimizer, Solution, Status, over_batch
from jaxsemi._solve.implicit import implicit
from jaxsemi._solve.preconditioned import Round
from jaxsemi._widening import Idle

_MANY = 2**16
_BLOCK = 2**13  # rows at a time; it divides every padded length above _MANY


class WideProblem(NamedTuple):
    """A likelihood's parts with idle regressors, and where those are among its parameters."""

    model: "RowModel"
    axis: Any
    rows: Any
    coords: Idle = Idle()
    reported: Idle = Idle()


class RowModel(Protocol):
    """It is static under jit. `axis` holds the arrays that do not have a row each."""

    def losses(self, coords: Array, axis: Any, rows: Any) -> Array: ...

    def reported(self, coords: Array, axis: Any) -> Array: ...

    def widened_problem(self, axis: Any, rows: Any) -> WideProblem: ...


def _padded(rows: Any, start: int, stop: int) -> Any:
    """Some rows, with the last repeated up to a length that shares compiled programs."""
    if is_traced(rows):
        return rows
    copies, length = device_copies(), bucket(stop - start)
    if copies and copies.takes(stop - start):
        return jax.tree.map(lambda part: copies.of(part, stop, "edge"), rows)
    return jax.tree.map(lambda part: pad(part[start:stop], length, "edge"), rows)


class RowDerivatives(NamedTuple):
    """Of the loss without its penalty."""

    losses: np.ndarray
    scores: np.ndarray  # each row's gradient, if asked for
    gradient: Values
    information: Values  # the outer product of the scores


def _pieces(*rows: Any) -> Any:
    return jax.tree.map(lambda a: a.reshape(len(a) // _BLOCK, _BLOCK, *a.shape[1:]), rows)


def _total(model: RowModel, coords: Array, axis: Any, rows: Any, weights: Array) -> Array:
    """The weighted sum of the losses. Many rows go in pieces, whose work stays in the cache."""
    if len(weights) <= _MANY:
        return weights @ model.losses(coords, axis, rows)

    def of_piece(piece: tuple[Any, Array]) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda c: piece[1] @ model.losses(c, axis, piece[0]))(held)

    held = jax.lax.stop_gradient(coords)
    values, gradients = jax.lax.map(of_piece, _pieces(rows, weights))
    # The second term is zero, and carries the gradient without keeping every row's work.
    return values.sum() + gradients.sum(axis=0) @ (coords - held)


@program(static=1)
def _scores(model: RowModel, coords: Array, axis: Any, rows: Any) -> tuple[Array, Array]:
    return jax.jacfwd(lambda c: (model.losses(c, axis, rows),) * 2, has_aux=True)(coords)


@program(static=2)
def _summed_scores(
    model: RowModel, by_row: bool, coords: Array, axis: Any, rows: Any, weights: Array
) -> RowDerivatives:
    """For many rows, whose scores need not leave the device."""

    def of_piece(piece: tuple[Any, Array]) -> tuple[Array, ...]:
        (scores, losses), weights = _scores.function(model, coords, axis, piece[0]), piece[1]
        kept = scores if by_row else scores[:0]
        return losses, kept, weights @ scores, (scores.T * weights) @ scores

    losses, scores, gradients, squares = jax.lax.map(of_piece, _pieces(rows, weights))
    scores = scores.reshape(-1, len(coords))
    return RowDerivatives(losses.ravel(), scores, gradients.sum(axis=0), squares.sum(axis=0))


@program(static=1, tiny="least")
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


@program(static=1, tiny="least")
def _reported(model: RowModel, coords: Array, axis: Any) -> tuple[Array, Array]:
    """The jacobian and the values of the parameters that `model` takes."""
    return jax.jacfwd(lambda c: (model.reported(c, axis),) * 2, has_aux=True)(coords)


@over_rows
def weighted_scores(weights: Values, gradients: Values) -> Values:
    """Of the log-likelihood, from each row's gradient of the loss."""
    return -weights[:, None] * gradients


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

    def _widened(self, rows: Any) -> WideProblem:
        if is_widened(self.weights) and not is_traced(self.coords, self.axis, rows):
            return self.model.widened_problem(self.axis, rows)
        return WideProblem(self.model, self.axis, rows)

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
            model, axis, rows, idle, _ = self._widened(rows)
            found = fetch(_scores(model, idle.added(self.coords), axis, rows))
            scores, losses = (part[: len(weights)] for part in found)
            yield slice(start, start := start + len(weights)), idle.dropped(scores), losses

    def _by_blocks(self, by_row: bool) -> RowDerivatives:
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
        losses = namespace(each).concatenate(each)
        return RowDerivatives(losses, scores, sum(gradients), sum(squares))

    def _at_once(self, by_row: bool) -> RowDerivatives:
        count = len(self.weights)
        data = self.axis, _padded(self.rows, 0, count), put_rows(self.weights)
        losses, scores, *sums = _summed_scores(self.model, by_row, self.coords, *data)
        return RowDerivatives(fetch_rows(losses, count), fetch_rows(scores, count), *fetch(sums))

    def some_rows(self, at_most: int) -> Self:
        """A fixed random choice."""
        if is_traced(self.weights, self.rows) or len(self.weights) <= max(at_most, _MANY):
            return self
        rows, weights = member((self.rows, self.weights), own_rows(len(self.weights), at_most))
        return replace(self, rows=rows, weights=weights)

    def derivatives(self, by_row: bool = False) -> RowDerivatives:
        many = len(self.weights) > _MANY and device_copies() and not is_traced(self.coords)
        found = (self._at_once if many else self._by_blocks)(by_row)
        if not (is_traced(found) or np.isfinite(found.information).all()):
            raise NoEstimateError(
                "The likelihood is not finite. Look for stray values among the amounts and the "
                "covariates, or use log=True."
            )
        return found

    def differentiable(self) -> Self:
        """Its solution as a function of the rows, with the knots and the penalty held."""
        axis, penalty = constant((self.axis, self.penalty))

        def loss(coords: Array) -> Array:
            losses = self.model.losses(coords, axis, self.rows)
            return self.weights @ losses + coords @ penalty @ coords / 2

        coords = implicit(jax.grad(loss), constant(self.coords))
        return replace(self, axis=axis, penalty=penalty, coords=coords)

    def hessian(self) -> Values:
        def of_block(rows: Any, weights: np.ndarray) -> Values:
            model, axis, rows, idle, _ = self._widened(rows)
            found = fetch(_hessian(model, idle.added(self.coords), axis, rows, put_rows(weights)))
            return idle.dropped_from_both(found)

        return sum(of_block(*block) for block in self.blocks())

    def solutions(
        self,
        weights: np.ndarray,
        basis: np.ndarray,
        tolerance: float,
        optimizer: Optimizer,
        steps: int,
    ) -> Solution:
        model, axis, rows, idle, _ = self._widened(_padded(self.rows, 0, len(self.weights)))
        limits = np.float64(tolerance), namespace(steps).asarray(steps, np.int32)
        data = axis, rows, pad(weights.T, len(rows[0])), idle.added_to_both(self.penalty)
        search = idle.added(self.coords), idle.added_to_both(basis)
        found = fetch(_solve(model, optimizer, *data, *search, *limits))
        return found._replace(params=idle.dropped(found.params))

    def before_solving(self, optimizer: Optimizer) -> RowDerivatives:
        """`derivatives`, compiled beside the solver."""
        with followed_by(lambda: self.solutions(self.weights[None], self.penalty, 1, optimizer, 1)):
            return self.derivatives()

    def solved(
        self, information: Values, tolerance: float, optimizer: Optimizer, steps: Values
    ) -> Solution:
        """In steps that suit the `information`, which if None is that at `coords`."""
        if information is None:
            information = self.before_solving(optimizer).information
        basis = unit_steps(information + self.penalty)
        return member(self.solutions(self.weights[None], basis, tolerance, optimizer, steps), 0)

    def prior_variance(self, inverse: np.ndarray) -> np.ndarray:
        """The covariance of `coords` that no resampling of rows would show.

        The prior's own variance stands for the penalty's bias, and for what the answers leave
        open, as between two bids (Wahba, 1983).
        """
        return inverse @ self.penalty @ inverse + self.penalty_variance

    def reported(self, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model, axis, _, idle, among = self._widened(jax.tree.map(lambda part: part[:1], self.rows))
        jacobian, values = fetch(_reported(model, idle.added(coords), axis))
        return among.dropped(idle.dropped(jacobian), 0), among.dropped(values)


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
