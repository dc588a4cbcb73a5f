"""The linear combinations of a table's rows that `hypothesis=` describes."""

from collections.abc import Mapping
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.scenarios import value_text
from jaxsemi._errors import DataError, require_choice, suggestion
from jaxsemi._limits import check_estimates

_PAIRS = {
    "pairwise": lambda rows: combinations(rows, 2),
    "reference": lambda rows: ((rows[0], row) for row in rows[1:]),
    "sequential": pairwise,
}
SELF_EXPLAINED = ("variable", "contrast", "difference", "combination", "outcome")


def row_names(keys: pd.DataFrame) -> list[str]:
    """As in "age = 30, region = west"."""
    return [
        ", ".join(
            value_text(value) if name in SELF_EXPLAINED else f"{name} = {value_text(value)}"
            for name, value in zip(keys.columns, row, strict=True)
        )
        for row in keys.itertuples(index=False)
    ]


def _split(hypothesis: str, keys: pd.DataFrame) -> tuple[str, list[str]]:
    kind, _, rest = (part.strip() for part in hypothesis.partition("|"))
    require_choice("hypothesis", kind, _PAIRS)
    within = [name.strip() for name in rest.split(",") if name.strip()]
    for name in within:
        if name not in keys:
            hint = suggestion(name, list(keys.columns))
            raise DataError(f"hypothesis= names {name!r}, which does not label the rows. {hint}")
    return kind, list(dict.fromkeys(within))


def _differences(hypothesis: str, keys: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each is a later row less an earlier one."""
    kind, within = _split(hypothesis, keys)
    blocks = keys.groupby(within, sort=False).ngroup().to_numpy() if within else np.zeros(len(keys))
    members = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
    if kind == "pairwise":
        check_estimates(sum(len(m) * (len(m) - 1) // 2 for m in members), "hypothesis='pairwise'")
    if not (pairs := [pair for rows in members for pair in _PAIRS[kind](rows)]):
        raise DataError(
            f"hypothesis={hypothesis!r} needs at least two rows to compare. Give by= or at=."
        )
    earlier, later = np.array(pairs).T
    matrix = np.zeros((len(pairs), len(keys)))
    matrix[range(len(pairs)), later], matrix[range(len(pairs)), earlier] = 1, -1
    rest = keys.drop(columns=within)
    varying = [name for name in rest if rest[name].nunique() > 1] or list(rest.columns)
    names = row_names(keys[varying])
    labels = keys.drop(columns=varying).iloc[later].reset_index(drop=True)
    texts = [f"({names[b]}) - ({names[a]})" for a, b in pairs]
    labels.insert(labels.shape[1], "difference", texts, allow_duplicates=True)
    return matrix, labels


def _matrix(hypothesis: Any, count: int) -> tuple[np.ndarray, pd.DataFrame]:
    names = list(hypothesis.index) if isinstance(hypothesis, pd.DataFrame) else None
    if isinstance(hypothesis, Mapping):
        names, hypothesis = list(hypothesis), list(hypothesis.values())
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, float))
    except (TypeError, ValueError):
        matrix = np.full((1, count), np.nan)
    if not np.isfinite(matrix).all():
        raise DataError(
            "hypothesis= must be 'pairwise', 'reference', 'sequential' or a matrix of finite "
            "numbers, as in [[-1, 1]]."
        )
    if matrix.shape[1:] != (count,) or not len(matrix):
        raise DataError(
            f"hypothesis= has shape {matrix.shape}. It needs a row for each combination, with a "
            f"weight for each of the {count:,} estimates that the call gives without it."
        )
    if not matrix.any(axis=1).all():
        raise DataError("hypothesis= has a row of zeros, which estimates nothing. Remove it.")
    check_estimates(len(matrix), "hypothesis=")
    labels = names or [f"combination {row + 1}" for row in range(len(matrix))]
    return matrix, pd.DataFrame({"combination": labels})


def linear_combinations(hypothesis: Any, keys: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Their weights on the rows that `keys` label, and their own labels."""
    if isinstance(hypothesis, str):
        return _differences(hypothesis, keys)
    return _matrix(hypothesis, len(keys))
