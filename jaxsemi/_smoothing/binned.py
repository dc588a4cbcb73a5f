"""Smoothers as small matrices on a grid, for when every row's influence is wanted."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

NODES = 256
_LEAST_NEIGHBOURS = 12
_SQUARED_GAPS = np.subtract.outer(np.arange(NODES), np.arange(NODES)) ** 2.0


@dataclass(frozen=True)
class Grid:
    low: float
    step: float

    @classmethod
    def spanning(cls, low: float, high: float) -> "Grid":
        return cls(low, (high - low) / (NODES - 1))

    @property
    def nodes(self) -> np.ndarray:
        return self.low + self.step * np.arange(NODES)

    @property
    def widths(self) -> np.ndarray:
        """The weights of the trapezoid rule."""
        return self.step * np.concatenate([[0.5], np.ones(NODES - 2), [0.5]])

    def binning(self, values: np.ndarray) -> sparse.csr_array:
        """Shares each value between its two nodes, (values, nodes); it also interpolates."""
        position = np.clip((values - self.low) / self.step, 0, NODES - 1)
        left = np.minimum(position.astype(np.int32), NODES - 2)
        shares = np.column_stack([1 - (position - left), position - left]).ravel()
        columns = np.column_stack([left, left + 1]).ravel()
        return sparse.csr_array(
            (shares, columns, np.arange(0, len(shares) + 1, 2)), (len(values), NODES)
        )

    def kernel(self, bandwidths: np.ndarray | float) -> np.ndarray:
        """(targets, sources), with one bandwidth for all targets or one for each."""
        powers = _SQUARED_GAPS * (-((self.step / np.reshape(bandwidths, (-1, 1))) ** 2) / 2)
        return np.exp(np.maximum(powers, -100, out=powers), out=powers)

    def widened(self, bandwidth: float, mass: np.ndarray) -> np.ndarray:
        """A bandwidth for each node, enlarged where rows are sparse."""
        below = np.append(0, np.cumsum(mass))
        windows = sliding_window_view(np.pad(below, NODES - 1, "edge"), NODES)
        within = windows[NODES:] - windows[:NODES, ::-1]  # (node, how many nodes on each side)
        needed = np.argmax(within >= min(_LEAST_NEIGHBOURS, 0.99 * below[-1]), axis=1)
        return np.maximum(max(bandwidth, self.step), needed * self.step / 1.5)

    def local_linear(self, bandwidths: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The matrix that takes binned sums of weight * y to the fit at each node."""
        near = self.kernel(bandwidths)
        total = (near @ mass)[:, None]
        center = (near @ (mass * self.nodes))[:, None] / total
        away = self.nodes - center
        spread = (near * away**2) @ mass + 0.1 * bandwidths**2
        return near * (1 / total + (self.nodes[:, None] - center) * away / spread[:, None])

    def density(self, bandwidth: float, mass: np.ndarray) -> np.ndarray:
        """The kernel density, corrected for the part of the kernel that is off the grid."""
        near = self.kernel(max(bandwidth, self.step))
        return near @ mass / (near @ self.widths) / mass.sum()
