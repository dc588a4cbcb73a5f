"""Chances and effects, which need more than fixed effects assume (Mundlak, 1978).

    P(y = 1 | a person's regressors) = logistic(a + s (x - m) @ b + m @ c)

Here m holds the person's means of x, and b is the fixed-effects estimate. A pooled logit gives a, s
and c. It matches the covariance of y with the index within people, so its average slope stays
right under other links and effects, as far as that index is normal (Stein, 1981).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsemi._inference.algebra import sum_by
from jaxsemi._newton import expit, ridge_logit
from jaxsemi._widening import Idle, Widened, spare
from jaxsemi.pure._fixed_effects.answers import Answers

_RIDGE = 0.1  # on standardised means, of which time dummies' are constant or collinear


@dataclass(frozen=True)
class MundlakLogit:
    """Its rows are x beside m, and its parameters are b, a, s and c."""

    def __call__(self, params: Array, rows: Array) -> Array:
        count = rows.shape[1] // 2
        x, means, (constant, slope) = rows[:, :count], rows[:, count:], params[count : count + 2]
        within = (x - means) @ params[:count]
        return jax.nn.sigmoid(constant + slope * within + means @ params[count + 2 :])

    def widened(self, columns: int) -> Widened:
        count, idle = columns // 2, spare(columns // 2)
        params = Idle.at((count, idle), (columns + 2, idle))
        return Widened(self, params, Idle.at((count, idle), (columns, idle)))


class LevelsFit(NamedTuple):
    values: np.ndarray  # a, s and c
    direct: np.ndarray  # each person's influence on them, given b
    by_slopes: np.ndarray  # their derivative in b


@dataclass(frozen=True)
class Levels:
    within: np.ndarray  # x less its person's means
    means: np.ndarray  # of each person
    answers: Answers

    def fit(self, slopes: np.ndarray, weights: np.ndarray) -> LevelsFit:
        """`weights` are the people's."""
        (y, person, counts), index = self.answers, self.within @ slopes
        mass = weights[person] * counts
        shares = np.bincount(person, mass) / mass.sum()
        center = shares @ self.means
        spread = np.sqrt(shares @ (self.means - center) ** 2 + mass @ self.within**2 / mass.sum())
        size = max(np.sqrt(mass @ index**2 / mass.sum()), 1e-150)
        between = ((self.means - center) / spread).T[:, person]
        terms = np.vstack([np.ones(len(y)), index / size, between])
        penalties = np.append([1e-6, 1e-6], np.full(len(center), _RIDGE))
        coords = ridge_logit(terms, y, mass, penalties)
        chance = expit(coords @ terms)
        residuals, informed = mass * (y - chance), terms * (mass * chance * (1 - chance))
        moved = np.outer(np.eye(len(terms))[1], residuals @ self.within)
        moved = (moved - coords[1] * informed @ self.within) / size
        basis = np.diag(np.hstack([1, 1 / size, 1 / spread]))
        basis[0, 2:] = -center / spread
        inverse = basis @ np.linalg.inv(informed @ terms.T + np.diag(penalties))
        direct = sum_by((terms * residuals).T, person) @ inverse.T
        return LevelsFit(basis @ coords, direct, inverse @ moved)
