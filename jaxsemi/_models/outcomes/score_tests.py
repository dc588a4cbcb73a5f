"""Score tests of a latent error's law, in the manner of Neyman's (1937) smooth test.

Each adds d z H(F) to the error's distribution function F, for a polynomial H that is zero at both
ends, and tests d = 0. A row's score is z times the mean of H' over what is known of its F(error).
Those means are bounded, so the tests need no moment of the error.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.sampling import Sampling
from jaxsemi._inference.specification import likelihood_score_test, outer_product, polynomials
from jaxsemi.pure._intervals.likelihood import IntervalProblem

_NODES, _WEIGHTS = leggauss(4)  # exact up to degree seven
_SHAPES = slice(3, 7)  # degrees one and two would move the location and the scale
_CONTRASTS = 3  # between cuts, which are all that five levels have


def _mean_polynomials(low: np.ndarray, high: np.ndarray, degree: int) -> np.ndarray:
    """Legendre's, for F from zero to one: a column for each degree, averaged from low to high."""
    points = (low + high - 1 + node * (high - low) for node in _NODES)
    return np.asarray(
        sum(w / 2 * legvander(t, degree) for w, t in zip(_WEIGHTS, points, strict=True))
    )


class Residuals(NamedTuple):
    """Each row's F(error) lies between two chances, and was sampled only within any `window`."""

    chances: np.ndarray  # (2, rows)
    window: np.ndarray | None
    problem: IntervalProblem
    codes: Any = None  # of an ordered outcome's levels

    def polynomials(self, degree: int) -> np.ndarray:
        found = _mean_polynomials(self.chances[0], self.chances[1], degree)
        if self.window is not None:
            found -= _mean_polynomials(self.window[0], self.window[1], degree)
        return found


Departure = Callable[[Residuals], np.ndarray]
"""Each row's scores in the added parameters."""


def other_shape(rows: Residuals) -> np.ndarray:
    return rows.polynomials(_SHAPES.stop - 1)[:, _SHAPES]


def changing_spread(z: np.ndarray, rows: Residuals) -> np.ndarray:
    return rows.polynomials(2)[:, 2:] * z


def slopes_by_cut(z: np.ndarray, cuts: int, rows: Residuals) -> np.ndarray:
    """Here H(F) = F (1 - F), and d differs from cut to cut."""
    contrasts = polynomials(np.arange(float(cuts)), min(cuts - 1, _CONTRASTS))[:, 1:]
    contrasts = np.pad(contrasts - contrasts.mean(axis=0), [(1, 1), (0, 0)])
    low, high = rows.chances
    moved = high * (1 - high) * contrasts[rows.codes + 1].T
    moved -= low * (1 - low) * contrasts[rows.codes].T
    return np.hstack([column[:, None] * z for column in moved / np.maximum(high - low, 1e-12)])


def departure_test(
    hypothesis: str,
    departure: Departure,
    rows: Residuals,
    sampling: Sampling,
    every_answer: Iterable[Residuals] = (),
) -> HypothesisTest:
    """`every_answer` that the rows might have given yields the expected information.

    The observed one misses the variance of a rare answer that a small group happens not to give.
    """
    problem, weights = rows.problem, rows.problem.weights

    def information(answer: Residuals) -> np.ndarray:
        added, mass = departure(answer), weights * (answer.chances[1] - answer.chances[0])
        blocks = answer.problem.block_scores()
        return np.sum([outer_product(own, added[k], mass[k]) for k, own, _ in blocks], axis=0)

    products = [*map(information, every_answer if sampling.is_simple else ())]
    expected, added = np.sum(products, axis=0) if products else None, departure(rows)
    scores = None if products else problem.derivatives(by_row=True).scores
    return likelihood_score_test(
        hypothesis, scores, added, weights, problem.penalty, sampling, expected
    )
