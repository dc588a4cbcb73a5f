"""The bids of a survey: their checks, their density, and whether they cover the thresholds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._smoothing.binned import Grid

_FEW_LEVELS = 20
_UNCOVERED = 0.05  # share of thresholds beyond the bids at which the mean counts as truncated


def count_levels(name: str, bids: np.ndarray) -> int:
    levels = len(pd.unique(bids))
    if levels == 1:
        raise DataError(
            f"Every row has the same bid in {name!r}, which shows one point of the distribution "
            "and no more. The survey needs at least two bid levels."
        )
    return levels


def are_continuous(levels: int) -> bool:
    return levels > _FEW_LEVELS


def review_trend(name: str, bids: np.ndarray, sample: Sample) -> bool:
    """Warn unless acceptance clearly falls with `bids`, which are net of any covariates."""
    y, weights = sample.y, sample.weights
    scores = (
        weights * (bids - np.average(bids, weights=weights)) * (y - np.average(y, weights=weights))
    )
    z = scores.sum() / np.sqrt(sample.sampling.squares(scores))
    if z > 0:
        warn(
            f"Acceptance rises with the bid {name!r}, so the answers do not describe a threshold "
            "and the estimates mean nothing. If yes means that the threshold is below the bid, "
            "as for failure at a dose, model the opposite answer.",
            IdentificationWarning,
        )
    elif z > -3:
        warn(
            f"Acceptance hardly falls with the bid {name!r} (z = {z:.1f}), so the scale of the "
            "threshold is poorly determined. A wider range of bids would help.",
            IdentificationWarning,
        )
    return bool(z < 0)


def shares_beyond(bids: np.ndarray, sample: Sample) -> tuple[float, float]:
    """The shares who refuse the lowest bids, and who accept the highest."""
    y, weights, rows = sample.y, sample.weights, sample.counts.written_out
    count = min(max(20, int(0.6 * np.sqrt(rows))), rows // 3)
    low, high = sample.counts.ranked(bids, np.array([count, rows - 1 - count]))
    lowest = bids < low if bids.min() < low else bids <= low
    highest = bids > high if bids.max() > high else bids >= high
    return 1 - np.average(y[lowest], weights=weights[lowest]), np.average(
        y[highest], weights=weights[highest]
    )


def describe_truncation(
    below: float, above: float, low: float, high: float, whose: str = ""
) -> str | None:
    """A sentence on where the mean is truncated, if the bids leave a tail unseen."""
    tails = []
    if above > _UNCOVERED:
        tails.append(f"above at {high:.6g} ({above:.0%} still accept the highest bids)")
    if below > _UNCOVERED:
        tails.append(f"below at {low:.6g} ({below:.0%} refuse the lowest bids)")
    if not tails:
        return None
    return (
        f"The bids do not cover the distribution, so the mean is truncated{whose} "
        f"{' and '.join(tails)}. Quantiles within the bids are unaffected."
    )


Density = Callable[[np.ndarray], np.ndarray]
"""From one bid per row to its density given that row's covariates."""


@dataclass(frozen=True)
class KnownDensity:
    design: Any
    covariates: pd.DataFrame
    log: bool

    def __call__(self, bids: np.ndarray) -> np.ndarray:
        money = np.exp(bids) if self.log else bids
        try:
            found = (
                self.design.pdf(money)
                if hasattr(self.design, "pdf")
                else self.design(money, self.covariates)
            )
            density = np.broadcast_to(np.asarray(found, float), money.shape)
        except Exception as error:
            raise DataError(
                "design= must be a frozen scipy.stats distribution, or a function of an array of "
                f"bids and a frame of the covariates that returns densities. It raised: {error!r}"
            ) from error
        return density * money if self.log else density


@dataclass(frozen=True)
class DensityAtBids:
    """Stands in for a user's `design`, which may not pickle, where only the bids are asked for."""

    values: np.ndarray

    def __call__(self, _bids: np.ndarray, _covariates: pd.DataFrame) -> np.ndarray:
        return self.values


@dataclass(frozen=True)
class EstimatedDensity:
    """A kernel density of the bid about its linear regression on the covariates."""

    center: np.ndarray
    nodes: np.ndarray
    values: np.ndarray

    @classmethod
    def fit(cls, sample: Sample) -> "EstimatedDensity":
        bids, residuals, counts = sample.x[:, 0], net_of_covariates(sample), sample.counts
        size, unexplained = sample.sampling.size, (counts.std(residuals) / counts.std(bids)) ** 2
        # A randomised bid keeps its own sharp edges, which a needless regression would blur.
        if size * (1 - unexplained) < 3 * sample.x.shape[1] + 4:
            residuals = bids
        grid = Grid.spanning(residuals.min(), residuals.max())
        mass = sample.weights @ grid.binning(residuals)
        bandwidth = counts.spread(residuals) * size**-0.25
        return cls(bids - residuals, grid.nodes, grid.density(bandwidth, mass))

    def __call__(self, bids: np.ndarray) -> np.ndarray:
        step = self.nodes[1] - self.nodes[0]
        inside = np.abs(bids - self.center - self.nodes.mean()) <= np.ptp(self.nodes) / 2 + step / 2
        return inside * np.interp(bids - self.center, self.nodes, self.values)


def net_of_covariates(sample: Sample) -> np.ndarray:
    centered = sample.x - sample.counts.mean(sample.x)
    gram = (centered.T * sample.counts.each) @ centered
    return centered[:, 0] - centered[:, 1:] @ np.linalg.solve(gram[1:, 1:], gram[1:, 0])


def bid_density(sample: Sample, bid: str, design: Any, log: bool) -> Density:
    if design is None:
        return EstimatedDensity.fit(sample)
    density = KnownDensity(design, sample.frame.drop(columns=bid), log)
    at_bids = density(sample.x[:, 0])
    impossible = ~(np.isfinite(at_bids) & (at_bids > 0))
    if impossible.any():
        raise DataError(
            f"design= gives no positive density to {impossible.sum():,} of the bids in {bid!r}, "
            f"such as {sample.frame[bid].iloc[impossible.argmax()]:g}. Describe the bids in their "
            "own units."
        )
    return density
