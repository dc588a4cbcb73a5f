"""Names for the kinds of value that pass between users, the host and compiled programs."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike


class PolarsFrame(Protocol):
    def get_columns(self) -> Any: ...


Data: TypeAlias = pd.DataFrame | PolarsFrame | Mapping[str, Any]
# A column's name, or one value for each row.
PerRow: TypeAlias = str | pd.Series | ArrayLike | None
Start: TypeAlias = Sequence[float] | Mapping[str, float] | np.ndarray | pd.Series | None
Device: TypeAlias = str | jax.Device | Mesh | None

# A JAX array inside a program, and a NumPy array before it is placed or once it is fetched.
Numbers: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Numbers | np.number | float

STORED_CODES = "jaxsemi codes"
"""In a table's `attrs`: for each column of value labels, the number that its file has for each."""
