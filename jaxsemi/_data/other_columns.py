"""The user's table, kept beside a fit so that `by=` may name a column that the model lacks."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.table import column_names, frame_of, get_column
from jaxsemi._errors import DataError

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_MOST_COPIED = 2**24  # cells, where a copy is not free
MOST_STORED_LEVELS = 100


@dataclass(frozen=True)
class OtherColumns:
    table: pd.DataFrame
    kept: np.ndarray | None  # its fitted rows; None once it has been stored, with only those

    @classmethod
    def of(cls, table: pd.DataFrame, kept: np.ndarray) -> "OtherColumns | None":
        """As they are now, whatever the user does to the table later."""
        if _COPIES_ON_WRITE or table.size <= _MOST_COPIED:
            return cls(table.copy(deep=not _COPIES_ON_WRITE), kept)
        return None

    @cached_property
    def _groupings(self) -> pd.DataFrame:
        """Columns of few values. Names, ids and amounts stay out of a file that may be shared."""
        rows, columns = slice(None) if self.kept is None else self.kept, {}
        for name in sorted(name for name in column_names(self.table) if isinstance(name, str)):
            with suppress(DataError, TypeError, NotImplementedError):  # named twice, or of lists
                column = get_column(self.table, name)[rows]
                most = min(MOST_STORED_LEVELS, len(column) // 2)
                # The first rows rule out most columns quickly.
                few = column.iloc[: 10 * most].nunique() <= most and column.nunique() <= most
                if few and all(map(pd.api.types.is_scalar, column.unique())):
                    columns[name] = column.astype("category")
        return frame_of(columns, pd.RangeIndex(len(self.table.index[rows])))

    def __getstate__(self) -> dict[str, Any]:
        return {"table": self._groupings, "kept": None}
