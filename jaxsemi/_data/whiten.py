"""Whitening a sample, with errors that name the columns at fault."""

import numpy as np

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._errors import DataError, NoEstimateError, quoted
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import each_host
from jaxsemi.pure._whitening import Design, Whitening, correlation, least_rows, whitened

_LARGEST = 1e150


def whiten(
    x: np.ndarray, sampling: Sampling, names: list[str], *, center: bool = True
) -> Whitening:
    """Whiten by a robust covariance, refusing constant and collinear columns."""
    rows, columns = sampling.nobs, x.shape[1]
    if rows < (needed := least_rows(columns)):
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

    white = whitened(x, sampling, center)
    if np.isnan(white.transform).any():
        matrix = correlation(x - white.center, sampling.weights * white.closeness)[0]
        shares = np.linalg.eigh(matrix)[1][:, 0]
        involved = [name for name, share in zip(names, shares, strict=True) if abs(share) > 1e-4]
        raise NoEstimateError(
            f"Columns {quoted(involved)} are collinear: one is a combination of the others and a "
            f"constant. Remove one, such as {involved[-1]!r}."
        )
    return white


def whiten_with_intercept(x: np.ndarray, sampling: Sampling, names: list[str]) -> Design:
    first = int(names[:1] == [INTERCEPT])
    white = whiten(x[:, first:], sampling, names[first:], center=bool(first))
    return Design.of(white, names[first:], bool(first))
