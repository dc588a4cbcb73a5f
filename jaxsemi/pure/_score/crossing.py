"""Whether the chance of the outcome crosses one half in every direction of the regressors.

A score estimator learns only from rows near the threshold. A category in which the chance stays
on one side gives an inequality and no more, and then no standard error applies.
"""

from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import Values, namespace, when
from jaxsemi._inference.algebra import relative_eigh
from jaxsemi._runtime import total, unsharded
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


def _crosses(smooth: SmoothFit, rows: WeightedRows) -> Values:
    """Where the signal is too faint to show it, a logit may vouch, unless dummies dominate."""
    xp, problem, logit = namespace(rows), smooth.problem, smooth.problem.logit
    seen = _evidence(rows, rows.z @ smooth.coords / smooth.noise_scale, 2 * rows.y - 1)

    def vouched_for() -> Values:
        log_odds, continuous = rows.z @ logit, logit * problem.continuous
        discrete = (logit - continuous)[problem.design.constant :]
        expected = _evidence(rows, log_odds / LOGIT_SPREAD, xp.tanh(log_odds / 2))
        as_expected = (expected >= _FAINT) & (seen >= xp.minimum(expected - _CLEAR, _FAINT))
        return as_expected & (discrete @ discrete < continuous @ continuous)

    return when(~(seen >= _CLEAR), vouched_for, np.True_)


def crosses_everywhere(smooth: SmoothFit) -> Values:
    problem, sampling, settled = smooth.problem, smooth.problem.sampling, np.False_
    if sampling.nobs > PILOT_ROWS:  # a subsample usually settles it
        z, y, weights = problem.some_rows()
        with unsharded():
            settled = _crosses(
                smooth, WeightedRows(z, y, weights, weights**2 * sampling.repetition)
            )

    def on_all_rows() -> Values:
        squares = problem.weights * sampling.per_copy(problem.weights)
        return _crosses(smooth, WeightedRows(problem.design.z, problem.y, problem.weights, squares))

    return when(~settled, on_all_rows, settled)
