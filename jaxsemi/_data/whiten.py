"""Coordinates in which units, column order and far-out rows make no difference."""

import numpy as np

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._errors import DataError, NoEstimateError, quoted
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import each_host, total
from jaxsemi.pure._whitening import Design, Whitening, closeness

_LARGEST = 1e150
_COLLINEAR = 1e-11  # smallest eigenvalue of the correlation matrix that is told from zero


def whiten(
    x: np.ndarray, sampling: Sampling, names: list[str], *, center: bool = True
) -> Whitening:
    """Whiten by a robust covariance, refusing constant and collinear columns."""
    rows, columns = sampling.nobs, x.shape[1]
    if rows < (needed := max(10, 3 * (columns + 1))):
        raise NoEstimateError(
            f"There are too few rows: {rows} for {columns} regressors, where at least {needed} "
            "are needed. Add data or remove regressors."
        )
    low, high = each_host(x.min(axis=0)).min(axis=0), each_host(x.max(axis=0)).max(axis=0)
    flat = high - low <= 1e-14 * np.abs(high) if center else (high == 0) & (low == 0)
    if flat.any():
        constant = [name for name, is_flat in zip(names, flat, strict=True) if is_flat]
        raise DataError(f"Column {quoted(constant)} is constant. Remove it from the formula.")

    if (huge := np.maximum(-low, high) > _LARGEST).any():
        raise DataError(
            f"Column {quoted(np.array(names)[huge])} has values beyond {_LARGEST:g}, whose squares "
            "overflow. Rescale it, or take its log."
        )

    near = closeness(x, sampling.counts)
    mass = sampling.weights * near
    mass /= total(mass.sum())
    mean = total(mass @ x) if center else np.zeros(columns)
    centered = x - mean
    covariance = total((centered.T * mass) @ centered)
    scale = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if columns and values[0] < _COLLINEAR:
        involved = [n for n, v in zip(names, vectors[:, 0], strict=True) if abs(v) > 1e-4]
        raise NoEstimateError(
            f"Columns {quoted(involved)} are collinear: one is a combination of the others and a "
            f"constant. Remove one, such as {involved[-1]!r}."
        )
    transform = (vectors / np.sqrt(values)) @ vectors.T / scale[:, None]
    return Whitening(mean, scale, transform, near, centered @ transform)


def whiten_with_intercept(x: np.ndarray, sampling: Sampling, names: list[str]) -> Design:
    if names[:1] != [INTERCEPT]:
        white = whiten(x, sampling, names, center=False)
        return Design(white.z, white.transform, white, names, False)
    white = whiten(x[:, 1:], sampling, names[1:])
    basis = np.eye(len(names))
    basis[0, 1:], basis[1:, 1:] = -white.center @ white.transform, white.transform
    return Design(np.column_stack([x[:, 0], white.z]), basis, white, names[1:], True)
