"""Rows that each stand for several identical ones, described as if they were written out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsemi._arrays import Values, is_traced
from jaxsemi._runtime import gather, own_rows, total

_SUMMARY_ROWS = 8192


@dataclass(frozen=True)
class Counts:
    rows: int  # that this process holds
    frequencies: np.ndarray | None = None  # whole and positive; None for one each

    @property
    def each(self) -> Any:
        return 1.0 if self.frequencies is None else self.frequencies

    @property
    def written_out(self) -> int:
        """How many rows this process would hold."""
        return self.rows if self.frequencies is None else int(self.frequencies.sum())

    def count(self, chosen: Values) -> Values:
        found = total((self.each * chosen).sum())
        return found if is_traced(found) else int(found)

    def rows_at(self, positions: Any) -> Any:
        """Which rows stand at some positions among the written-out ones."""
        if self.frequencies is None:
            return positions
        if isinstance(positions, slice):
            positions = np.arange(*positions.indices(self.written_out))
        return np.searchsorted(np.cumsum(self.frequencies), positions, "right")

    def some(self, values: np.ndarray, at_most: int = _SUMMARY_ROWS) -> np.ndarray:
        """A fixed random choice of written-out rows, from all processes."""
        return gather(values[self.rows_at(own_rows(self.written_out, at_most))])

    def mean(self, values: np.ndarray) -> Any:
        each = self.frequencies
        return values.mean(axis=0) if each is None else each @ values / each.sum()

    def std(self, values: np.ndarray, ddof: int = 0) -> Any:
        variance = self.mean((values - self.mean(values)) ** 2)
        return (variance * self.written_out / (self.written_out - ddof)) ** 0.5

    def ranked(self, values: np.ndarray, ranks: Any) -> Any:
        """The values of some ranks, counting from zero."""
        if self.frequencies is None:
            return np.partition(values, np.ravel(ranks))[ranks]
        order = np.argsort(values)
        return values[order[Counts(self.rows, self.frequencies[order]).rows_at(ranks)]]

    def quantile(self, values: np.ndarray, shares: Any) -> Any:
        if self.frequencies is None:
            return np.quantile(values, shares)
        place = np.asarray(shares) * (self.written_out - 1)
        low, high = self.ranked(values, np.array([np.floor(place), np.ceil(place)], int))
        return low + (high - low) * (place % 1)

    def spread(self, values: np.ndarray) -> float:
        """The standard deviation, unless long tails put it far above the quartiles' measure."""
        quartiles = np.subtract(*self.quantile(values, [0.75, 0.25])) / 1.349
        return float(min(self.std(values), 1.5 * quartiles or np.inf))

    def central_grid(self, values: np.ndarray, points: int = 101, tail: float = 0.01) -> np.ndarray:
        """Evenly spaced points over all but the tails of `values`."""
        low, high = self.quantile(values, [tail, 1 - tail])
        return np.linspace(low, high, points)

    def subset(self, chosen: np.ndarray) -> "Counts":
        kept = None if self.frequencies is None else self.frequencies[chosen]
        return Counts(int(chosen.sum()), kept)
