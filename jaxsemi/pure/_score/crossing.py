"""Whether the chance of the outcome crosses one half in every direction of the regressors.

A score estimator learns only from rows near the threshold. A category in which the chance stays
on one side gives an inequality and no more, and then no standard error applies.
"""

from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import Values, namespace, when
from jaxsemi._inference.algebra import relative_eigh
from jaxsemi._runtime import total, unsharded
from jaxsemi.pure._identification import DISCRETE_BELOW
from jaxsemi.pure._score.problem import LOGIT_SPREAD, PILOT_ROWS
from jaxsemi.pure._score.smooth_fit import SmoothFit

# In standard errors: evidence that suffices alone, and the least that counts at all.
_CLEAR, _FAINT = 2.5, 0.9
_IDLE_ROWS = 2.0


class WeightedRows(NamedTuple):
    z: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    squares: np.ndarray  # of the weights, over the independent rows that each stands for


def _evidence(rows: WeightedRows, index: np.ndarray, signs: np.ndarray) -> Values:
    """How clearly the signs agree with `index`, on its weaker side and in the weakest direction."""
    xp = namespace(index)
    z, near, found = rows.z, xp.exp(-xp.minimum(index**2, 100) / 2), []
    mass = rows.weights * (near + 1e-6)
    spanned = total((z.T * mass) @ z) + 1e-9 * np.eye(z.shape[1])
    usual = total(rows.squares @ near) / total(rows.weights @ near)
    usual *= (total(mass @ (abs(index) * near)) / total(mass.sum())) ** 2
    for side in (index > 0, index < 0):
        telling = index * near * side
        signal = rows.weights * telling * signs
        lengths = (z @ relative_eigh(total((z.T * signal) @ z), spanned)[1]) ** 2
        # Without a few rows' noise, a direction with no rows on this side would borrow another's.
        idle = _IDLE_ROWS * usual * (total(mass @ lengths**2) / total(mass @ lengths)) ** 2
        noise = total((rows.squares * telling**2) @ lengths**2) + idle
        found.append(total(signal @ lengths) / xp.sqrt(noise + 1e-300))
    return xp.minimum(*found).min()


def _crosses(smooth: SmoothFit, rows: WeightedRows, directions: np.ndarray | None = None) -> Values:
    """Where the signal is too faint to show it, a logit may vouch, unless dummies dominate."""
    xp, problem, logit = namespace(rows), smooth.problem, smooth.problem.logit
    tried = rows if directions is None else rows._replace(z=rows.z @ directions)
    seen = _evidence(tried, rows.z @ smooth.coords / smooth.noise_scale, 2 * rows.y - 1)

    def vouched_for() -> Values:
        log_odds, continuous = rows.z @ logit, logit * problem.continuous
        discrete = (logit - continuous)[problem.design.constant :]
        expected = _evidence(tried, log_odds / LOGIT_SPREAD, xp.tanh(log_odds / 2))
        as_expected = (expected >= _FAINT) & (seen >= xp.minimum(expected - _CLEAR, _FAINT))
        return as_expected & (discrete @ discrete < continuous @ continuous)

    return when(~(seen >= _CLEAR), vouched_for, np.True_)


def differences_cross(smooth: SmoothFit) -> bool:
    """For pairs, which are as good in either order, so that a dummy's falls mirror its rises.

    Pairs could then lie on both sides though no rise did. So each discrete term is also tried
    alone, with the pairs in the order in which it rises.
    """
    problem, z = smooth.problem, smooth.problem.design.z

    def crosses(term: np.ndarray) -> bool:
        along = z @ term
        own = np.flatnonzero(abs(along) > 1e-9 * abs(along).max())
        signs, weights = np.sign(along[own]), problem.weights[own]
        rows = z[own] * signs[:, None], abs(problem.y[own] - (signs < 0)), weights, weights**2
        return bool(_crosses(smooth, WeightedRows(*rows), term[:, None]))

    discrete = np.linalg.inv(problem.design.basis).T[problem.distinct < DISCRETE_BELOW]
    return crosses_everywhere(smooth) and all(map(crosses, discrete))


def crosses_everywhere(smooth: SmoothFit) -> Values:
    problem, sampling, settled = smooth.problem, smooth.problem.sampling, np.False_
    if sampling.nobs > PILOT_ROWS:  # a subsample usually settles it
        z, y, weights = problem.some_rows()
        with unsharded():
            rows = WeightedRows(z, y, weights, weights**2 * sampling.repetition)
            settled = _crosses(smooth, rows)

    def on_all_rows() -> Values:
        squares = problem.weights * sampling.per_copy(problem.weights)
        rows = WeightedRows(problem.design.z, problem.y, problem.weights, squares)
        return _crosses(smooth, rows)

    return when(~settled, on_all_rows, settled)
