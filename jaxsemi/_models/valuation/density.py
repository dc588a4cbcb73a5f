"""The bids' density given the covariates, known or estimated, and a central bid for each row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._inference.algebra import Matrix
from jaxsemi._inference.estimate import Influence
from jaxsemi._models.valuation.bid_trend import BidTrend, Polynomial, location_and_spread, net_bids
from jaxsemi._smoothing.binned import Grid

_SHAPE_HURDLE = 12.0  # on top of the BIC's, as three quartiles are tried and a warning follows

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
    centers: np.ndarray | None = None

    def __call__(self, _bids: np.ndarray, _covariates: pd.DataFrame) -> np.ndarray:
        return self.values


@dataclass(frozen=True)
class EstimatedDensity:
    """A kernel density of the net bid, moved and stretched for each row."""

    center: np.ndarray
    nodes: np.ndarray
    values: np.ndarray
    spread: Any = 1.0
    source: "DensityFit | None" = None

    def __call__(self, bids: np.ndarray) -> np.ndarray:
        net, step = (bids - self.center) / self.spread, self.nodes[1] - self.nodes[0]
        inside = np.abs(net - self.nodes.mean()) <= np.ptp(self.nodes) / 2 + step / 2
        return inside * np.interp(net, self.nodes, self.values) / self.spread


@dataclass(frozen=True)
class DensityFit:
    """What an estimated density was made from, so that its noise can be counted."""

    x: np.ndarray
    weights: np.ndarray
    trend: BidTrend | None
    bandwidth: float

    def _binned(self) -> tuple[np.ndarray, Grid, sparse.csr_array]:
        net = net_bids(self.trend, self.x)
        grid = Grid.spanning(net.min(), net.max())
        return net, grid, grid.binning(net)

    def density(self) -> EstimatedDensity:
        (_, grid, binning), (center, spread) = (
            self._binned(),
            location_and_spread(self.trend, self.x[:, 1:]),
        )
        values = grid.density(self.bandwidth, self.weights @ binning)
        return EstimatedDensity(center, grid.nodes, values, spread, self)

    def under(self, weights: np.ndarray) -> EstimatedDensity:
        trend = self.trend and self.trend.under(self.x, weights)
        return replace(self, weights=weights, trend=trend).density()

    def noise(self, terms: Matrix) -> Influence:
        """What the density's error adds to the column sums of `terms`, which it divides."""
        net, grid, binning = self._binned()
        mass, totals = self.weights @ binning, np.ravel(terms.sum(axis=0))
        values = grid.density(self.bandwidth, mass)
        own = binning @ values
        near = grid.kernel(max(self.bandwidth, grid.step))
        near /= (near @ grid.widths)[:, None]
        # A row raises the density at its neighbours' bids, and so shrinks their terms.
        shape = (totals - near.T @ (binning / own[:, None]).T @ terms).T / mass.sum()
        rows = binning * self.weights[:, None]
        if self.trend is None:
            return Influence(sparse.csr_array(rows), shape)
        slope, shares = binning @ np.gradient(values, grid.step) / own, self.weights / mass.sum()
        moves = self.trend.location_terms(self.x[:, 1:]) / self.trend.spread(self.x[:, 1:])[:, None]
        sizes = self.trend.spread_terms(self.x[:, 1:])
        moves, sizes = moves - shares @ moves, sizes - shares @ sizes
        by_trend = np.hstack([slope[:, None] * moves, (1 + net * slope)[:, None] * sizes])
        on_trend = sparse.csr_array(self.trend.influence(self.x, self.weights))
        return Influence(
            sparse.hstack([rows, on_trend], format="csr"), np.hstack([shape, terms.T @ by_trend])
        )


def fit_behind(density: Density | None) -> DensityFit | None:
    return density.source if isinstance(density, EstimatedDensity) else None


def _estimated(sample: Sample, bid: str, trend: BidTrend | None) -> EstimatedDensity:
    net = net_bids(trend, sample.x)
    for quartile in sample.counts.quantile(net, [0.25, 0.5, 0.75]):
        if Polynomial.explaining(1.0 * (net < quartile), sample, _SHAPE_HURDLE).products:
            warn(
                f"The bids in {bid!r} change with the covariates by more than a smooth move of "
                "their location and spread, so their estimated density may be wrong. Give design=, "
                "or use the default method, which needs no density.",
                IdentificationWarning,
            )
    bandwidth = sample.counts.spread(net) * sample.sampling.size**-0.25
    return DensityFit(sample.x, sample.weights, trend, bandwidth).density()


def known_density(sample: Sample, bid: str, design: Any, log: bool) -> KnownDensity:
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


def _central_bids(sample: Sample, trend: BidTrend | None, asked: float | None) -> np.ndarray:
    """For each row the bid that was `asked` for if such rows get it, and else a typical one."""
    if trend is None:
        middle = sample.counts.quantile(sample.x[:, 0], 0.5) if asked is None else asked
        return np.full(len(sample.y), middle)
    location, net = trend.location(sample.x[:, 1:]), net_bids(trend, sample.x)
    if asked is None:
        return location
    place = (asked - location) / trend.spread(sample.x[:, 1:])
    return np.where((net.min() < place) & (place < net.max()), asked, location)


def _within_design(centers: np.ndarray, density: KnownDensity, bids: np.ndarray) -> np.ndarray:
    """A centre that the design rules out moves to that row's mean bid under the design."""
    outside = ~(density(centers) > 0)
    if not outside.any():
        return centers
    mass, moment = np.zeros((2, len(bids)))
    for node in Grid.spanning(bids.min(), bids.max()).nodes:
        there = np.nan_to_num(density(np.full(len(bids), node)))
        mass, moment = mass + there, moment + node * there
    return np.where(outside & (mass > 0), moment / np.maximum(mass, 1e-300), centers)


class Weighting(NamedTuple):
    """What turns an answer into kappa + (yes - 1{bid < kappa}) / density."""

    density: Density
    centers: np.ndarray  # kappa, which must lie among the bids that each row might have had

    @classmethod
    def of(
        cls, sample: Sample, bid: str, design: Any, log: bool, center: float | None
    ) -> "Weighting":
        trend = None if hasattr(design, "pdf") else BidTrend.found_in(sample)
        centers = _central_bids(sample, trend, center)
        if design is None:
            return cls(_estimated(sample, bid, trend), centers)
        density = known_density(sample, bid, design, log)
        if isinstance(design, DensityAtBids):
            return cls(density, centers if design.centers is None else design.centers)
        if hasattr(design, "pdf"):
            return cls(density, centers)
        return cls(density, _within_design(centers, density, sample.x[:, 0]))

    def excess(self, sample: Sample) -> np.ndarray:
        """Given x, its mean is that of the threshold less kappa."""
        bids = sample.x[:, 0]
        return (sample.y - (bids < self.centers)) / self.density(bids)
