"""What the data must have for an index to be identified."""

from dataclasses import replace

import numpy as np

from jaxsemi._arrays import (
    Values,
    constant,
    namespace,
    repeat,
    rounding,
    select,
    sort,
    when,
)
from jaxsemi._compile import over_rows
from jaxsemi._inference.algebra import block_diagonal, projection
from jaxsemi._inference.counts import Counts
from jaxsemi._newton import expit
from jaxsemi._runtime import total, unsharded
from jaxsemi.pure._whitening import Whitening

DISCRETE_BELOW = 10
UNUSABLE_BELOW = 6
WEAK_RATIO = 3.0
WEAK_F = 10.0  # of instruments in a first stage (Staiger and Stock, 1997)
FEWEST_ROWS = 30
FALLING = -0.3  # a link's correlation with its index, under which the index's sign is reversed
_SAME_COLUMN = 1e-9  # the share of a column's variance that rounding may leave unexplained
_FIRST_LOOK = 4096  # rows; if they are not separated, then neither are all
_NEWTON_STEPS = 24


def distinct_values(x: Values, counts: Counts) -> Values:
    ordered = sort(constant(counts.some(x).T))
    return 1 + (ordered[:, 1:] != ordered[:, :-1]).sum(axis=1)


def lacks_continuous(distinct: Values, rows: Values) -> Values:
    """Whether the rows are too few, or too tied, to estimate a distribution."""
    return (distinct.max() < UNUSABLE_BELOW) | (rows < FEWEST_ROWS)


def is_poor_pivot(distinct: Values, statistic: Values) -> Values:
    """Whether a normalising term with so many values and this z is discrete or weak."""
    return (distinct < DISCRETE_BELOW) | ~(abs(statistic) >= WEAK_RATIO)


def are_weak(statistics: Values, chosen: Values) -> Values:
    """Whether the `chosen` z statistics together say less than one of `WEAK_RATIO` would."""
    return ~((chosen * (statistics**2 - 1)).sum() + 1 >= WEAK_RATIO**2)


@over_rows
def beyond_span(x: Values, others: Values, weights: Values) -> Values:
    """Which columns of `x` are no combination of a constant and the `others`."""
    xp, shares = namespace(x), weights / weights.sum()
    x, others = (a - shares @ a for a in (x, others))
    x, others = (
        a / xp.sqrt(xp.maximum(shares @ a**2, np.finfo(a.dtype).tiny)) for a in (x, others)
    )
    left = x - others @ projection(x, others, shares)
    return shares @ left**2 > max(_SAME_COLUMN, 100 * rounding(left))


def _separating_direction(signed: Values) -> Values:
    """A direction in which a logit's Newton steps never shrink; zero if there is none."""
    xp, eps = namespace(signed), rounding(signed)
    # Separation is unchanged by rescaling rows, and unit rows keep outliers from stalling Newton.
    lengths = xp.linalg.norm(signed, axis=1, keepdims=True)
    signed = signed / xp.where(lengths > 0, lengths, 1)

    def newton(state: tuple[Values, ...]) -> tuple[Values, ...]:
        index, last, count, _ = state
        miss = expit(-index)
        values, vectors = xp.linalg.eigh(total((signed.T * (miss * (1 - miss))) @ signed))
        # In float32 the curvature along such a direction is soon lost in rounding.
        lost = (values[0] <= 4 * eps * values[-1]) & (count > 0)
        step = vectors @ (total(miss @ signed) @ vectors / xp.maximum(values, eps * values[-1]))
        change = signed @ step
        moving = total((abs(change) > 1e-3).sum()) > 0
        count = select(lost, _NEWTON_STEPS, count + 1)
        return index + change, select(lost, last, step), count, moving | lost

    first = 0 * signed[:, 0], xp.zeros(signed.shape[1]), 0, np.True_
    _, step, _, moving = repeat(lambda s: s[3] & (s[2] < _NEWTON_STEPS), newton, first)
    return step * moving


def separating_columns(y: Values, white: Whitening, intercept: bool = True) -> Values:
    """Which columns together predict the outcome without error, in all rows or in some."""
    xp, z = namespace(y), constant(white.z)

    def signed(z: Values, y: Values) -> Values:
        return xp.column_stack([z, np.ones((len(z), int(intercept)))]) * (2 * y - 1)[:, None]

    cleared = np.False_
    if total(len(y)) > _FIRST_LOOK:
        few = signed(*(Counts(len(y)).some(a, _FIRST_LOOK) for a in (z, y)))
        with unsharded():
            spanning = xp.linalg.matrix_rank(constant(few.T @ few)) == few.shape[1]
            cleared = when(spanning, lambda: ~_separating_direction(few).any(), cleared)
    none = np.zeros(z.shape[1] + intercept)
    step = when(~cleared, lambda: _separating_direction(signed(z, y)), none)
    size = abs(white.transform @ step[: len(white.spread)]) * white.spread
    return step.any() & (size >= 0.02 * size.max(initial=0))


def separating_limits(lower: Values, upper: Values, white: Whitening, linear: bool) -> Values:
    """`separating_columns` for intervals: first the limits, and then if g is `linear` its columns.

    Each finite limit is a yes or a no, so the condition is that of a binary model.
    """
    xp, used = namespace(lower), slice(None if linear else 0)
    limits = xp.append(lower, upper)
    rows = xp.where(xp.isfinite(limits), np.arange(len(limits)), xp.isfinite(limits).argmax())
    limits = limits[rows] - limits[rows].mean()
    stacked = replace(
        white,
        z=xp.column_stack([limits / limits.std(), white.z[rows % len(lower), used]]),
        spread=xp.append(1.0, white.spread[used]),
        transform=block_diagonal(np.eye(1), white.transform[used, used]),
    )
    return separating_columns(rows < len(lower), stacked)
