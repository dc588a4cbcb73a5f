"""Whether the outcome bends more sharply than the fitted surface can follow."""

import numpy as np

from jaxsemi._errors import IdentificationWarning, warn
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._smoothing.surface import EDGE, squeezed

_DIRECTIONS, _BINS = 12, 32
_MOST_MISFIT = 65.0  # which chance passes about once in a thousand samples


def misfit(surface: SurfaceResponse, fitted: np.ndarray) -> float:
    """The largest chi-squared of the residuals' means in strips across the plane of the indices.

    Like the smoothing bias counted in standard errors, its root grows with the root of n.
    """
    sampling, mass = surface.sampling, surface.sampling.weights * surface.near
    weights, residuals = mass / mass.sum(), surface.y - fitted
    centered = surface.fitted - weights @ surface.fitted
    plane = centered @ np.linalg.inv(np.linalg.cholesky((centered.T * weights) @ centered)).T
    # Where an outcome is all but certain, its residuals hide its variance.
    noise = np.maximum(fitted * (1 - fitted), 0.02) if surface.binary else residuals**2
    weighted, squares, largest = mass * residuals, noise * mass * sampling.per_copy(mass), 0.0
    for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
        along = squeezed(plane @ [np.cos(angle), np.sin(angle)])
        strips = ((along / EDGE + 1) / 2 * _BINS).astype(int)
        sums, variances = np.bincount(strips, weighted), np.bincount(strips, squares)
        largest = max(largest, float(np.sum(sums**2 / np.maximum(variances, 1e-300))))
    return largest


def review_misfit(surface: SurfaceResponse, fitted: np.ndarray, outcome: str) -> None:
    if misfit(surface, fitted) > _MOST_MISFIT:
        warn(
            f"{outcome!r} bends more sharply along the index and the first-stage residual than "
            "the surface can follow where rows are sparse, so effects may be biased, and their "
            "intervals may not cover. See how far they move under half and twice the bandwidth=; "
            "a smaller one need not be safer.",
            IdentificationWarning,
        )
