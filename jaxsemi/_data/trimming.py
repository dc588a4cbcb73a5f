"""The rows that a user's `trim=` keeps."""

from numbers import Real
from typing import Any

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_numbers
from jaxsemi._errors import DataError
from jaxsemi._types import PerRow
from jaxsemi.pure._identification import DISCRETE_BELOW, distinct_values


def is_automatic(trim: PerRow) -> bool:
    return isinstance(trim, str) and trim == "auto"


def trim_by_row(trim: PerRow) -> Any:
    """`trim` if it names or holds one value per row, else None."""
    return None if trim is None or isinstance(trim, Real) or is_automatic(trim) else trim


def chosen_trimming(sample: Sample, x: np.ndarray, trim: PerRow) -> np.ndarray:
    """One for each row that the user's `trim` leaves in the outer sum, else zero."""
    kept = np.ones(len(sample.y))
    if trim_by_row(trim) is not None:
        kept = as_numbers(sample.extras["trim"])
        if not np.isin(kept, (0, 1)).all():
            raise DataError("trim= must be true for the rows to keep and false for the others.")
    elif isinstance(trim, Real) and trim:
        share = float(trim)
        if not 0 < share < 0.5:
            raise DataError(f"trim={trim!r} must be a share below 0.5, to cut from each tail.")
        x = x[:, distinct_values(x, sample.counts) >= DISCRETE_BELOW]
        low, high = np.quantile(sample.counts.some(x, 2**17), [share, 1 - share], axis=0)
        kept = ((x >= low) & (x <= high)).all(axis=1).astype(np.float64)
    if (left := sample.counts.count(kept)) < max(20, 3 * sample.x.shape[1]):
        raise DataError(f"Trimming leaves too few rows: {left}. Trim less.")
    return kept
