"""Stored columns that were computed from the endogenous regressor, such as its square.

The formula cannot show that they are. In the first stage they would explain the regressor by
itself, and its residual would control for nothing.
"""

from collections.abc import Collection

import numpy as np
from scipy.stats import rankdata

from jaxsemi._data.equations import equation, own_columns
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, warn

_MOST_ROWS, _FEWEST_UNUSUAL = 2048, 20
_EXACT = 1e-3  # the share of what a line leaves of a column that rounding may leave too
_MOST_BY_A_CUT = 0.8  # R-squared of w on a step in it: 0.64 if w is normal, and 0.75 if uniform


def _standardized(columns: np.ndarray) -> np.ndarray:
    centered = columns - columns.mean(axis=0)
    return centered / np.maximum(np.linalg.norm(centered, axis=0), 1e-300)


def _is_dummy(x: np.ndarray) -> np.ndarray:
    return np.asarray(((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0))


def _unexplained(w: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of each column by curves in w and their products with the others, over that by a line."""
    count, x = x.shape[1], _standardized(x)
    line, size = _standardized(w), np.maximum(np.abs(w), 1e-6 * w.std())
    shapes = _standardized(np.column_stack([line, line**2, np.log(size)]))
    bends = np.maximum(rankdata(w)[:, None] / len(w) - np.linspace(0, 0.9, 10), 0)
    curves = np.column_stack([shapes, line**3, line**4, np.sqrt(size), 1 / size, bends])
    products = (x[:, :, None] * shapes[:, None]).reshape(len(w), -1)
    basis = _standardized(np.column_stack([x, curves, products]))
    owner = np.r_[np.arange(count), np.full(curves.shape[1], -1), np.repeat(np.arange(count), 3)]
    if len(w) < 2 * len(owner):
        return np.ones(count)
    gram = basis.T @ basis + 1e-11 * np.eye(len(owner))

    def left(j: int, used: np.ndarray) -> float:
        cross_products = gram[j, used]
        return float(1 - cross_products @ np.linalg.solve(gram[np.ix_(used, used)], cross_products))

    linear = np.arange(len(owner)) <= count
    by_line = [max(left(j, linear & (owner != j)), 1e-7) for j in range(count)]
    return np.array([left(j, owner != j) for j in range(count)]) / by_line


def _is_curve(w: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Which columns turn at most once as w rises, in all rows or at each value of a dummy.

    Counted in crossings of its range, such a column's path is at most 2 long. Chance makes it grow
    with the number of rows, which must be in random order.
    """
    ranks = rankdata(x, "dense", axis=0) - 1
    ranks, found = ranks / np.maximum(ranks.max(axis=0), 1), np.zeros(x.shape[1], bool)
    for dummy in [0 * w, *ranks.T[_is_dummy(x)]]:
        groups = [np.flatnonzero(dummy == value) for value in (0, 1)]
        along_w = [rows[np.argsort(w[rows], kind="stable")] for rows in groups]
        by_chance, by_w = (
            np.max([np.abs(np.diff(ranks[rows], axis=0)).sum(axis=0) for rows in orders], axis=0)
            for orders in (groups, along_w)
        )
        found |= (by_w <= 2 + 1e-9) & (by_chance >= _FEWEST_UNUSUAL)
    return found


def _is_product(w: np.ndarray, x: np.ndarray, j: int) -> bool:
    """Whether a column is, where it is not zero, a product of powers of w and the others."""
    sizes = np.abs(np.column_stack([x[:, j], w, np.delete(x, j, axis=1)])[(x[:, j] * w) != 0])
    usable = sizes.all(axis=0)
    if len(sizes) < _FEWEST_UNUSUAL + usable.sum() or not np.ptp(sizes[:, 0]):
        return False
    precision = np.minimum(sizes[:, :1] / np.median(sizes[:, 0]), 1)  # of the logs, if rounded
    logs = precision * np.column_stack([np.log(sizes[:, usable]), np.ones(len(sizes))])
    with_w, without = (
        np.sum((logs[:, 0] - others @ np.linalg.lstsq(others, logs[:, 0], rcond=None)[0]) ** 2)
        for others in (logs[:, 1:], logs[:, 2:])
    )
    return bool(with_w < _EXACT * without and without > 1e-6 * len(sizes))


def _computed_column(rows: np.ndarray, excluded: np.ndarray) -> int | None:
    """`rows` hold the endogenous regressor, and then the first stage's columns."""
    rows = np.random.default_rng(0).permutation(rows)
    _, firsts, same = np.unique(rows[:, 0], return_index=True, return_inverse=True)
    if (rows == rows[firsts[same]])[:, 1:][:, excluded].all():
        # Both vary only between clusters, so each value of w has its own traits by chance.
        rows = rows[np.sort(firsts)]
    w, x = rows[:, 0], rows[:, 1:]
    suspect = np.sum(x != np.median(x, axis=0), axis=0) >= _FEWEST_UNUSUAL
    # A dummy that shifts w by several deviations parts its values too, but at a gap.
    suspect &= ~_is_dummy(x) | ((_standardized(w) @ _standardized(x)) ** 2 < _MOST_BY_A_CUT)
    shares = np.where(suspect, _unexplained(w, x), 1)
    if shares.min() < _EXACT:
        return int(shares.argmin())
    found = suspect & _is_curve(w, x)
    for j in np.flatnonzero(suspect & ~found):
        found[j] = _is_product(w, x, int(j))
    # If a = w / b, then b = w / a. The one that was computed moves with w.
    ranks = _standardized(rankdata(np.abs(rows), axis=0))
    return int(np.argmax(found * (1 + np.abs(ranks[:, 0] @ ranks[:, 1:])))) if found.any() else None


def review_first_stage_terms(sample: Sample, declared: Collection[str]) -> None:
    """Such a column is refused, unless its variable is `declared` exogenous in first_stage=."""
    main, first = equation(sample, 0), equation(sample, 1)
    rows, (name, *names) = first.counts.some(first.x, _MOST_ROWS), first.names
    if (j := _computed_column(rows, own_columns(first, main)[1:])) is None:
        return
    found = (
        f"Column {names[j]!r} is a function of the endogenous regressor {name!r}, alone or with "
        "another variable, so it cannot be in the first stage. If it is a regressor, write it in "
        f"the formula in terms of {name}, as in {name}:group or I({name}**2)"
    )
    if not first.encoder.involving(set(declared), first.frame)[1 + j]:
        raise DataError(f"{found}. If it is exogenous all the same, name it in first_stage=.")
    warn(f"{found}, and take it out of first_stage=.", IdentificationWarning)
