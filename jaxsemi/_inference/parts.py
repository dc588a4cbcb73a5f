"""Estimates from parts of one sample, joined so that their covariance is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.resampling import Resampler


def side_by_side(parts: Sequence[Influence]) -> Influence:
    """The influence on several estimates at once, from that of the same rows on each."""
    given = [part.rows for part in parts if part.rows is not None]
    rows, known = [], []
    for part in parts:
        width, count = part.jacobian.shape[1], given[0].shape[0] if given else 0
        rows.append(np.zeros((count, width)) if part.rows is None else part.rows)
        known.append(part.known if np.ndim(part.known) else np.zeros((width, width)))
    if any(map(sparse.issparse, rows)):
        stacked = sparse.hstack([sparse.csr_array(part) for part in rows], format="csr")
    else:
        stacked = np.hstack(rows) if given else None
    jacobian, has_known = (
        block_diag(*(p.jacobian for p in parts)),
        any(np.ndim(p.known) for p in parts),
    )
    return Influence(stacked, jacobian, block_diag(*known) if has_known else 0.0)


def summed(*parts: Influence) -> Influence:
    """The influence on one estimate whose error has several sources."""
    return side_by_side(parts)._replace(jacobian=np.hstack([part.jacobian for part in parts]))


def among_all(influence: Influence, chosen: np.ndarray) -> Influence:
    if influence.rows is None:
        return influence
    placed = sparse.eye_array(len(chosen), format="csc")[:, np.flatnonzero(chosen)]
    return influence._replace(rows=placed @ influence.rows)


@dataclass(frozen=True)
class JoinedRefits(Refits):
    parts: list[Refits]
    rows: list[np.ndarray]

    def seeded(self, seed: int) -> Refits:
        return replace(self, parts=[part.seeded(seed) for part in self.parts])

    def resampler(self) -> Resampler:
        inner = [part.resampler() for part in self.parts]

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, ok = [], np.ones(len(multipliers), bool)
            for resampler, chosen in zip(inner, self.rows, strict=True):
                # A part that a draw leaves empty has no share in it, and so needs no estimate.
                factors = multipliers[:, chosen]
                found, solved = resampler.refit(factors + ~factors.any(axis=1, keepdims=True))
                values.append(found)
                ok &= solved
            return np.hstack(values), ok

        return Resampler(refit, max(resampler.cells for resampler in inner))


def joined(parts: Sequence[tuple[Estimate, np.ndarray]]) -> Estimate:
    """The values of several estimates in turn. Each comes with a mask of the rows that it used."""
    influences, refits = [], []
    for estimate, chosen in parts:
        assert estimate.influence is not None
        assert estimate.refits is not None
        influences.append(among_all(estimate.influence, chosen))
        refits.append(estimate.refits)
    values = np.concatenate([estimate.values for estimate, _ in parts])
    masks = [chosen for _, chosen in parts]
    return Estimate([], values, side_by_side(influences), JoinedRefits(refits, masks))
