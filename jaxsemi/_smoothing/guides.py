"""Parametric fits on indices, which a guided smoother corrects where it has the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Keeps the logit finite if the index separates the outcomes.
_SLOPE_PENALTY = 1e-3
_MOST_STEPS = 40
_LONGEST_STEP = 3.0  # in log-odds
_WARM_UP_ROWS = 2**14


class Line(NamedTuple):
    center: Array
    level: Array  # at the centre
    slope: Array

    def __call__(self, u: Array) -> Array:
        return self.level + self.slope * (u - self.center)


def straight_line(u: Array, y: Array, weights: Array) -> Line:
    """The least-squares line of y on u."""
    center, mean = weights @ u / weights.sum(), weights @ y / weights.sum()
    spread = weights @ (u - center) ** 2 + _SLOPE_PENALTY
    return Line(center, mean, (weights * (u - center)) @ (y - mean) / spread)


def log_odds(u: Array, y: Array, weights: Array) -> Line:
    """The index of the logit of y on u."""
    center = jax.lax.stop_gradient(weights @ u / weights.sum())
    return Line(center, *_logit(u - center, y, weights))


def _score(line: Array, u: Array, y: Array, weights: Array) -> Array:
    residuals = weights * (y - jax.nn.sigmoid(line[0] + line[1] * u))
    return jnp.stack([residuals.sum(), residuals @ u - _SLOPE_PENALTY * line[1]])


def _newton_step(line: Array, u: Array, weights: Array, score: Array) -> tuple[Array, Array]:
    """The step for a `score`, and the information in the intercept."""
    chance = jax.nn.sigmoid(line[0] + line[1] * u)
    information = weights * chance * (1 - chance)
    level, cross = information.sum() + 1e-9, information @ u
    bend = information @ u**2 + _SLOPE_PENALTY
    step = jnp.stack([bend * score[0] - cross * score[1], level * score[1] - cross * score[0]])
    return step / (level * bend - cross**2), level


def _newton(step_at: Callable[[Array], tuple[Array, Array, Array]], start: Array) -> Array:
    """`step_at` gives the score, Newton's step and the information in the intercept."""
    # Newton's error is the square of its last step.
    tolerance = 3 * float(jnp.finfo(start.dtype).eps) ** (1 / 3)

    def turn(state: Any) -> Any:
        point, _, count = state
        score, step, information = step_at(point)
        length = jnp.sqrt(jnp.abs(step @ score) / information)
        return point + step / jnp.maximum(1, length / _LONGEST_STEP), length, count + 1

    first = (start, jnp.ones((), start.dtype), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < _MOST_STEPS), turn, first)[0]


def _iterate(line: Array, u: Array, y: Array, weights: Array) -> Array:
    def step(line: Array) -> tuple[Array, Array, Array]:
        score = _score(line, u, y, weights)
        return score, *_newton_step(line, u, weights, score)

    return _newton(step, line)


@jax.custom_jvp
def _logit(u: Array, y: Array, weights: Array) -> Array:
    """The intercept and slope that maximise the likelihood."""
    line, stride = jnp.zeros(2, u.dtype), len(u) // _WARM_UP_ROWS
    if stride > 4:
        line = _iterate(line, u[::stride], y[::stride], weights[::stride])
        line = jnp.where(jnp.abs(line).max() < 10, line, 0)  # those rows may have been separated
    return _iterate(line, u, y, weights)


@_logit.defjvp
def _implicit(rows: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """The score stays zero, which gives derivatives of any order without unrolling the loop."""
    line, (u, _, weights) = _logit(*rows), rows
    moved = jax.jvp(lambda *rows: _score(line, *rows), rows, changes)[1]
    return line, _newton_step(line, u, weights, moved)[0]


def regression(binary: bool, terms: Array, y: Array, weights: Array, ridges: Any) -> Array:
    """The coefficients of a ridge logit, or ridge least squares, of y on the rows of `terms`."""
    penalties = jnp.asarray(ridges, y.dtype)
    if binary:
        return _ridge_logit(terms, y, weights, penalties)
    return _solved(terms, weights, penalties, terms @ (weights * y))


def _solved(terms: Array, weights: Array, penalties: Array, score: Array) -> Array:
    return jnp.linalg.solve((terms * weights) @ terms.T + jnp.diag(penalties), score)


def _ridge_score(beta: Array, terms: Array, y: Array, weights: Array, penalties: Array) -> Array:
    return terms @ (weights * (y - jax.nn.sigmoid(beta @ terms))) - penalties * beta


def _information(beta: Array, terms: Array, weights: Array) -> Array:
    chance = jax.nn.sigmoid(beta @ terms)
    return weights * chance * (1 - chance)


def _ridge_iterate(beta: Array, terms: Array, y: Array, weights: Array, penalties: Array) -> Array:
    def step(beta: Array) -> tuple[Array, Array, Array]:
        information = _information(beta, terms, weights)
        score = _ridge_score(beta, terms, y, weights, penalties)
        return score, _solved(terms, information, penalties, score), information.sum() + 1e-9

    return _newton(step, beta)


@jax.custom_jvp
def _ridge_logit(terms: Array, y: Array, weights: Array, penalties: Array) -> Array:
    beta, stride = jnp.zeros(len(terms), y.dtype), len(y) // _WARM_UP_ROWS
    if stride > 4:
        beta = _ridge_iterate(beta, terms[:, ::stride], y[::stride], weights[::stride], penalties)
        beta = jnp.where(jnp.abs(beta).max() < 10, beta, 0)
    return _ridge_iterate(beta, terms, y, weights, penalties)


@_ridge_logit.defjvp
def _ridge_implicit(rows: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    beta, (terms, _, weights, penalties) = _ridge_logit(*rows), rows
    moved = jax.jvp(lambda *rows: _ridge_score(beta, *rows), rows, changes)[1]
    return beta, _solved(terms, _information(beta, terms, weights), penalties, moved)
