"""Checks that a model can be identified from the data."""

import numpy as np

from jaxsemi._data.factor_values import Category
from jaxsemi._data.sample import Sample
from jaxsemi._errors import (
    DataError,
    IdentificationWarning,
    NoEstimateError,
    quoted,
    suggestion,
    warn,
)
from jaxsemi._inference.counts import Counts
from jaxsemi._runtime import total
from jaxsemi.pure._identification import (
    DISCRETE_BELOW,
    FEWEST_ROWS,
    UNUSABLE_BELOW,
    distinct_values,
    is_poor_pivot,
    separating_columns,
)
from jaxsemi.pure._whitening import Whitening

_USUAL = "probit or logit"


def find_pivot(names: list[str], normalize: str | None) -> int:
    """The column whose coefficient is fixed at +1 or -1."""
    if not names:
        raise DataError("The formula has no regressors. Add at least one that is continuous.")
    if normalize is None:
        return 0
    if normalize not in names:
        hint = suggestion(str(normalize), names)
        raise DataError(f"normalize={normalize!r} is not a regressor of the model. {hint}")
    return names.index(normalize)


def require_enough_rows(rows: int, usual: str = _USUAL) -> None:
    if rows < FEWEST_ROWS:
        raise NoEstimateError(
            f"There are too few rows: {rows}, where at least {FEWEST_ROWS} are needed to "
            f"estimate a distribution. Add data, or use {usual}."
        )


def require_continuous(
    x: np.ndarray, names: list[str], counts: Counts, usual: str = _USUAL
) -> np.ndarray:
    """Refuse too few rows or only discrete regressors; return each one's distinct values."""
    require_enough_rows(total(counts.written_out), usual)
    distinct = distinct_values(x, counts)
    if distinct.max() < UNUSABLE_BELOW:
        raise NoEstimateError(
            f"No regressor is continuous: {quoted(names)} take at most {distinct.max()} values, "
            "so the coefficients are not identified without a known error distribution. Add a "
            f"continuous regressor, or use {usual}."
        )
    return distinct


def review_pivot(names: list[str], pivot: int, distinct: np.ndarray, ratios: np.ndarray) -> None:
    """Warn of a discrete or weak normalising term. `ratios` are scale-free z statistics."""
    ratios = np.nan_to_num(np.abs(ratios), nan=0.0)
    if not is_poor_pivot(distinct[pivot], ratios[pivot]):
        return
    discrete = distinct[pivot] < DISCRETE_BELOW
    usable = (distinct >= DISCRETE_BELOW) & (discrete | (ratios > ratios[pivot]))
    remedy = "No other regressor would do better; treat the coefficients with caution."
    if usable.any():
        remedy = f"Use normalize={names[np.where(usable, ratios, -1).argmax()]!r} instead."
    cause = (
        f"is discrete ({distinct[pivot]} values), and identification rests on a continuous one"
        if discrete
        else f"is weak (|z| = {ratios[pivot]:.1f}), so go by intervals, and not by standard errors"
    )
    warn(f"The normalising term {names[pivot]!r} {cause}. {remedy}", IdentificationWarning)


def _lone_labels(sample: Sample) -> str:
    """A mistyped label makes a category of one row, which always separates."""
    for name in sample.encoder.levels:
        counts = sample.frame[name].value_counts()
        if (counts == 1).any():
            lone = quoted(counts.index[counts == 1], 3)
            return f" In {name!r}, only one row has {lone}; is that a typo?"
    return ""


def blamed(sample: Sample, columns: list[str], y: np.ndarray) -> list[str]:
    """The separating `columns`, with a reference level in place of the dummies against it."""
    for text, factor in sample.encoder.factors.items():
        dummies = [name for name in sample.names if name.startswith(f"{text}[T.")]
        dummies = [name for name in dummies if "]:" not in name]
        if isinstance(factor.coding, Category) and dummies and set(dummies) <= set(columns):
            x = sample.x[:, [sample.names.index(name) for name in dummies]] != 0
            rows = {f"{text}[{factor.coding.reference}]": ~x.any(axis=1)}
            rows |= dict(zip(dummies, x.T, strict=True))
            if pure := [name for name, own in rows.items() if set(y[own]) in ({0}, {1})]:
                columns = [name for name in columns if name not in dummies] + pure
    return columns


def separation_message(sample: Sample, columns: list[str], y: np.ndarray) -> str:
    return (
        f"Perfect separation: {quoted(blamed(sample, columns, y))} can predict {sample.outcome!r} "
        "without error, in all rows or within a category, so the coefficients have no finite "
        "estimate. Remove the column, merge that category with another, or add data."
    )


def refuse_separation(
    sample: Sample, white: Whitening, names: list[str], constant: bool = True
) -> None:
    involved = separating_columns(sample.y, white, constant)
    if involved.any():
        columns = np.array(names)[involved].tolist()
        raise NoEstimateError(separation_message(sample, columns, sample.y) + _lone_labels(sample))
