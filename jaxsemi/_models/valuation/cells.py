"""Turnbull's estimate within cells of the covariates, for bids that may depend on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsemi._data.sample import Sample
from jaxsemi._errors import IdentificationWarning, warn
from jaxsemi._inference.algebra import distinct, membership
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.parts import joined
from jaxsemi._inference.resampling import Resampler
from jaxsemi._models.valuation.bid_trend import BidTrend
from jaxsemi._models.valuation.bids import are_continuous
from jaxsemi._models.valuation.limits import without_zeros
from jaxsemi._models.valuation.step_law import CellAverage, CellLaw, StepLaw, floor_below, lines_to
from jaxsemi._models.valuation.steps import MOST_REPORTED, Steps

_MOST_CELLS = 30
_FEWEST_AT_A_BID = 5


def _codes(columns: np.ndarray) -> np.ndarray:
    """For each row, which of the distinct rows it is."""
    codes = np.zeros(len(columns), int)
    for column in columns.T:
        codes = pd.factorize(codes * len(codes) + distinct(column)[1], sort=True)[0]
    return codes


def _worth_averaging(asked: Sample) -> bool:
    """If every cell has every bid it costs nothing. Otherwise it takes a sign of dependence."""
    levels, level = np.unique(asked.x[:, 0], return_inverse=True)
    if are_continuous(len(levels)):
        return False
    cells = membership(_codes(asked.x[:, 1:]), asked.weights / asked.weights.sum())
    table = (cells.T @ membership(level)).toarray() * asked.sampling.effective_size(asked.weights)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    statistic, df = np.sum((table - expected) ** 2 / expected), np.prod(np.subtract(table.shape, 1))
    return bool(table.min() > _FEWEST_AT_A_BID - 1e-6 or chdtrc(df, statistic) < 0.01)


def find_cells(sample: Sample, bid: str) -> np.ndarray | None:
    """Each row's cell; None if the bids look randomised and cells would be thin."""
    cells, asked = _codes(sample.x[:, 1:]), without_zeros(sample)
    if not cells.any():
        return None
    if cells.max() < _MOST_CELLS and _worth_averaging(asked):
        return cells
    if (trend := BidTrend.found_in(asked)) is None:
        return None
    if cells.max() < _MOST_CELLS:
        return cells
    moves = np.column_stack([trend.location(sample.x[:, 1:]), trend.spread(sample.x[:, 1:])])
    if (cells := _codes(moves)).max() < _MOST_CELLS:
        return cells
    moves = moves[:, np.ptp(moves, axis=0) > 0]
    count = int(np.clip(sample.sampling.size ** (1 / 3), 4, _MOST_CELLS) ** (1 / moves.shape[1]))
    edges = np.arange(1, count) / count
    cells = _codes(
        np.array([np.searchsorted(sample.counts.quantile(m, edges), m) for m in moves.T]).T
    )
    warn(
        f"The bids in {bid!r} depend on covariates that have too many values for cells, so the "
        f"bounds are averaged over {cells.max() + 1} groups with similar bids. Some bias may "
        "remain; prefer the default method.",
        IdentificationWarning,
    )
    return cells


@dataclass(frozen=True)
class CellSizes(Refits):
    cells: np.ndarray
    weights: np.ndarray

    def estimate(self) -> Estimate:
        shares = self.weights / self.weights.sum()
        sizes = np.bincount(self.cells, shares)
        influence = Influence(membership(self.cells, shares), np.eye(len(sizes)) - sizes[:, None])
        return Estimate([], sizes, influence, self)

    def resampler(self) -> Resampler:
        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            totals = multipliers @ membership(self.cells, self.weights)
            return totals / totals.sum(axis=1, keepdims=True), np.ones(len(totals), bool)

        return Resampler(refit, len(self.cells))


def averaged_steps(
    sample: Sample, cells: np.ndarray, steps_of: Callable[[Sample], Steps]
) -> tuple[CellLaw, Steps]:
    masks = [cells == cell for cell in range(cells.max() + 1)]
    each = [steps_of(sample.subset(mask)) for mask in masks]
    sizes = CellSizes(cells, sample.weights).estimate()
    bids = np.unique(np.concatenate([steps.bids for steps in each]))
    bids = bids[np.linspace(0, len(bids) - 1, min(len(bids), MOST_REPORTED)).round().astype(int)]
    laws = [StepLaw.of(steps, floor_below(bids)) for steps in each]
    parts = [
        (sizes, cells >= 0),
        *((steps.estimate, mask) for steps, mask in zip(each, masks, strict=True)),
    ]
    found = joined(parts).transformed([], CellAverage([lines_to(law, bids) for law in laws]))
    law = CellLaw(
        bids,
        found.values[: len(bids)],
        floor_below(bids),
        np.empty(0),
        cells=laws,
        sizes=sizes.values,
    )
    loss, converged = sizes.values @ [s.loss for s in each], all(s.converged for s in each)
    pvalue = len(each) * np.nanmin([1.0, *(steps.pooling_pvalue for steps in each)])
    return law, Steps(bids, found, np.empty(0), float(loss), converged, float(pvalue))
