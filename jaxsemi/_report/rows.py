"""Computing something for each row of a user's table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxsemi._data.formula import Encoder
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._errors import DataError
from jaxsemi._types import Data

Compute = Callable[[np.ndarray], pd.DataFrame]
"""From encoded rows to one row of results each."""


def encoded_rows(encoder: Encoder, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The complete rows, and which they are."""
    frame, complete = encoder.complete_rows(table)
    if not complete.any():
        raise DataError("The new data have no complete row. Give a value for every variable.")
    return encoder.encode(frame), complete


def in_place(found: pd.DataFrame, complete: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The results of the complete rows, with NaN for the others."""
    return found.set_axis(np.flatnonzero(complete)).reindex(range(len(index))).set_axis(index)


def for_new_rows(encoder: Encoder, data: Data, compute: Compute) -> pd.DataFrame:
    """Results indexed like `data`."""
    table = as_frame(data)
    x, complete = encoded_rows(encoder, table)
    return in_place(compute(x), complete, table.index)


def for_rows(sample: Sample, data: Data, compute: Compute) -> pd.DataFrame:
    """`for_new_rows`, or the same for the fitted rows if `data` is None."""
    if data is not None:
        return for_new_rows(sample.encoder, data, compute)
    return compute(sample.x[sample.listed]).set_axis(sample.frame.index[sample.listed])
