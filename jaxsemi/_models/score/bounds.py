"""Intervals for coefficients that the data only bound, by inverting a test on the score.

At the true coefficients no other index classifies better, on average. So an index is rejected if
the fitted one beats it by too much beside the root of the number of rows on which they differ.
"""

import numpy as np

from jaxsemi._errors import IdentificationWarning, quoted, warn
from jaxsemi._inference.algebra import inverse_root
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.profiles import Profiles
from jaxsemi._models.score.search import merged_rows
from jaxsemi._runtime import full_precision, unsharded
from jaxsemi._solve.extremes import Goals, Region, farthest
from jaxsemi.pure._identification import DISCRETE_BELOW
from jaxsemi.pure._score.crossing import crosses_everywhere, differences_cross
from jaxsemi.pure._score.smooth_fit import SmoothFit

# The normal statistics for which ends are found, each just above a usual critical value.
_LEVELS = np.array([0.68, 1.29, 1.65, 1.96, 2.58, 3.75])
# The test's statistic is half a normal one where the score is quadratic, and a whole one where
# it is flat.
_PER_NORMAL = 0.75
_SEARCH_ROWS = 2**14
MOST_COEFFICIENTS = 40
# At 1,000 rows, a regular coefficient's first level is nearer than this many standard errors.
_REGULAR_REACH = 4.0


def _design_effect(smooth: SmoothFit) -> float:
    """By how much clusters multiply the variance of the score near the threshold."""
    problem = smooth.problem
    if problem.sampling.clusters is None:
        return 1.0
    index = problem.design.z @ smooth.coords / smooth.noise_scale
    residuals = (problem.signed_weights - problem.weights * np.tanh(index)) * np.exp(
        -np.minimum(index**2, 100)
    )
    scores = problem.design.z * residuals[:, None]
    apart = problem.sampling.squares(scores).sum() / problem.sampling.repetition
    return max(round(float(np.trace(problem.sampling.covariance(scores)) / apart), 1), 1.0)


def _rounded(values: np.ndarray, bits: int) -> np.ndarray:
    """A walk magnifies any difference, so it must not see those that row order or units make."""
    return np.round(values * 2**bits) / 2**bits


def _region(smooth: SmoothFit) -> tuple[Region, np.ndarray]:
    """The region on up to _SEARCH_ROWS rows, and each ratio's natural size."""
    problem, center, basis = smooth.problem, smooth.coords, smooth.problem.design.basis
    z, y, weights = problem.some_rows(_SEARCH_ROWS)
    index, x = z @ center / smooth.noise_scale, z @ np.linalg.inv(basis)
    near = np.exp(-np.minimum(index**2, 100) / 2) + 1e-3
    smoothly = np.pad(problem.distinct >= DISCRETE_BELOW, (int(problem.design.constant), 0))
    sizes = np.where(smoothly, x.std(axis=0), np.abs(x).max(axis=0))
    sizes = np.maximum(sizes, 0.1 / np.linalg.norm(basis, axis=1))
    axes = np.diag(1 / sizes)
    if problem.design.constant:  # so that a continuous term turns the index about the threshold
        axes[0] -= smoothly * (near @ x) / near.sum() / sizes
    z, center, weights = _rounded(z, 24), _rounded(center, 10), weights / weights.mean()
    squares = _rounded(weights**2 * _design_effect(smooth), 16)
    moves = inverse_root((z.T * near) @ z / near.sum() + 1e-3 * np.eye(len(center))) / 2
    fall, noise = _rounded(weights, 16) * (1 - 2 * y), np.where(z @ center > 0, -squares, squares)
    z, fall, noise = merged_rows(z, fall, noise)
    region = Region(
        z=z,
        fall=fall,
        noise=noise,
        least_noise=2 * squares.mean(),
        center=center,
        basis=basis,
        lead=problem.lead,
        continuous=problem.continuous,
        axes=_rounded(np.linalg.solve(basis, axes), 12),
        moves=_rounded(moves, 6),
    )
    return region, np.abs(x[:, problem.pivot]).max() / sizes


def _reaches(smooth: SmoothFit, params: np.ndarray, seed: int) -> np.ndarray:
    """(coefficients, below or above, levels): how far each can move before the test rejects."""
    free = np.flatnonzero(np.arange(len(params)) != smooth.problem.pivot)
    reaches = np.full((len(params), 2, len(_LEVELS)), np.inf)
    if len(params) > MOST_COEFFICIENTS:
        return reaches
    grids = np.meshgrid(free, [-1.0, 1.0], _PER_NORMAL * _LEVELS, indexing="ij")
    which, sign, level = (grid.ravel() for grid in grids)
    region, natural = _region(smooth)
    # So far out, the normalising term no longer changes how rows are classified.
    far = 30 * (np.abs(params) + natural)[which]
    goals = Goals(which, sign, level, params[which], far)
    with full_precision(), unsharded():
        found = farthest(region, goals, np.random.default_rng([seed, 2]))
    found = np.where(found >= far, np.inf, np.maximum(found, 1e-12 * far))
    reaches[free] = found.reshape(len(free), 2, -1)
    return reaches


def find_bounds(
    smooth: SmoothFit,
    estimate: Estimate,
    seed: int,
    instead: str = "klein_spady",
    of_differences: bool = False,
) -> Profiles | None:
    """Tests for the coefficients whose standard errors the score does not bear out, if any."""
    if (differences_cross if of_differences else crosses_everywhere)(smooth):
        return None
    problem, rows = smooth.problem, smooth.problem.sampling.size
    reaches = _reaches(smooth, estimate.values, seed)
    covariance = problem.sampling.covariance(smooth.linearized[0], problem.jacobian(smooth.coords))
    # The score's own noise fades more slowly than the smoothed one's, and the search has few rows.
    slower = (rows / 1000) ** 0.1 * max(problem.sampling.nobs / _SEARCH_ROWS, 1) ** (1 / 3)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    used = reaches[..., 0].mean(axis=1) >= _REGULAR_REACH * slower * errors
    used[problem.pivot] = False
    if not used.any():
        return None
    how = "Intervals hold every value that a test on the score does not reject, and may be endless"
    if len(used) > MOST_COEFFICIENTS:
        how = f"The search for bounds takes at most {MOST_COEFFICIENTS} coefficients"
    warn(
        f"The data only bound {quoted(np.array(estimate.names)[used], 12)}: in some category or "
        "range of the regressors, the chance of the outcome is not seen to cross one half. "
        f"{how}. Merge or drop such regressors, or use {instead}.",
        IdentificationWarning,
    )
    return Profiles(used, _LEVELS, reaches, widens=problem.first_stage is not None)
