"""Score tests of a latent error's law, in the manner of Neyman's (1937) smooth test.

Each adds d z H(F) to the error's distribution function F, for a polynomial H that is zero at both
ends, and tests d = 0. A row's score is z times the mean of H' over what is known of its F(error).
Those means are bounded, so the tests need no moment of the error.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.sampling import Sampling
from jaxsemi._inference.specification import likelihood_score_test, polynomials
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


@dataclass(frozen=True)
class Residuals:
    """Each row's F(error) lies between two chances, and was sampled only within any `window`."""

    chances: np.ndarray  # (2, rows)
    window: np.ndarray | None
    problem: IntervalProblem
    sampling: Sampling

    def _polynomials(self, degree: int) -> np.ndarray:
        found = _mean_polynomials(self.chances[0], self.chances[1], degree)
        if self.window is not None:
            found -= _mean_polynomials(self.window[0], self.window[1], degree)
        return found

    def _test(self, hypothesis: str, added: np.ndarray) -> HypothesisTest:
        problem = self.problem
        scores = problem.derivatives(by_row=True).scores
        return likelihood_score_test(
            hypothesis, added, scores, problem.weights, problem.penalty, self.sampling
        )

    def shape_test(self, hypothesis: str) -> HypothesisTest:
        return self._test(hypothesis, self._polynomials(_SHAPES.stop - 1)[:, _SHAPES])

    def spread_test(self, hypothesis: str, z: np.ndarray) -> HypothesisTest:
        return self._test(hypothesis, self._polynomials(2)[:, 2:] * z)

    def parallel_test(self, hypothesis: str, z: np.ndarray, codes: np.ndarray) -> HypothesisTest:
        """Here H(F) = F (1 - F), and d differs from cut to cut."""
        cuts, (low, high) = int(codes.max()), self.chances
        contrasts = polynomials(np.arange(float(cuts)), min(cuts - 1, _CONTRASTS))[:, 1:]
        contrasts = np.pad(contrasts - contrasts.mean(axis=0), [(1, 1), (0, 0)])
        moved = (high * (1 - high)) * contrasts[codes + 1].T - (low * (1 - low)) * contrasts[
            codes
        ].T
        moved /= np.maximum(high - low, 1e-12)
        return self._test(hypothesis, np.hstack([column[:, None] * z for column in moved]))
