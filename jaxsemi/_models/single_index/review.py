"""What a single-index fit says about its own reliability."""

import numpy as np

from jaxsemi._data.trimming import is_automatic
from jaxsemi._errors import DataWarning, IdentificationWarning, warn
from jaxsemi._types import PerRow
from jaxsemi.pure._single_index.influence import Linearization
from jaxsemi.pure._single_index.problem import IndexProblem


def warn_if_noise(problem: IndexProblem, at: Linearization, columns: int) -> None:
    explained = 1 - problem.unexplained(at.fit, problem.trim)
    # Searching for the index explains about this much of pure noise.
    noise, sampling = 2 * columns + 6, problem.sampling
    if problem.effective_rows * explained >= noise:
        return
    if sampling.weighted and sampling.effective_size(sampling.weights) < sampling.size / 5:
        warn(
            "The weights leave so few effective rows that the direction of the index and its "
            "standard errors mean little. Trim the largest weights.",
            IdentificationWarning,
        )
    else:
        warn(
            "The regressors explain no more of the outcome than chance would, so the direction "
            "of the index and its standard errors mean little. Add regressors that matter, or "
            "narrow the bandwidth.",
            IdentificationWarning,
        )


def describe_trimming(problem: IndexProblem, closeness: np.ndarray, trim: PerRow) -> str:
    count = problem.sampling.counts.count
    if not is_automatic(trim):
        isolated = count((problem.trim > 0) & (problem.trim < 0.5))
        more = f", and {isolated:,} isolated rows under half weight" if isolated else ""
        return f"{count(problem.trim == 0):,} rows{more}"
    reduced = count(closeness * problem.trim < 0.5)
    if count(closeness < 0.5) > 0.25 * problem.sampling.nobs:
        warn(
            "Over a quarter of the rows lie far from the rest in some regressor, and count for "
            "little. Take logs of skewed regressors, or pass trim=None.",
            DataWarning,
        )
    return f"automatic, {reduced:,} far or isolated rows under half weight"


def warn_if_narrow(bandwidth: float, rule: float) -> None:
    if bandwidth < rule / 2:
        warn(
            "The bandwidth is under half the automatic one. Estimates are then noisier than their "
            "standard errors show; bandwidth='auto' gives intervals that cover.",
            IdentificationWarning,
        )


def warn_of_forced_link() -> None:
    warn(
        "The link is far from monotone, so monotone=True distorts its predictions and effects. "
        "Look at plot() without it.",
        IdentificationWarning,
    )
