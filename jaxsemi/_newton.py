"""Newton's method for the small regressions that serve as guides, starts and working models.

It runs on known values and inside programs. `terms` has a row for each term.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxsemi._arrays import Values, is_traced, namespace, repeat, rounding

_MOST_STEPS = 40
_LONGEST_STEP = 3.0  # the root mean square change in the index
_WARM_UP_ROWS = 2**14

Derivatives = Callable[[Values, Values], tuple[Values, Values]]
"""From each row's index and outcome, its log-likelihood's slope and minus its second derivative."""


def expit(values: Values) -> Values:
    return (jax.nn.sigmoid if is_traced(values) else special.expit)(values)


def _of_logit(index: Values, y: Values) -> tuple[Values, Values]:
    chance = expit(index)
    return y - chance, chance * (1 - chance)


def _of_gamma(index: Values, y: Values) -> tuple[Values, Values]:
    ratio = y / namespace(index).exp(index)
    return ratio - 1, ratio


def ridge_solve(terms: Values, weights: Values, penalties: Values, score: Values) -> Values:
    xp = namespace(terms, weights, score)
    if len(terms) != 2:
        return xp.linalg.solve((terms * weights) @ terms.T + xp.diag(penalties), score)
    # A line is fitted at every step of a search, where a call to LAPACK would cost too much.
    (first, second), weighted = terms, terms * weights
    a, b, c = weighted[0] @ first + penalties[0], weighted[0] @ second, weighted[1] @ second
    c = c + penalties[1]
    return xp.stack([c * score[0] - b * score[1], a * score[1] - b * score[0]]) / (a * c - b**2)


def _score(model: Derivatives, beta: Values, *rows: Values) -> tuple[Values, Values]:
    """With each row's weight in the information."""
    terms, y, weights, penalties = rows
    slopes, information = model(beta @ terms, y)
    return terms @ (weights * slopes) - penalties * beta, weights * information


def _newton(model: Derivatives, start: Values, *rows: Values) -> Values:
    xp, (terms, _, _, penalties) = namespace(rows), rows
    tolerance = 3 * rounding(start) ** (1 / 3)  # the error is the square of the last step

    def turn(state: Any) -> Any:
        beta, _, count = state
        score, information = _score(model, beta, *rows)
        step = ridge_solve(terms, information, penalties, score)
        length = xp.sqrt(abs(step @ score) / (information.sum() + 1e-9))
        return beta + step / xp.maximum(1, length / _LONGEST_STEP), length, count + 1

    loop = jax.lax.while_loop if is_traced(rows) else repeat
    first = start, xp.ones((), start.dtype), xp.zeros((), np.int32)
    return loop(lambda s: (s[1] > tolerance) & (s[2] < _MOST_STEPS), turn, first)[0]


def _logit(terms: Values, y: Values, weights: Values, penalties: Values) -> Values:
    xp, stride = namespace(terms, y, weights), len(y) // _WARM_UP_ROWS
    beta = xp.zeros(len(terms), terms.dtype)
    if stride > 4:
        beta = _newton(
            _of_logit, beta, terms[:, ::stride], y[::stride], weights[::stride], penalties
        )
        beta = xp.where(abs(beta).max() < 10, beta, 0)  # those rows may have been separated
    return _newton(_of_logit, beta, terms, y, weights, penalties)


_traced_logit = jax.custom_jvp(_logit)


@_traced_logit.defjvp
def _implicit(rows: tuple[Values, ...], changes: tuple[Values, ...]) -> tuple[Values, Values]:
    """The score stays zero, which gives derivatives of any order without unrolling the loop."""
    beta, (terms, _, _, penalties) = _traced_logit(*rows), rows
    (_, information), (moved, _) = jax.jvp(lambda *r: _score(_of_logit, beta, *r), rows, changes)
    return beta, ridge_solve(terms, information, penalties, moved)


def ridge_logit(terms: Values, y: Values, weights: Values, penalties: Values) -> Values:
    """The b that maximises the weighted log-likelihood, less the sum of penalties * b^2 / 2."""
    xp = namespace(terms, y, weights)
    solve = _traced_logit if is_traced(terms, y, weights) else _logit
    return solve(terms, y, weights, xp.asarray(penalties, terms.dtype))


def gamma_regression(terms: Values, y: Values, weights: Values) -> Values:
    """The b of E[y] = exp(b @ terms) by quasi-likelihood, where the first term is a constant."""
    start = np.eye(len(terms))[0] * np.log(weights @ y / weights.sum())
    return _newton(_of_gamma, start, terms, y, weights, np.full(len(terms), 1e-12 * weights.sum()))
