"""Laws known only at some bids. All that they report is smooth in the estimate's values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsemi._inference.inference import Inference
from jaxsemi._models.valuation.steps import Steps
from jaxsemi._models.valuation.threshold import MEAN, InMoney, values_and_slopes
from jaxsemi._runtime import fetch

# Where within each gap between bids its mass is put.
PLACES = {"lower": np.zeros(1), "interpolated": (np.arange(64) + 0.5) / 64, "upper": np.ones(1)}


def floor_below(bids: np.ndarray) -> float:
    """The least possible threshold: zero, unless a bid shows that it can be lower."""
    return min(0.0, float(np.nextafter(bids[0] - 1e-12 * max(np.ptp(bids), 1e-100), -np.inf)))


def lines_through(knots: np.ndarray, at: np.ndarray) -> np.ndarray:
    """(at, knots): from values at the knots to straight lines between them."""
    return np.array([np.interp(at, knots, unit) for unit in np.eye(len(knots))]).T


@dataclass(frozen=True)
class StepLaw:
    """P(W > bid) at increasing bids, joined by straight lines, and 1 at `floor`."""

    bids: np.ndarray
    shares: np.ndarray
    floor: float
    trials: np.ndarray | None = None

    @classmethod
    def of(cls, steps: Steps, floor: float) -> Self:
        return cls(steps.bids, steps.estimate.values, floor, steps.trials)

    @property
    def knots(self) -> np.ndarray:
        return np.append(self.floor, self.bids)

    @property
    def share_beyond(self) -> float:
        """Of people whose thresholds have no upper limit."""
        return float(self.shares[-1])

    def moment(self, r: InMoney, kind: str, top: float) -> tuple[float, np.ndarray]:
        """With thresholds held below `top`; and its gradient in the estimate's values."""
        knots = np.append(self.knots, max(top, self.bids[-1]))
        w = np.minimum(knots[:-1, None] + np.diff(knots)[:, None] * PLACES[kind], top)
        values = w if r.function == MEAN else fetch(values_and_slopes(r, w, w[:, :0]))[0]
        steps = np.diff(values.mean(axis=1))
        return values[0].mean() + steps @ self.shares, steps

    def gradients(self, bids: np.ndarray) -> np.ndarray:
        """Of acceptance at each bid."""
        return lines_through(self.knots, bids)[:, 1:]

    def exact_lengths(self, alpha: float) -> np.ndarray:
        """A share of 0 or 1 has no variance. This is its interval (Clopper and Pearson), signed."""
        if self.trials is None:
            return np.zeros(len(self.shares))
        reach = 1 - (alpha / 2) ** (1 / np.maximum(self.trials, 1e-9))
        return np.where(self.shares < 0.5, reach, -reach)

    def margins(self, gradients: np.ndarray, alpha: float) -> np.ndarray:
        """How far below and above their estimates that lets some functions lie."""
        moves = gradients * self.exact_lengths(alpha)
        return np.linalg.norm([np.minimum(moves, 0), np.maximum(moves, 0)], axis=-1)

    def margins_at_knots(self, alpha: float) -> np.ndarray:
        return self.margins(self.gradients(self.knots), alpha)

    def curves(self, _x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        return self.knots[None], np.append(1.0, self.shares)[None]

    def variances_at(
        self, bids: np.ndarray, _x: np.ndarray | None, inference: Inference
    ) -> np.ndarray:
        return inference.variances(self.gradients(bids))


@dataclass(frozen=True)
class CellAverage:
    """From the cells' sizes and then each one's shares, to the same after everyone's shares."""

    lines: list[np.ndarray]  # for each cell, from 1 and its own shares to those at all the bids

    def __call__(self, values: np.ndarray) -> np.ndarray:
        counts = np.cumsum([len(self.lines), *(line.shape[1] - 1 for line in self.lines)])
        sizes, *shares = np.split(values, counts[:-1], axis=-1)
        average = sum(
            sizes[..., cell, None] * (line[:, 0] + own @ line[:, 1:].T)
            for cell, (line, own) in enumerate(zip(self.lines, shares, strict=True))
        )
        return np.concatenate([average, values], axis=-1)


def lines_to(cell: StepLaw, bids: np.ndarray) -> np.ndarray:
    """A cell that was not offered the highest of `bids` has a last line to nobody there."""
    knots = np.append(cell.knots, bids[bids > cell.bids[-1]][-1:])
    return lines_through(knots, bids)[:, : len(cell.knots)]


@dataclass(frozen=True, kw_only=True)
class CellLaw(StepLaw):
    """Cells' laws, averaged by their sizes. Its values are in the order of `CellAverage`."""

    cells: list[StepLaw]
    sizes: np.ndarray

    @property
    def share_beyond(self) -> float:
        return float(self.sizes @ [cell.share_beyond for cell in self.cells])

    def moment(self, r: InMoney, kind: str, top: float) -> tuple[float, np.ndarray]:
        values, gradients = zip(*(cell.moment(r, kind, top) for cell in self.cells), strict=True)
        within = (size * gradient for size, gradient in zip(self.sizes, gradients, strict=True))
        return self.sizes @ values, np.concatenate([0 * self.shares, values, *within])

    def gradients(self, bids: np.ndarray) -> np.ndarray:
        picks = super().gradients(bids)
        lines = (
            size * lines_to(cell, self.bids)[:, 1:]
            for size, cell in zip(self.sizes, self.cells, strict=True)
        )
        at_bids = np.array([lines_to(c, self.bids) @ np.append(1, c.shares) for c in self.cells]).T
        return picks @ np.hstack([np.zeros((len(self.bids),) * 2), at_bids, *lines])

    def exact_lengths(self, alpha: float) -> np.ndarray:
        within = (cell.exact_lengths(alpha) for cell in self.cells)
        return np.concatenate([0 * self.shares, 0 * self.sizes, *within])

    def margins_at_knots(self, alpha: float) -> np.ndarray:
        """At a bid that a cell was not offered, its share is only between its neighbours'."""
        least, most = np.zeros((2, len(self.bids)))
        for size, cell in zip(self.sizes, self.cells, strict=True):
            shares = np.concatenate([[1], cell.shares, [0]])
            least += size * shares[np.searchsorted(cell.bids, self.bids) + 1]
            most += size * shares[np.searchsorted(cell.bids, self.bids, "right")]
        gaps = np.maximum([self.shares - least, most - self.shares], 0)
        return super().margins_at_knots(alpha) + np.pad(gaps, ((0, 0), (1, 0)))
