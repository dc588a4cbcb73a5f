"""The rows that a link smooths, and the same in bins, from which averages are quick to take."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse


class SmoothedRows(NamedTuple):
    index: np.ndarray  # type: ignore[assignment]
    y: np.ndarray
    weights: np.ndarray
    copies: np.ndarray | None
    near: np.ndarray | None


class BinnedRows(NamedTuple):
    """Linear binning (Fan and Marron, 1994): each row is shared between the nodes beside it.

    A smoother is linear in y and in a row's nearness, so each node needs a row only for the
    least and the greatest value of each.
    """

    rows: SmoothedRows
    shares: sparse.csr_array  # (sampled rows, binned rows)

    @classmethod
    def of(cls, rows: SmoothedRows, spacing: float) -> "BinnedRows | None":
        """None if there would be nearly as many."""
        count, low, span = len(rows.y), rows.index.min(), np.ptp(rows.index)
        if not 0 < span < spacing * 2**40:
            return None
        steps, near = np.ceil(span / spacing), np.ones(count) if rows.near is None else rows.near
        position = (rows.index - low) * (steps / span)
        left = np.minimum(position.astype(np.int64), int(steps) - 1)
        upper = [position - left, *((a - a.min()) / (np.ptp(a) or 1) for a in (rows.y, near))]
        owners, codes, entries = [], [], []
        for corner in product((0, 1), repeat=3):
            share = np.prod([u if up else 1 - u for u, up in zip(upper, corner, strict=True)], 0)
            owners.append(used := np.flatnonzero(share > 0))
            codes.append(4 * (left[used] + corner[0]) + 2 * corner[1] + corner[2])
            entries.append(share[used])
        found, columns = np.unique(np.concatenate(codes), return_inverse=True)
        if 4 * len(found) > count:
            return None
        shares = sparse.csr_array((np.concatenate(entries), (np.concatenate(owners), columns)))
        binned = SmoothedRows(
            low + found // 4 * (span / steps),
            np.where(found & 2, rows.y.max(), rows.y.min()),
            rows.weights @ shares,
            (np.ones(count) if rows.copies is None else rows.copies) @ shares,
            None if rows.near is None else np.where(found & 1, near.max(), near.min()),
        )
        return cls(binned, shares)
