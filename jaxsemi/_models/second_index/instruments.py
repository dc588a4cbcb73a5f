"""An endogenous regressor's first stage, and whether its instruments are strong enough."""

import numpy as np
import pandas as pd

from jaxsemi._data.equations import equation
from jaxsemi._data.parsing import Side
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, read_equation
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, quoted, warn
from jaxsemi.pure._identification import WEAK_F
from jaxsemi.pure._least_squares import Regression

_SUPPORT_BINS, _THIN_CELL, _MOST_THIN_CELLS = 8, 0.05, 0.2


def instrumented(
    formula: str, first_stage: str, table: pd.DataFrame, rows: RowOptions
) -> tuple[Side, ...]:
    """Both sides of each formula, and then the main one's terms that join the first stage."""
    left, main = read_equation(formula, table, rows)
    if not isinstance(first_stage, str) or "~" not in first_stage:
        raise DataError(
            "first_stage= must be a formula such as 'w ~ z', with the endogenous regressor on "
            "the left and its instruments on the right."
        )
    endogenous, given = read_equation(first_stage, table, rows, left.variables, True)
    if len(endogenous.terms) > 1:
        raise DataError("first_stage= has several endogenous regressors. The model takes one.")
    name, own = str(endogenous.terms[0]), set(endogenous.variables)
    if not own <= set(main.variables):
        raise DataError(f"{name!r} has a first stage, but is not in {formula!r}. Add it there.")
    if misplaced := set(given.variables) & (own | set(left.variables)):
        raise DataError(f"{quoted(misplaced)} cannot be an instrument. Remove it there.")
    if not set(given.variables) - set(main.variables):
        raise NoEstimateError(
            f"The model is not identified, as there is no instrument: first_stage= needs a "
            f"variable that moves {name!r} and is not in {formula!r}."
        )
    exogenous = main.only([t for t in main.terms if not main.variables_of(t) & own])
    return left, main, endogenous, given, exogenous


def first_stage_strengths(
    sample: Sample, first: Regression, excluded: np.ndarray
) -> dict[str, float]:
    """The instruments' F: the classical one if the rows are independent, and the robust one."""
    kinds = ["classical"] * sample.sampling.is_simple + ["robust"]
    return {kind: float(first.f_statistic(excluded, kind == "classical")) for kind in kinds}


def review_instruments(sample: Sample, first: Regression, excluded: np.ndarray) -> dict[str, float]:
    """`first_stage_strengths`, with a warning if either is low."""
    names, found = equation(sample, 1).names, first_stage_strengths(sample, first, excluded)
    if found[kind := min(found, key=found.__getitem__)] < WEAK_F:
        warn(
            f"The instruments {quoted(np.array(names[1:])[excluded])} are weak ({kind} "
            f"first-stage F = {found[kind]:.1f}, where at least {WEAK_F:g} is wanted), so the "
            "estimates may be biased and the intervals may not cover. Find ones that move "
            f"{names[0]!r} more.",
            IdentificationWarning,
        )
    return found


def review_support(indices: np.ndarray, sample: Sample) -> None:
    """The structural function pairs every index with every residual, seen together or not."""
    some, shares = sample.counts.some(indices), np.arange(1, _SUPPORT_BINS) / _SUPPORT_BINS
    bins = [np.searchsorted(np.quantile(column, shares), column) for column in some.T]
    seen = np.zeros((_SUPPORT_BINS, _SUPPORT_BINS))
    np.add.at(seen, tuple(bins), 1 / len(some))
    paired = np.outer(seen.sum(axis=1), seen.sum(axis=0))
    # Cells that a small sample leaves empty by chance say nothing about the support.
    thin = paired[seen < _THIN_CELL * paired].sum() - np.exp(-len(some) / _SUPPORT_BINS**2)
    if thin > _MOST_THIN_CELLS:
        warn(
            f"The support is thin: about {thin:.0%} of the pairs of an index and a first-stage "
            "residual hardly occur in the data, so effects and predictions rest on extrapolation. "
            "The coefficients do not. A stronger instrument would help.",
            IdentificationWarning,
        )
