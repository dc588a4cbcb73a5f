"""From the options that describe rows, such as weights and clusters, to a `Sampling`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.table import as_numbers
from jaxsemi._errors import DataError, DataWarning, quoted, require_choice, warn
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import total
from jaxsemi._types import PerRow

_FEW_CLUSTERS = 30
_MOST_COUNTED = 10**9  # NumPy subsamples no more


@dataclass(frozen=True)
class RowOptions:
    """Each but `missing` is a column's name, or one value for each row."""

    weights: PerRow = None
    frequencies: PerRow = None
    trials: PerRow = None
    cluster: PerRow = None
    strata: PerRow = None
    missing: str = "drop"


def usable_rows(columns: Mapping[str, pd.Series], rows: int, missing: str) -> np.ndarray:
    """Which rows are complete. The rest are counted in a warning, or refused."""
    require_choice("missing", missing, ("drop", "raise"))
    if not rows:
        raise DataError("The data have no rows. Check the filter or the file that produced them.")
    gaps = {name: gap for name, c in columns.items() if (gap := c.isna().to_numpy()).any()}
    if not gaps:
        return np.ones(rows, bool)
    incomplete = np.any(list(gaps.values()), axis=0)
    where = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
    found = f"{incomplete.sum():,} of {rows:,} rows have missing values, in {where}"
    if incomplete.all():
        raise DataError(f"No row is complete: {found}. Remove those columns from the model.")
    if missing == "raise":
        raise DataError(f"{found}. Fill them in, or pass missing='drop' to leave them out.")
    warn(f"{found}; they were dropped.", DataWarning)
    return ~incomplete


def has_weight(column: pd.Series) -> np.ndarray:
    weights = as_numbers(column)
    if (weights < 0).any():
        raise DataError(
            f"The weights {column.name!r} are negative in {(weights < 0).sum():,} rows. "
            "Weights must be zero or positive."
        )
    if not weights.any():
        raise DataError(f"The weights {column.name!r} are all zero. Give some rows weight.")
    if not weights.all():
        warn(f"{(weights == 0).sum():,} rows have weight zero and were left out.", DataWarning)
    return weights > 0


def whole_counts(column: pd.Series, remedy: str, most: Any = np.inf) -> np.ndarray:
    counts = as_numbers(column)
    if (wrong := (counts < 0) | (counts > most) | (abs(counts - counts.round()) > 1e-9)).any():
        raise DataError(
            f"Column {column.name!r} must hold counts, but {wrong.sum():,} of its values cannot "
            f"be, such as {counts[wrong][0]:g} in row {column.index[wrong.argmax()]}. {remedy}"
        )
    return counts.round()


def require_countable(counts: np.ndarray) -> None:
    if not 0 < counts.sum() < _MOST_COUNTED:
        raise DataError(
            f"The counts add up to {counts.sum():,.0f}, and must be from 1 to under "
            f"{_MOST_COUNTED:,}. If they scale a sample up to a population, use weights=."
        )


def _codes(column: pd.Series | None) -> np.ndarray | None:
    if column is not None and column.isna().any():
        raise DataError(f"The groups {column.name!r} have missing values. Fill them in.")
    return None if column is None else pd.factorize(column)[0]


def _within_strata(cluster: pd.Series, codes: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Surveys often number the clusters of every stratum 1, 2 and so on."""
    nested = pd.factorize(strata * (codes.max() + 1) + codes)[0]
    widest = pd.Series(strata).groupby(codes).nunique().max()
    if 1 < widest < strata.max() + 1:
        warn(
            f"Some clusters of {cluster.name!r} lie in several strata, and count as a separate "
            "cluster in each. If they are really the same, omit strata=.",
            DataWarning,
        )
    return nested


def _repetition(sampling: Sampling, clusters: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """By how much clusters raise the variance of a local mean of y: m for m copies of each row.

    The means are in bins of the least-squares index, about as wide as a usual kernel.
    """
    mass = sampling.weights / total(sampling.weights.sum())
    x, y = x - total(mass @ x), y - total(mass @ y)
    x = x / np.maximum(np.sqrt(total(mass @ x**2)), 1e-300)
    index = x @ np.linalg.lstsq(total((x.T * mass) @ x), total((mass * y) @ x), rcond=1e-12)[0]
    index = index / max(np.sqrt(total(mass @ index**2)), 1e-300)
    bins = np.clip(np.round(index / 1.2) + 3, 0, 6).astype(int)
    sums, sizes = (total(np.bincount(bins, a, 7)) for a in (mass * y, mass))
    noise = mass * (y - sums[bins] / sizes[bins])
    together = total(np.sum(np.bincount(clusters * 7 + bins, noise) ** 2))
    apart = total(np.sum(noise**2 / sampling.counts.each))
    return float(together / apart) if together > apart * (1 + 1e-9) else 1.0


def grouped(sampling: Sampling, columns: Mapping[str, pd.Series], *rows: np.ndarray) -> Sampling:
    """`sampling` with any clusters and strata among `columns`. A smoother's `rows` are x and y."""
    cluster, stratum = columns.get("cluster"), columns.get("strata")
    clusters, strata = _codes(cluster), _codes(stratum)
    if clusters is None and strata is None:
        return sampling
    if clusters is not None and strata is not None:
        clusters = _within_strata(cluster, clusters, strata)
    repetition = 1.0 if clusters is None or not rows else _repetition(sampling, clusters, *rows)
    sampling = sampling.grouped(clusters, strata, repetition)
    if stratum is not None and (lonely := np.asarray(sampling.units) == 1).any():
        raise DataError(
            f"In {stratum.name!r}, {quoted(stratum.unique()[lonely])} has only one "
            f"{'row' if cluster is None else 'cluster'}, which shows no variance. Merge it with a "
            "similar stratum."
        )
    if cluster is not None and sampling.unit_count < 2:
        raise DataError(f"{cluster.name!r} has one cluster; clustered errors need many. Omit it.")
    return sampling


def warn_of_few_clusters(sampling: Sampling, cluster: pd.Series | None) -> None:
    if cluster is not None and (count := sampling.unit_count) < _FEW_CLUSTERS:
        warn(
            f"{cluster.name!r} has only {count} clusters. Intervals allow for that by the t "
            f"distribution, but may still be too short; they can be relied on from about "
            f"{_FEW_CLUSTERS} clusters.",
            DataWarning,
        )
