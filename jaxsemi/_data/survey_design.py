"""Clusters and strata, counted on the whole sample, as a `Sampling` of the fitted rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, DataWarning, quoted, require_choice, require_flag, warn
from jaxsemi._inference.sampling import LONELY_PSU, Sampling
from jaxsemi._runtime import total

_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class SurveyDesign:
    """What the fitted rows do not show of how the sample was drawn.

    The fitted rows may be a domain: how many of them a stratum yields is then a matter of chance,
    which only the rows that were left out reveal (Cochran, 1977, section 5A.14).
    """

    nest: bool = False
    lonely_psu: str = "fail"
    left_out: pd.DataFrame | None = None  # their "copies", and any "cluster", "strata" and "group"

    def __post_init__(self) -> None:
        require_flag("nest", self.nest)
        require_choice("lonely_psu", self.lonely_psu, LONELY_PSU)

    def placed(self, options: list[str]) -> pd.DataFrame | None:
        """The left-out rows that were sampled, and whose groups are known."""
        rows = self.left_out
        if rows is None or not set(options) <= set(rows):
            return None
        return rows[(rows["copies"].to_numpy() > 0) & rows[options].notna().all(axis=1).to_numpy()]


def _codes(column: pd.Series, left_out: pd.Series | None) -> tuple[np.ndarray, pd.Index]:
    """Of the fitted rows and then the others, and the groups' labels. Fitted groups come first."""
    if column.isna().any():
        raise DataError(f"The groups {column.name!r} have missing values. Fill them in.")
    both = column if left_out is None or left_out.empty else pd.concat([column, left_out])
    return pd.factorize(both)


def _nested(name: object, clusters: np.ndarray, strata: np.ndarray, nest: bool) -> np.ndarray:
    """A cluster for each label in each stratum, if the labels are meant to start afresh."""
    nested, labels = pd.factorize(strata * (clusters.max() + 1) + clusters)[0], clusters.max() + 1
    if nest or nested.max() < labels:
        return nested
    found = f"Some clusters of {name!r} have rows in several strata"
    remedy = (
        "If each stratum numbers its own clusters afresh, pass nest=True. If they are really the "
        "same clusters, omit strata=."
    )
    if labels > strata.max():
        raise DataError(f"{found}, and splitting them would make the errors too small. {remedy}")
    # Fewer labels than strata is the layout of public surveys, with two clusters in each.
    warn(f"{found}, and count as a separate cluster in each. {remedy}", DataWarning)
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


def _review_lonely(sampling: Sampling, name: object, labels: pd.Index) -> None:
    assert sampling.units is not None
    assert sampling.strata is not None
    fitted, unit = np.unique(sampling.strata), "row" if sampling.clusters is None else "cluster"
    lonely = fitted[sampling.units[fitted] == 1]
    if len(lonely) == len(fitted):
        raise DataError(f"No stratum of {name!r} has two {unit}s to compare. Omit strata=.")
    if len(lonely) and sampling.lonely_psu == "fail":
        raise DataError(
            f"In {name!r}, {quoted(labels[lonely])} has only one {unit}, which shows no variance. "
            "Merge it with a similar stratum, or pass lonely_psu='certainty' if it was sure to be "
            "sampled, and otherwise lonely_psu='adjust' or lonely_psu='average'."
        )


def grouped(
    sampling: Sampling, columns: Mapping[str, pd.Series], design: SurveyDesign, *rows: np.ndarray
) -> Sampling:
    """`sampling` with any clusters and strata among `columns`. A smoother's `rows` are x and y."""
    options = [option for option in ("cluster", "strata") if option in columns]
    if not options:
        return sampling
    others, count = design.placed(options), sampling.counts.rows
    coded = {k: _codes(columns[k], None if others is None else others[k]) for k in options}
    clusters, strata = (coded[k][0] if k in coded else None for k in ("cluster", "strata"))
    if clusters is not None and strata is not None:
        clusters = _nested(columns["cluster"].name, clusters, strata, design.nest)
    repetition = 1.0
    if clusters is not None and rows:
        repetition = _repetition(sampling, clusters[:count], *rows)
    copies = np.zeros(0) if others is None else others["copies"].to_numpy()
    sampling = sampling.grouped(clusters, strata, repetition, copies, design.lonely_psu)
    if strata is not None:
        _review_lonely(sampling, columns["strata"].name, coded["strata"][1])
    if clusters is not None and sampling.fitted_units < 2:
        name = columns["cluster"].name
        raise DataError(f"{name!r} has one cluster; clustered errors need many. Omit it.")
    return sampling


def warn_of_few_clusters(sampling: Sampling, cluster: pd.Series | None) -> None:
    if cluster is not None and (count := sampling.fitted_units) < _FEW_CLUSTERS:
        among = " among the fitted rows" * (count < sampling.unit_count)
        warn(
            f"{cluster.name!r} has only {count} clusters{among}. Intervals allow for that by the t "
            f"distribution, but may still be too short; they can be relied on from about "
            f"{_FEW_CLUSTERS} clusters.",
            DataWarning,
        )
