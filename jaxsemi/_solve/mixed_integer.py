"""Certifying the maximum of sum gains[i] * 1{rows[i] @ b > 0}, and centring a maximiser."""

import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

# Well above the solver's tolerances, so that it cannot count a row that it has not satisfied.
_MARGIN = 1e-5
_NEAREST_ROWS = 1000


class Certificate(NamedTuple):
    best: np.ndarray
    gap: float  # by how much the maximum may exceed the value at `best`


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def center(rows: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The direction furthest inside every row that `point` satisfies."""
    point = point / np.linalg.norm(point)
    rows = unit_rows(rows[rows @ point > 0])
    near = rows[np.argsort(rows @ point)[:_NEAREST_ROWS]]
    found = linprog(
        np.append(np.zeros(len(point)), -1),
        A_ub=np.column_stack([-near, np.ones(len(near))]),
        b_ub=np.zeros(len(near)),
        A_eq=np.append(point, 0)[None],
        b_eq=[1],
        bounds=(-2, 2),
    )
    return found.x[:-1] if found.success and (rows @ found.x[:-1] > 0).all() else point


def certify(
    rows: np.ndarray, gains: np.ndarray, cones: list[np.ndarray], best: np.ndarray, seconds: float
) -> Certificate:
    """Search each face of the unit cube for a direction that beats `best`.

    Every direction meets some face, so no box is assumed, and each face's constants are
    tight. A solution must also have cone @ b >= 0 for one of `cones`.
    """
    deadline, columns = time.monotonic() + seconds, rows.shape[1]
    rows, merged = np.unique(unit_rows(rows), axis=0, return_inverse=True)
    gains = np.bincount(merged.ravel(), gains)
    whole = np.allclose(gains / gains.min(), np.round(gains / gains.min()))
    least_gain = gains.min() * (0.999 if whole else 1e-4)
    faces = [(cone, j, sign) for cone in cones for j in range(columns) for sign in (1, -1)]
    faces.sort(key=lambda face: face[2] * best[face[1]])  # the easily refuted ones first
    ceiling = 0.0
    for done, (cone, j, sign) in enumerate(faces):
        value = gains @ (rows @ best > 0)
        low, high = np.append(-np.ones(columns), 0 * gains), np.ones(columns + len(gains))
        low[j] = high[j] = sign
        slack = _MARGIN + np.maximum(
            np.abs(rows).sum(axis=1) - np.abs(rows[:, j]) - sign * rows[:, j], 0
        )
        objective = np.append(np.zeros(columns), gains)
        constraints = [
            LinearConstraint(sparse.hstack([rows, sparse.diags(-slack)]), _MARGIN - slack),
            LinearConstraint(objective, value + least_gain),
        ]
        if len(cone):
            constraints.append(
                LinearConstraint(np.pad(unit_rows(cone), [(0, 0), (0, len(gains))]), 1e-6)
            )
        share = max(deadline - time.monotonic(), 1e-3) / min(len(faces) - done, 3)
        found = milp(
            -objective,
            constraints=constraints,
            integrality=objective > 0,
            bounds=Bounds(low, high),
            options={"time_limit": share, "mip_rel_gap": 0},
        )
        if found.x is not None and gains @ (rows @ found.x[:columns] > 0) > value:
            best = found.x[:columns]
        if found.status != 2:  # not proved infeasible
            bound = found.get("mip_dual_bound")
            ceiling = max(ceiling, gains.sum() if bound is None else min(-bound, gains.sum()))
    gap = ceiling - gains @ (rows @ best > 0)
    if whole:
        gap = gains.min() * np.floor(gap / gains.min() + 1e-4)
    return Certificate(best, float(gap) if gap > least_gain / 2 else 0.0)
