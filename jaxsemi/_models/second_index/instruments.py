"""Whether a control function's instruments are strong enough."""

import numpy as np

from jaxsemi._data.equations import equation
from jaxsemi._data.sample import Sample
from jaxsemi._errors import IdentificationWarning, quoted, warn
from jaxsemi.pure._identification import WEAK_F
from jaxsemi.pure._least_squares import Regression

_SUPPORT_BINS, _THIN_CELL, _MOST_THIN_CELLS = 8, 0.05, 0.2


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
