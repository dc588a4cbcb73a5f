"""Models whose loss is a known function of each row's index: probit, logit, and users' own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, namespace
from jaxsemi._compile import followed_by, program
from jaxsemi._inference.algebra import inverse_or_nan
from jaxsemi._inference.estimate import Influence, Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import (
    cast,
    column_bucket,
    fetch,
    fetch_rows,
    full_precision,
    idle_after,
    in_full,
    pad,
    put_rows,
    single_precision,
    total,
    widen,
)
from jaxsemi._solve.driver import Optimizer, Solution, Status, over_batch
from jaxsemi._solve.preconditioned import Derivatives, Round, minimize_mean, recedes
from jaxsemi.objectives._parametric import binary_loss

IndexLoss: TypeAlias = str | Callable[[Array, Array], Array]
"""The name of a link, or the losses from further parameters and each row's index and outcome."""

_REFIT_STEPS = 200
# Of the largest eigenvalue, on whitened columns. Under separation the gradient vanishes, as at a
# minimum, but the information goes with it.
_LEAST_INFORMATION = 1e-9


class _IndexRows(NamedTuple):
    z: Array
    y: Array
    weights: Array


def _row_losses(loss: IndexLoss, index: Array, y: Array, extra: Array) -> Array:
    if isinstance(loss, str):
        return binary_loss(loss, index, y)
    return loss(extra, jnp.column_stack([index, y]))


def _mean_loss(loss: IndexLoss, rows: _IndexRows, params: Array) -> Array:
    coords, extra = jnp.split(params, [rows.z.shape[1]])
    return rows.weights @ _row_losses(loss, rows.z @ coords, rows.y, extra) / rows.weights.sum()


@program(static=2)
def _descend(loss: IndexLoss, optimizer: Optimizer, rows: _IndexRows, round_: Round) -> Solution:
    return round_.run(lambda params: _mean_loss(loss, rows, params), optimizer)


@program(static=1)
def _derivatives(loss: IndexLoss, rows: _IndexRows, params: Array) -> tuple[Derivatives, Array]:
    """Those of the mean, and each row's in its index and the further parameters.

    A row's loss depends on the coordinates only through its index, so one pass serves them all.
    """
    (z, y, weights), (coords, extra) = rows, jnp.split(params, [rows.z.shape[1]])
    index, shares, at = z @ coords, weights / weights.sum(), jnp.pad(extra, (1, 0))

    def losses(moved: Array) -> tuple[Array, Array]:
        found = _row_losses(loss, index + moved[0], y, moved[1:])
        return found, found

    def slopes(moved: Array) -> tuple[Array, tuple[Array, Array]]:
        first, values = jax.jacfwd(losses, has_aux=True)(moved)
        return first, (first, values)

    second, (first, values) = jax.jacfwd(slopes, has_aux=True)(at)
    second = second * shares[:, None, None]
    cross = z.T @ second[:, 0, 1:]
    hessian = jnp.block([[(z.T * second[:, 0, 0]) @ z, cross], [cross.T, second[:, 1:, 1:].sum(0)]])
    scores = _scores(z, first * shares[:, None])
    return Derivatives(shares @ values, scores.sum(axis=0), hessian, scores.T @ scores), first


def _scores(z: Values, first: Values) -> Values:
    slopes = z * first[:, :1]
    return namespace(slopes).hstack([slopes, first[:, 1:]]) if first.shape[1] > 1 else slopes


class _PlacedLoss:
    """The mean loss of rows on the device, whose columns may be padded."""

    def __init__(self, loss: IndexLoss, rows: _IndexRows, columns: int, count: int) -> None:
        self.loss, self.rows, idle = loss, rows, rows.z.shape[1] - columns
        self._last: tuple[Any, Any] = None, None  # the search ends where the errors are wanted
        self._widening = np.delete(np.eye(count + idle), np.arange(columns, columns + idle), axis=1)

    @classmethod
    def of(
        cls, loss: IndexLoss, z: Values, y: Values, weights: Values, count: int
    ) -> "_PlacedLoss":
        # A user's loss is sure to be defined at a real row.
        padding = "constant" if isinstance(loss, str) else "edge"
        wide = put_rows(widen(z, column_bucket(z.shape[1], z)), padding)
        return cls(
            loss, _IndexRows(wide, put_rows(y, padding), put_rows(weights)), z.shape[1], count
        )

    def with_rows(self, params: Values) -> tuple[Derivatives, Array]:
        if self._last[0] is params:
            return self._last[1]
        wide = self._widening
        found, first = _derivatives(self.loss, self.rows, cast(wide @ params))
        value, gradient, *squares = map(in_full, fetch(found))
        with np.errstate(invalid="ignore"):  # the search reports what is not finite
            at = Derivatives(value, gradient @ wide, *(wide.T @ s @ wide for s in squares))
        self._last = params, (at, first)
        return at, first

    def derivatives(self, params: Values) -> Derivatives:
        return self.with_rows(params)[0]

    def gradient(self, params: Array) -> Array:
        return jax.grad(lambda p: _mean_loss(self.loss, self.rows, cast(self._widening @ p)))(
            params
        )

    def descend(self, round_: Round, optimizer: Optimizer) -> Solution:
        wide, (start, metric, unit, tolerance, steps) = self._widening, round_
        numbers = cast(wide @ start), cast(wide @ metric @ wide.T), cast(unit), cast(tolerance)
        round_ = Round(*numbers, namespace(steps).asarray(steps, np.int32))
        found = fetch(_descend(self.loss, optimizer, self.rows, round_))
        return found._replace(params=found.params @ wide)


