"""Sieve maximum likelihood for panels of binary choices (Fosgerau and Nielsen, 2010)."""

from numbers import Integral
from typing import Any

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.sample import build_sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import (
    DataError,
    require_count,
)
from jaxsemi._estimators.common import check_optimizer, choose_vcov, estimator
from jaxsemi._estimators.panel import core, search
from jaxsemi._estimators.panel.fit import VCOV_LABELS, fit_sieves, panel_result
from jaxsemi._estimators.panel.people import Blocks, group_rows
from jaxsemi._results.panel import PanelResult
from jaxsemi._runtime import placed
from jaxsemi._solve.driver import Optimizer
from jaxsemi.objectives._sieve import MAX_SIZE


def _check_sizes(sizes: Any) -> search.Sizes | None:
    if isinstance(sizes, str) and sizes == "auto":
        return None
    pair = tuple(sizes) if isinstance(sizes, tuple | list) else (sizes, sizes)
    if len(pair) != 2 or not all(
        isinstance(size, Integral) and 3 <= int(size) <= MAX_SIZE for size in pair
    ):
        raise DataError(
            f"sizes={sizes!r} must be 'auto', or one or two whole numbers from 3 to {MAX_SIZE}."
        )
    return int(pair[0]), int(pair[1])


@estimator
def panel_sieve(
    formula: str,
    data: Any,
    *,
    group: Any = "id",
    sizes: Any = "auto",
    degree: int = 3,
    weights: Any = None,
    normalize: str | None = None,
    cluster: Any = None,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = 3,
    max_steps: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
) -> PanelResult:
    """Fit y = 1{index > U + error}, with U fixed within a person and both distributions unknown.

    Arguments not listed are those of `sls`.

    Args:
        data: One row per answer, in any order.
        group: The column or array that identifies people.
        sizes: The number of splines for U and for the error, from 3 to 16: a pair, one
            number for both, or "auto" to choose by AIC.
        degree: Of the splines: 3, 2, or 0 for the paper's piecewise-constant sieve.
        weights: One value per person, repeated on each of their rows.
        cluster: Groups of people, for errors that allow dependence between people.
        vcov: "outer_product" (the default) or "hessian".
    """
    given = _check_sizes(sizes)
    require_count("n_starts", n_starts, 1)
    require_count("seed", seed, 0)
    if degree not in (0, 2, 3) or group is None:
        raise DataError("degree= must be 0, 2 or 3, and group= must identify the people.")
    with placed(dtype, device):
        sample = build_sample(
            formula,
            data,
            intercept=False,
            weights=weights,
            cluster=cluster,
            missing=missing,
            extras={"group": group},
        )
        vcov = choose_vcov(vcov, list(VCOV_LABELS), sample)
        pivot = find_pivot(sample.names, normalize)
        white = whiten(sample.x, sample.weights, sample.names)
        people = group_rows(sample, white.z)
        distinct = require_continuous(sample.x, sample.names)
        refuse_separation(sample, white, sample.names)
        steps = check_optimizer(optimizer, max_steps, 1000)
        fitter = search.Fitter(
            Blocks(people), core.Resolution(int(degree), 1), people.longest <= 2, optimizer, steps
        )
        fits = fit_sieves(fitter, given, n_starts, seed, progress)
        result = panel_result(sample, white, pivot, fitter, fits, vcov)
    ratios = (result.baseline.params / result.baseline.bse).to_numpy()[1:-1]
    if len(ratios) > 1:
        review_pivot(sample.names, pivot, distinct, ratios)
    return result
