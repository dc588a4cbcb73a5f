"""Fitting the conditional logit (Chamberlain, 1980) to the people who change their answer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from jaxsemi._compile import program
from jaxsemi._inference.algebra import sum_by
from jaxsemi._runtime import bucket, column_bucket, fetch, is_widened, put_blocks, put_rows
from jaxsemi._solve.driver import Optimizer, Solution
from jaxsemi._solve.preconditioned import Derivatives, Round, minimize_mean
from jaxsemi.objectives._conditional import MOST_FREQUENCIES, Runs, person_losses, run_length
from jaxsemi.pure._fixed_effects.answers import Answers


class _Placed(NamedTuple):
    z: Array  # (columns, answers in a run, runs)
    runs: Runs
    shares: Any  # each person's weight, over the sum of them


def _losses(frequencies: int, rows: _Placed, index: Array) -> Array:
    return person_losses(index, rows.runs, len(rows.shares), frequencies)


@program(static=2, effort="thorough")
def _descend(frequencies: int, optimizer: Optimizer, rows: _Placed, round_: Round) -> Solution:
    def loss(coords: Array) -> Array:
        return rows.shares @ _losses(frequencies, rows, jnp.tensordot(coords, rows.z, 1))

    return round_.run(loss, optimizer)


@program(static=1, effort="thorough")
def _derivatives(
    frequencies: int, rows: _Placed, coords: Array, columns: Array
) -> tuple[Array, Array, Array]:
    """The mean loss, its Hessian, and each person's part of its gradient."""
    of_index = jax.value_and_grad(lambda index: rows.shares @ _losses(frequencies, rows, index))
    (value, slopes), along = jax.linearize(of_index, jnp.tensordot(coords, rows.z, 1))

    def with_row(j: Array, hessian: Array) -> Array:
        return hessian.at[j].set(jnp.tensordot(rows.z, along(rows.z[j])[1], 2))

    hessian = jax.lax.fori_loop(0, columns, with_row, jnp.zeros((len(coords),) * 2))
    scores = jax.ops.segment_sum((rows.z * slopes).sum(1).T, rows.runs.person, len(rows.shares))
    return value, hessian, scores


@dataclass(frozen=True)
class ConditionalLogit:
    z: np.ndarray  # less each person's means
    answers: Answers
    weights: np.ndarray  # of the people

    @cached_property
    def _frequencies(self) -> int:
        """Enough for the longest history. On few rows a power of two, so panels share programs."""
        needed = int(np.bincount(self.answers.person, self.answers.counts).max()) // 2
        return min(bucket(needed, 1) if is_widened(self.z) else needed, MOST_FREQUENCIES)

    @cached_property
    def _rows(self) -> _Placed:
        (y, person, counts), length = self.answers, run_length(self._frequencies)
        order, rows = np.lexsort((counts, person)), np.arange(len(y))
        starts = np.append(True, (np.diff(person[order]) != 0) | (np.diff(counts[order]) != 0))
        place = (rows - np.maximum.accumulate(rows * starts)) % length
        run = np.cumsum(place == 0) - 1
        # An empty place reads a row of zeros. An empty run is one more person's, who has no weight.
        table = np.full((length, bucket(run[-1] + 1)), len(y))
        table[place, run] = order
        z = np.pad(self.z.T, [(0, column_bucket(self.z.shape[1], y) - self.z.shape[1]), (0, 1)])
        whose = np.append(person, len(self.weights))[table[0]].astype(np.int32)
        runs = Runs(np.append(y, 0)[table], table < len(y), whose, np.append(counts, 0)[table[0]])
        shares = put_rows(np.append(self.weights / self.weights.sum(), 0))
        return _Placed(put_blocks(z[:, table]), jax.tree.map(put_blocks, runs), shares)

    def _wide(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, len(self._rows.z) - self.z.shape[1]))

    def _at_zero(self) -> tuple[Derivatives, np.ndarray]:
        """Where a search starts, all orders of the answers are equally likely."""
        (y, person, counts), shares = self.answers, self.weights / self.weights.sum()
        ones, length = np.bincount(person, counts * y), np.bincount(person, counts)
        orders = gammaln(length + 1) - gammaln(ones + 1) - gammaln(length - ones + 1)
        variances = (shares * ones * (length - ones) / length / (length - 1))[person] * counts
        scores = -sum_by(self.z * (counts * y)[:, None], person) * shares[:, None]
        hessian = (self.z.T * variances) @ self.z
        return Derivatives(shares @ orders, scores.sum(0), hessian, scores.T @ scores), scores

    def _with_scores(self, coords: np.ndarray) -> tuple[Derivatives, np.ndarray]:
        if not coords.any():
            return self._at_zero()
        count, at = len(coords), (self._frequencies, self._rows, self._wide(coords))
        value, hessian, scores = fetch(_derivatives(*at, np.int32(count)))
        scores = scores[: len(self.weights), :count]
        return Derivatives(value, scores.sum(0), hessian[:count, :count], scores.T @ scores), scores

    def solve(
        self, start: np.ndarray, optimizer: Optimizer = None, max_steps: int = 500
    ) -> tuple[Solution, np.ndarray, np.ndarray]:
        """With the Hessian of the weighted sum of the losses, and each person's gradient."""
        search = _Search(self)
        solution, at = minimize_mean(search, start, optimizer, max_steps, False)
        mass = self.weights.sum()
        return solution._replace(value=at.value * mass), at.hessian * mass, search.scores * mass

    def reweighted(self, factors: np.ndarray) -> "ConditionalLogit":
        return replace(self, weights=self.weights * factors)


@dataclass
class _Search:
    """The `MeanLoss`. A search ends where the scores are wanted, so it keeps the last."""

    problem: ConditionalLogit
    scores: Any = None

    def derivatives(self, params: np.ndarray) -> Derivatives:
        found, self.scores = self.problem._with_scores(params)
        return found

    def gradient(self, params: Any) -> Any:
        return self.derivatives(params).gradient

    def descend(self, round_: Round, optimizer: Optimizer) -> Solution:
        own, (start, metric, unit, tolerance, steps) = self.problem, round_
        limits = np.float64(unit), np.float64(tolerance), np.int32(steps)
        round_ = Round(own._wide(start), own._wide(metric), *limits)
        found = fetch(_descend(own._frequencies, optimizer, own._rows, round_))
        return found._replace(params=found.params[: len(start)])
