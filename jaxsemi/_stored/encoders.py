"""Encoders of results stored in format 1, which held formulaic's description of the model."""

from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.formula import Encoder, fit_encoder
from jaxsemi._data.parsing import Side
from jaxsemi._errors import DataError
from jaxsemi._inference.counts import Counts
from jaxsemi._settings import in_float64


@in_float64
def upgraded(encoder: Any, frame: pd.DataFrame, x: np.ndarray) -> tuple[Encoder, pd.DataFrame]:
    """The encoder fitted again, if that gives the stored columns, and its variables."""
    old = vars(encoder)
    scope = {**old["context"], **{k: import_module(name) for k, name in old["modules"].items()}}
    for name, value in scope.items():
        if isinstance(value, pd.Series) and value.index.sort_values().equals(
            pd.RangeIndex(len(frame))
        ):
            scope[name] = value.sort_index().set_axis(frame.index)  # as format 1 matched them
    names, rows = old["names"], frame[old["variables"]]
    intercept = len(old["spec"].column_names) == len(names)
    for as_stored in (False, True):
        with suppress(DataError):
            side = Side.of(old["spec"].formula, rows, scope)
            columns = rows.assign(**side.columns(rows))
            new, variables, found = fit_encoder(
                side, columns, Counts(len(rows)), intercept, as_stored
            )
            if new.names == names and np.allclose(found, x[:, : len(names)], 1e-9, 1e-12):
                return new, variables
    refusal = (
        "This stored result's formula no longer gives the columns that were fitted, so it cannot "
        "be applied to other rows. Restore any function that it calls, or fit again."
    )
    return Encoder([], {}, {}, names, refusal=refusal), frame
