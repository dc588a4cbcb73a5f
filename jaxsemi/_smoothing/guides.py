"""Parametric fits on an index, which a guided smoother corrects where it has the rows."""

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


def _iterate(line: Array, u: Array, y: Array, weights: Array) -> Array:
    # Newton's error is the square of its last step.
    tolerance = 3 * float(jnp.finfo(u.dtype).eps) ** (1 / 3)

    def turn(state: Any) -> Any:
        line, _, count = state
        score = _score(line, u, y, weights)
        step, information = _newton_step(line, u, weights, score)
        length = jnp.sqrt(jnp.abs(step @ score) / information)
        return line + step / jnp.maximum(1, length / _LONGEST_STEP), length, count + 1

    first = (line, jnp.ones((), u.dtype), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < _MOST_STEPS), turn, first)[0]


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
