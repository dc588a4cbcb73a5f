"""Willingness to pay from yes/no answers (Lewbel, Linton and McFadden, 2001)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxsemi._data.checks import UNUSABLE_BELOW, distinct_counts, require_enough_rows
from jaxsemi._data.parsing import read_formula
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.table import as_frame, as_numbers, select_columns
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._estimators.common import check_bandwidth, estimator, start_names, start_vector
from jaxsemi._estimators.single_index.index import IndexFunction
from jaxsemi._estimators.threshold import bids
from jaxsemi._estimators.threshold import coefficients as theta
from jaxsemi._estimators.threshold.families import (
    kernel_fields,
    parametric_fields,
    semiparametric_fields,
)
from jaxsemi._estimators.threshold.methods import (
    DESCRIPTIONS,
    NONPARAMETRIC,
    PARAMETRIC,
    Survey,
    choose_method,
)
from jaxsemi._estimators.turnbull import fit_turnbull
from jaxsemi._results.turnbull import TurnbullResult
from jaxsemi._results.valuation import ValuationResult
from jaxsemi._runtime import on_one_device
from jaxsemi._solve.driver import Optimizer
from jaxsemi._user_functions import RowFunction
from jaxsemi.objectives._threshold import Shift


def _with_bid_first(formula: str, table: Any, bid: str, log: bool) -> str:
    """The formula with the bid as its first regressor, so that one encoder serves predictions."""
    if not isinstance(bid, str):
        raise DataError("bid= must be the name of the column of bids.")
    offered = as_numbers(select_columns(table, [bid])[bid].dropna())
    if log and (offered <= 0).any():
        raise DataError(
            f"Column {bid!r} has {(offered <= 0).sum():,} bids that are not positive, and a log "
            "model needs positive ones. Drop those rows, or fit the bid in levels."
        )
    if bid in read_formula(formula, table, [bid])[1].variables:
        raise DataError(
            f"The bid {bid!r} is also among the covariates. Remove it from the formula."
        )
    outcome, _, covariates = formula.partition("~")
    term = f"np.log(`{bid}`)" if log else f"`{bid}`"
    return f"{outcome} ~ {term} + {covariates}"


def _bounds(sample: Sample, bid: str, cell: dict[str, Any] | None = None) -> TurnbullResult:
    """Turnbull's estimate for everyone, or for the rows whose covariates equal `cell`."""
    if cell is not None:
        rows = np.all([sample.frame[name] == value for name, value in cell.items()], axis=0)
        if len(np.unique(sample.y[rows])) < 2:
            raise DataError(
                f"Too few sampled rows have {cell} to bound their thresholds. Use method='logit'."
            )
        columns = {"yes": sample.y[rows], bid: sample.frame[bid].to_numpy()[rows]}
        clusters = None if sample.clusters is None else sample.clusters[rows]
        sample = build_sample(
            f"yes ~ `{bid}`",
            columns,
            intercept=False,
            weights=sample.weights[rows],
            cluster=clusters,
        )
    return replace(fit_turnbull(sample, bid), _cell=partial(_bounds, sample, bid))