class KnownLinkFit(NamedTuple):
    solution: Solution  # the coordinates, and then any further parameters
    z: Values
    slopes: Values  # of each row's weighted loss, in its index and the further parameters
    hessian: Values  # of the weighted sum

    @property
    def scores(self) -> Values:
        return _scores(self.z, self.slopes)

    def influence(self, basis: Values, classical: bool) -> Influence:
        """On `basis @ solution.params`. It is NaN unless the Hessian is positive definite."""
        inverse = inverse_or_nan(self.hessian)
        if classical:
            return Influence(None, basis, known=inverse)
        return Influence(self.scores, -basis @ inverse)


def fit_known_link(
    loss: IndexLoss,
    z: Values,
    y: Values,
    sampling: Sampling,
    start: Values,
    optimizer: Optimizer = None,
    max_steps: int = 500,
) -> KnownLinkFit:
    """Minimise the weighted losses of the index z @ coords, for whitened columns z."""
    weights, rounded = sampling.weights, single_precision()
    placed = _PlacedLoss.of(loss, z, y, weights, len(start))
    with followed_by(lambda: placed.descend(Round(start, np.eye(len(start)), 1, 1, 1), optimizer)):
        solution, _ = minimize_mean(placed, start, optimizer, max_steps, rounded)
    with full_precision():
        placed = _PlacedLoss.of(loss, z, y, weights, len(start)) if rounded else placed
        at, first = placed.with_rows(solution.params)
        # float32 cannot tell such a gradient from zero. A link's caller looks for separation.
        if rounded and not isinstance(loss, str) and recedes(placed.derivatives(start), at):
            solution = solution._replace(status=Status.SEPARATED)
        slopes = fetch_rows(first, len(y)) * weights[:, None]
    return KnownLinkFit(solution, z, slopes, at.hessian * total(weights.sum()))


def has_information(hessian: Values, columns: int) -> Values:
    values = namespace(hessian).linalg.eigvalsh(hessian[:columns, :columns])
    return values[0] > _LEAST_INFORMATION * values[-1]


@program(static=1)
def _refit(
    loss: IndexLoss, z: Array, y: Array, weights: Array, start: Array, idle: Array
) -> tuple[Array, Array]:
    """The solution for each column of `weights`, and whether it is one."""

    def solve(weights: Array) -> tuple[Array, Array]:
        placed = _PlacedLoss(loss, _IndexRows(z, y, weights), z.shape[1], len(start))
        found, at = minimize_mean(placed, start, None, _REFIT_STEPS, False)
        # An idle column borrows the first one's curvature, which is within the range of the rest.
        informed = has_information(at.hessian + jnp.diag(idle) * at.hessian[0, 0], z.shape[1])
        return found.params, (found.status == Status.CONVERGED) & informed

    return over_batch(solve, weights.T)


@dataclass(frozen=True)
class ParametricRefits(Refits):
    link: IndexLoss
    z: np.ndarray
    basis: np.ndarray  # from coordinates to coefficients
    y: np.ndarray
    weights: np.ndarray
    coords: np.ndarray

    def resampler(self) -> Resampler:
        idle = idle_after(self.z.shape[1], self.z)
        z, y = put_rows(idle.added(self.z), "edge"), put_rows(self.y, "edge")
        start = idle.added(self.coords), 1 - idle.added(np.ones(len(self.coords)))

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights = pad((multipliers * self.weights).T, len(y))
            coords, solved = fetch(_refit(self.link, z, y, weights, *start))
            return idle.dropped(coords) @ self.basis.T, solved

        return Resampler(refit, len(y))
