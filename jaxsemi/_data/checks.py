"""Checks that a model can be identified from the data."""

import numpy as np
from scipy.special import expit

from jaxsemi._data.factor_values import Category
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import Whitening
from jaxsemi._errors import (
    DataError,
    IdentificationWarning,
    NoEstimateError,
    quoted,
    suggestion,
    warn,
)
from jaxsemi._inference.counts import Counts
from jaxsemi._runtime import total, unsharded

DISCRETE_BELOW = 10
UNUSABLE_BELOW = 6
WEAK_RATIO = 3.0
_FEWEST_ROWS = 30


def distinct_values(x: np.ndarray, counts: Counts) -> np.ndarray:
    return np.array([len(np.unique(column)) for column in counts.some(x).T])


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


def require_enough_rows(rows: int) -> None:
    if rows < _FEWEST_ROWS:
        raise NoEstimateError(
            f"There are too few rows: {rows}, where at least {_FEWEST_ROWS} are needed to "
            "estimate a distribution. Add data, or use a probit or logit."
        )


def require_continuous(x: np.ndarray, names: list[str], counts: Counts) -> np.ndarray:
    """Refuse too few rows or only discrete regressors; return each one's distinct values."""
    require_enough_rows(total(counts.written_out))
    distinct = distinct_values(x, counts)
    if distinct.max() < UNUSABLE_BELOW:
        raise NoEstimateError(
            f"No regressor is continuous: {quoted(names)} take at most {distinct.max()} values, "
            "so the coefficients are not identified without a known error distribution. Add a "
            "continuous regressor, or use probit or logit."
        )
    return distinct


def review_pivot(names: list[str], pivot: int, distinct: np.ndarray, ratios: np.ndarray) -> None:
    """Warn of a discrete or weak normalising term. `ratios` are scale-free z statistics."""
    ratios = np.nan_to_num(np.abs(ratios), nan=0.0)
    discrete, weak = distinct[pivot] < DISCRETE_BELOW, ratios[pivot] < WEAK_RATIO
    if not (discrete or weak):
        return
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


def _separating_direction(signed: np.ndarray) -> np.ndarray | None:
    """A direction in which a logit's Newton steps never shrink, if there is one."""
    # Separation is unchanged by rescaling rows, and unit rows keep outliers from stalling Newton.
    signed = signed / np.maximum(np.linalg.norm(signed, axis=1, keepdims=True), 1e-300)
    index = np.zeros(len(signed))
    for _ in range(24):
        miss = expit(-index)
        curvature = total((signed.T * (miss * (1 - miss))) @ signed)
        step = np.linalg.lstsq(curvature, total(miss @ signed), rcond=1e-15)[0]
        change = signed @ step
        if not total(np.sum(np.abs(change) > 1e-3)):
            return None
        index += change
    return step


def separating_columns(y: np.ndarray, white: Whitening, constant: bool = True) -> np.ndarray:
    """Which columns together predict the outcome without error, in all rows or in some."""

    def signed(z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.column_stack([z, np.ones((len(z), int(constant)))]) * (2 * y - 1)[:, None]

    few = signed(*(Counts(len(y)).some(a, 4096) for a in (white.z, y)))
    with unsharded():
        cleared = np.linalg.matrix_rank(few.T @ few) == few.shape[1]
        cleared = cleared and _separating_direction(few) is None
    step = None if cleared else _separating_direction(signed(white.z, y))
    if step is None:
        return np.zeros(white.z.shape[1], bool)
    size = np.abs(white.transform @ step[: len(white.spread)]) * white.spread
    return size >= 0.02 * size.max()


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


def refuse_separation(
    sample: Sample, white: Whitening, names: list[str], constant: bool = True
) -> None:
    involved = separating_columns(sample.y, white, constant)
    if involved.any():
        columns = blamed(sample, np.array(names)[involved].tolist(), sample.y)
        raise NoEstimateError(
            f"Perfect separation: {quoted(columns)} can predict {sample.outcome!r} without error, "
            "in all rows or within a category, so the coefficients have no finite estimate. "
            "Remove the column, merge that category with another, or add data."
            + _lone_labels(sample)
        )
