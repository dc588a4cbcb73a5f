"""Coordinates in which units, column order and far-out rows make no difference."""

from dataclasses import dataclass

import numpy as np

from jaxsemi._inference.counts import Counts

_FAR = 5.0  # robust deviations from the median at which a row starts to count less


@dataclass(frozen=True)
class Whitening:
    """z = (x - center) @ transform, so coefficients on x are transform @ those on z."""

    center: np.ndarray
    spread: np.ndarray
    transform: np.ndarray
    closeness: np.ndarray  # per row: 1, falling to 0 for rows far from the rest
    z: np.ndarray


def closeness(x: np.ndarray, counts: Counts) -> np.ndarray:
    """(5 / d)^4 for a row with a value d > 5 robust deviations from its column's median."""
    distance = np.zeros(len(x))
    some = counts.some(x)
    medians = np.median(some, axis=0)
    for column, median, deviations in zip(
        x.T, medians, np.sort(abs(some - medians).T), strict=True
    ):
        # Ties are set aside, or dummies and mostly-zero columns would have no spread.
        deviations = deviations[deviations > 1e-12 * abs(median)]
        if len(deviations):
            # A spline's column is nearly zero in most rows; the rest are not all far out.
            typical, large = np.interp([0.5, 0.9], np.linspace(0, 1, len(deviations)), deviations)
            limit = max(_FAR * typical / 0.6745, large)
            far = np.flatnonzero((column > median + limit) | (column < median - limit))
            distance[far] = np.maximum(distance[far], np.abs(column[far] - median) / limit)
    far = np.flatnonzero(distance)
    result = np.ones(len(x))
    result[far] = np.where(distance[far] < 32, distance[far] ** -4.0, 0.0)
    return result


def lenient(closeness: np.ndarray) -> np.ndarray:
    """The same weights from twice as far out. A binary outcome limits what a far row can do."""
    return np.minimum(2**4 * closeness, 1)


@dataclass(frozen=True)
class Design:
    """Whitened columns z, with the intercept among them, and coefficients = basis @ coords."""

    z: np.ndarray
    basis: np.ndarray
    white: Whitening
    slopes: list[str]
    constant: bool