@estimator
def valuation(
    formula: str,
    data: Any,
    *,
    bid: str = "bid",
    design: Any = None,
    log: bool = False,
    method: str = "auto",
    coefficients: str = "auto",
    g: IndexFunction | None = None,
    start: Any = None,
    center: float | None = None,
    bandwidth: float | str = "auto",
    weights: Any = None,
    cluster: Any = None,
    optimizer: Optimizer = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
) -> ValuationResult | TurnbullResult:
    """Estimate the distribution of a threshold W from answers yes = 1{W > bid}.

    Arguments not listed are those of `sls`.

    Args:
        formula: The answer and the covariates, without the bid; "yes ~ 1" for none.
        bid: The column of bids.
        design: The bids' density if known: a frozen scipy.stats distribution, or a function
            of an array of bids and a frame of the covariates. Otherwise it is estimated.
        log: Model log W. Means and quantiles are still reported in money.
        method: "auto" picks one that is valid for the bids. For W = g(x) - error: "curve",
            "design_weighting", "density_weighting" or "spacings". With no model of the
            covariates: "kernel_weighting", "kernel_curve" or "turnbull". Parametric:
            "logit", "probit" or "log_logistic".
        coefficients: How g is estimated: "klein_spady" (the default), "least_squares", or
            "one_step", which adds one Klein-Spady step to least squares.
        g: A JAX function `g(params, x)` with no additive constant, instead of a linear one.
        start: Its starting values, as a list or a dict by name.
        center: A bid inside the threshold's support, for least squares and
            "kernel_weighting". By default, the median bid.
        bandwidth: That of the acceptance curve: "auto", "cv", or in the units of the bid or
            its log. For the kernel methods, "auto" or in standard deviations of each variable.
    """
    log = log or method == "log_logistic"
    bandwidth = check_bandwidth(bandwidth, ("auto",) if method in NONPARAMETRIC else ("auto", "cv"))
    with on_one_device(dtype, device):
        table = as_frame(data)
        rows = {"weights": weights, "cluster": cluster, "missing": missing}
        sample = build_sample(
            _with_bid_first(formula, table, bid, log), table, intercept=False, leading=bid, **rows
        )
        levels = bids.count_levels(bid, sample.x[:, 0])
        whiten(sample.x, sample.weights, sample.names)
        continuous = bids.are_continuous(levels) and not hasattr(design, "pmf")
        spread_out = any(distinct_counts(sample.x)[1:] >= UNUSABLE_BELOW)
        method, why = choose_method(method, coefficients, Survey(levels, continuous, spread_out))
        if g is not None and method in (*PARAMETRIC, *NONPARAMETRIC, "turnbull"):
            raise DataError(f"g= does not apply to method={method!r}. Omit it.")
        spacing = "continuous" if continuous else f"{levels} levels"
        details = {
            "Bids": f"{bid}, {spacing}" + (", in logs" if log else ""),
            "Method": f"{method} ({DESCRIPTIONS[method]}), {why}",
        }
        if method == "turnbull":
            if why != "as asked":
                warn(
                    "With so few bid levels the mean is not identified. mean() gives Turnbull's "
                    "lower bound, and its interval spans both bounds.",
                    IdentificationWarning,
                )
            return replace(_bounds(sample, bid), _details=details)

        bids.review_trend(bid, bids.net_of_covariates(sample), sample.y, sample.weights)
        needs_density = method in ("kernel_weighting", "design_weighting") or coefficients in (
            "least_squares",
            "one_step",
        )
        density = (
            bids.bid_density(sample, bid, design, log)
            if needs_density or (continuous and design is not None)
            else None
        )
        if center is not None and not sample.frame[bid].min() < center < sample.frame[bid].max():
            raise DataError(f"center={center!r} must lie within the range of the bids.")
        middle = float(
            np.median(sample.x[:, 0]) if center is None else np.log(center) if log else center
        )
        if method in PARAMETRIC:
            fields = parametric_fields("probit" if method == "probit" else "logit", sample)
        elif method in NONPARAMETRIC:
            require_enough_rows(sample.nobs)
            fields = kernel_fields(
                sample, density if needs_density else None, middle, bandwidth, log
            )
        else:
            require_enough_rows(sample.nobs)
            first = np.zeros(sample.x.shape[1] - 1) if g is None else start_vector(start, None)
            function = None if g is None else RowFunction("g", g, first, sample.x[:, 1:])
            shift = Shift(function, len(first))
            found = theta.estimate(
                coefficients,
                sample,
                shift,
                first,
                density,
                middle,
                optimizer=optimizer,
                seed=seed,
                progress=progress,
            )
            fields = semiparametric_fields(
                method,
                sample,
                shift,
                found,
                density if method == "design_weighting" else None,
                bandwidth,
                log,
            )
            fields["_names"] = [
                "Intercept",
                *(sample.names[1:] if g is None else start_names(start)),
            ]
            if shift.count:
                details["Coefficients"] = "klein_spady" if coefficients == "auto" else coefficients
    return ValuationResult(
        model="Valuation",
        method=method,
        _sample=sample,
        _bid=bid,
        _log=log,
        _details=details,
        **fields,
    )
