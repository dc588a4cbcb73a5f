"""Coordinates in which units, column order and far-out rows make no difference."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from jaxsemi._arrays import Values, constant, is_traced, namespace, rounding, select, sort
from jaxsemi._compile import over_rows
from jaxsemi._inference.algebra import inverse_root
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import total

_FAR = 5.0  # robust deviations from the median at which a row starts to count less
_OUT_OF_REACH = 32.0  # times as far, where it stops counting
_COLLINEAR = 1e-11  # smallest eigenvalue of the correlation matrix that is told from zero


@dataclass(frozen=True)
class Whitening:
    """z = (x - center) @ transform, so coefficients on x are transform @ those on z."""

    center: np.ndarray
    spread: np.ndarray
    transform: np.ndarray
    closeness: np.ndarray  # per row: 1, falling to 0 for rows far from the rest
    z: np.ndarray


def least_rows(columns: int) -> int:
    return max(10, 3 * (columns + 1))


def quantiles_among(values: Values, kept: Values, shares: list[float]) -> Values:
    """(shares, columns), among each column's `kept` values; zero if it has none."""
    xp, kept = namespace(values, kept), kept & np.ones(values.shape, bool)
    ordered = sort(xp.where(kept, values, np.inf).T).T
    ordered = xp.where(xp.isfinite(ordered), ordered, 0)
    places = np.array(shares)[:, None] * xp.maximum(kept.sum(axis=0) - 1, 0)
    below, above = (
        xp.take_along_axis(ordered, end(places).astype(int), 0) for end in (xp.floor, xp.ceil)
    )
    return below + (above - below) * (places % 1)


def closeness(x: Values, counts: Counts, present: Values = None) -> Values:
    """(5 / d)^4 for a row with a value d > 5 robust deviations from its column's median."""
    xp, some = namespace(x), counts.some(x)
    kept = np.True_ if present is None else counts.some(present)[:, None]
    (medians,) = quantiles_among(some, kept, [0.5])
    deviations = abs(some - medians)
    # Ties are set aside, or dummies and mostly-zero columns would have no spread.
    kept = kept & (deviations > 1e-12 * abs(medians))
    typical, large = quantiles_among(deviations, kept, [0.5, 0.9])
    # A spline's column is nearly zero in most rows; the rest are not all far out.
    limits = xp.maximum(_FAR * typical / 0.6745, large)
    per_limit = (limits > 0) / xp.where(limits > 0, limits, 1)
    return _closeness_of_rows(x, medians, per_limit)


@over_rows
def _closeness_of_rows(x: Values, medians: Values, per_limit: Values) -> Values:
    xp = namespace(x, medians)
    distances = (abs(x[:, j] - medians[j]) * per_limit[j] for j in range(x.shape[1]))
    distance = xp.minimum(reduce(xp.maximum, distances, xp.ones(len(x))), _OUT_OF_REACH)
    return (distance < _OUT_OF_REACH) / (distance**2) ** 2


def lenient(closeness: Values) -> Values:
    """The same weights from twice as far out. A binary outcome limits what a far row can do."""
    return namespace(closeness).minimum(2**4 * closeness, 1)


def correlation(centered: Values, mass: Values) -> tuple[Values, Values]:
    """The matrix, and each column's spread."""
    xp, covariance = namespace(centered), total((centered.T * mass) @ centered) / total(mass.sum())
    spread = xp.sqrt(xp.maximum(covariance.diagonal(), np.finfo(covariance.dtype).tiny))
    return covariance / xp.outer(spread, spread), spread


def whitened(x: Values, sampling: Sampling, center: bool = True) -> Whitening:
    """By a covariance in which far rows count less. It is NaN if the columns are collinear."""
    near = closeness(x, sampling.counts, sampling.weights > 0 if is_traced(x) else None)
    mean, spread, transform, z = _whitened(x, sampling.weights, near, center)
    return Whitening(mean, spread, transform, near, z)


@over_rows
def _whitened(x: Values, weights: Values, near: Values, center: bool) -> tuple[Values, ...]:
    xp, mass = namespace(x), weights * near
    mean = total(mass @ x) / total(mass.sum()) if center else np.zeros(x.shape[1])
    centered = x - mean
    matrix, spread = correlation(centered, mass)
    apart = (xp.linalg.eigvalsh(constant(matrix)) >= max(_COLLINEAR, 20 * rounding(matrix))).all()
    root = inverse_root(select(apart, matrix, np.eye(len(matrix))))
    transform = root / spread[:, None] * select(apart, 1.0, np.nan)
    return mean, spread, transform, centered @ transform


@over_rows
def _after_ones(z: Values) -> Values:
    return namespace(z).column_stack([namespace(z).ones(len(z), z.dtype), z])


@dataclass(frozen=True)
class Design:
    """Whitened columns z, with the intercept among them, and coefficients = basis @ coords."""

    z: np.ndarray
    basis: np.ndarray
    white: Whitening
    slopes: list[str]
    constant: bool

    @classmethod
    def of(cls, white: Whitening, slopes: list[str], constant: bool = True) -> "Design":
        if not constant:
            return cls(white.z, white.transform, white, slopes, False)
        xp, zeros = namespace(white.z), np.zeros(len(white.center))
        to_slopes = xp.vstack([-white.center @ white.transform, white.transform])
        basis = xp.column_stack([np.append(1.0, zeros), to_slopes])
        return cls(_after_ones(white.z), basis, white, slopes, True)
