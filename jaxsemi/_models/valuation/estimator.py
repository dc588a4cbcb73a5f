"""Willingness to pay from yes/no answers (Lewbel, Linton and McFadden, 2001)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxsemi._data.checks import UNUSABLE_BELOW, distinct_values, require_enough_rows
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.parsing import read_formula
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.table import as_frame, as_numbers, get_column
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.options import Options, check_bandwidth, estimate, start_names, start_vector
from jaxsemi._models.single_index.index import IndexFunction
from jaxsemi._models.single_index.procedure import SingleIndexOptions
from jaxsemi._models.valuation import bids
from jaxsemi._models.valuation.coefficients import (
    NothingToRefit,
    ShiftEstimate,
    by_klein_spady,
    by_least_squares,
)
from jaxsemi._models.valuation.kernel_law import KernelLaw
from jaxsemi._models.valuation.laws import (
    FittedLaw,
    fit_kernel_law,
    fit_parametric_law,
    fit_semiparametric_law,
)
from jaxsemi._models.valuation.methods import (
    DESCRIPTIONS,
    NONPARAMETRIC,
    PARAMETRIC,
    Survey,
    choose_method,
)
from jaxsemi._models.valuation.result import ValuationResult
from jaxsemi._models.valuation.semiparametric import prepare
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.threshold import Shift
from jaxsemi._models.valuation.turnbull import TurnbullOptions
from jaxsemi._models.valuation.turnbull_result import TurnbullResult
from jaxsemi._report.result import Result
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, Device, PerRow, Start
from jaxsemi._user_functions import RowFunction


def _with_bid_first(formula: str, table: pd.DataFrame, bid: str, log: bool) -> str:
    """The formula with the bid as its first regressor, so that one encoder serves predictions."""
    if not isinstance(bid, str):
        raise DataError("bid= must be the name of the column of bids.")
    offered = as_numbers(get_column(table, bid).dropna())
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


@dataclass(frozen=True, kw_only=True)
class ValuationOptions(Options):
    sorts_rows = True
    bid: str
    design: Any
    log: bool
    method: str
    coefficients: str
    g: IndexFunction | None
    start: Start
    center: float | None
    bandwidth: float | str

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        table = as_frame(data)
        formula = _with_bid_first(formula, table, self.bid, self.log)
        return build_sample(formula, table, rows, intercept=False, leading=self.bid)

    def _weights_by_density(self, method: str) -> bool:
        by_least_squares = self.coefficients in ("least_squares", "one_step")
        return by_least_squares or method in ("kernel_weighting", "design_weighting")

    def for_refits(self, result: Result) -> Self:
        assert isinstance(result, ValuationResult | TurnbullResult)
        design, sample = self.design, result._sample
        if not (self._weights_by_density(result.method) or hasattr(design, "pmf")):
            design = None
        elif callable(design) and result.method != "design_weighting":
            offered = sample.frame[self.bid].to_numpy(float)
            known = bids.KnownDensity(design, sample.frame.drop(columns=self.bid), log=False)
            design = bids.DensityAtBids(known(offered))
        return replace(super().for_refits(result), design=design)

    def _review_options(self, method: str, has_covariates: bool) -> None:
        when = f"with method={method!r}"
        models_shift = method not in (*PARAMETRIC, *NONPARAMETRIC, "turnbull")
        if self.g is not None and not models_shift:
            raise DataError(f"g= does not apply to method={method!r}. Omit it.")
        searches = models_shift and has_covariates and self.coefficients in ("auto", "klein_spady")
        used = {
            "design": self._weights_by_density(method) or hasattr(self.design, "pmf"),
            "center": method == "kernel_weighting"
            or self.coefficients in ("least_squares", "one_step"),
            "bandwidth": models_shift or method in NONPARAMETRIC,
            "optimizer": searches or method in PARAMETRIC,
            "log": method != "turnbull",
        }
        self.unused(when, *(name for name, is_used in used.items() if not is_used))
        self.unused("without g=", *["start"] * (self.g is None))

    def _shift_law(self, sample: Sample, method: str, density: Any, center: float) -> FittedLaw:
        start, function = np.zeros(sample.x.shape[1] - 1), None
        if self.g is not None:
            start = start_vector(self.start, None)
            function = RowFunction("g", self.g, start, sample.x[:, 1:])
        shift, found = Shift(function, len(start)), None
        if self.coefficients in ("least_squares", "one_step"):
            found = by_least_squares(sample, shift, start, density(sample.x[:, 0]), center)
        if shift.count and self.coefficients != "least_squares":
            options = SingleIndexOptions(
                smoother="linear",
                likelihood=True, review_pivot=False, one_step=found is not None,
                optimizer=self.optimizer, seed=self.seed, progress=self.progress,
            )  # fmt: skip
            found = by_klein_spady(sample, shift, found.theta if found else start, options)
        found = found or ShiftEstimate(start, np.empty((len(sample.y), 0)), NothingToRefit())
        density = density if method == "design_weighting" else None
        model, u = prepare(method, sample, shift, found, density, self._bandwidth(method))
        names = sample.names[1:] if self.g is None else start_names(self.start)
        return fit_semiparametric_law(model, u, [INTERCEPT, *names], self.log)

    def _bandwidth(self, method: str) -> float | str:
        return check_bandwidth(
            self.bandwidth, ("auto",) if method in NONPARAMETRIC else ("auto", "cv")
        )

    def _law(self, sample: Sample, method: str, continuous: bool) -> FittedLaw:
        bid, center, density = self.bid, self.center, None
        bids.review_trend(bid, bids.net_of_covariates(sample), sample)
        if self._weights_by_density(method) or (continuous and self.design is not None):
            density = bids.bid_density(sample, bid, self.design, self.log)  # which also checks it
        if center is not None and not sample.frame[bid].min() < center < sample.frame[bid].max():
            raise DataError(f"center={center!r} must lie within the range of the bids.")
        middle = sample.counts.quantile(sample.x[:, 0], 0.5)
        middle = float(middle if center is None else np.log(center) if self.log else center)
        if method in PARAMETRIC:
            return fit_parametric_law(
                "probit" if method == "probit" else "logit", sample, self.optimizer
            )
        require_enough_rows(sample.sampling.nobs)
        if method not in NONPARAMETRIC:
            return self._shift_law(sample, method, density, middle)
        density = density if method == "kernel_weighting" else None
        return fit_kernel_law(sample, density, middle, self._bandwidth(method), self.log)

    def fit(self, sample: Sample) -> ValuationResult | TurnbullResult:
        levels = bids.count_levels(self.bid, sample.x[:, 0])
        whiten(sample.x, sample.sampling, sample.names)
        continuous = bids.are_continuous(levels) and not hasattr(self.design, "pmf")
        spread_out = any(distinct_values(sample.x, sample.counts)[1:] >= UNUSABLE_BELOW)
        method, why = choose_method(
            self.method, self.coefficients, Survey(levels, continuous, spread_out)
        )
        self._review_options(method, len(sample.names) > 1)
        spacing = "continuous" if continuous else f"{levels} levels"
        details = {
            "Bids": f"{self.bid}, {spacing}" + (", in logs" if self.log else ""),
            "Method": f"{method} ({DESCRIPTIONS[method]}), {why}",
        }
        if method == "turnbull":
            if why != "as asked":
                warn(
                    "With so few bid levels the mean is not identified. mean() gives Turnbull's "
                    "lower bound, and its interval spans both bounds.",
                    IdentificationWarning,
                )
            return replace(TurnbullOptions(bid=self.bid).fit(sample), _details=details)
        law, inference, converged, objective, bandwidth, truncation = self._law(
            sample, method, continuous
        )
        if isinstance(law, ShiftedLaw) and method not in PARAMETRIC and law.acceptance.shift.count:
            details["Coefficients"] = self.coefficients.replace("auto", "klein_spady")
        return ValuationResult(
            model="Valuation",
            method=method,
            converged=converged,
            objective=objective,
            bandwidth=bandwidth,
            _sample=sample,
            _inference=inference,
            _law=law,
            _response=law
            if isinstance(law, KernelLaw)
            else ParametricResponse(law.acceptance, law.params),
            _bid=self.bid,
            _log=self.log,
            _truncation=truncation,
            _details=details,
        )


def valuation(
    formula: str,
    data: Data,
    *,
    bid: str = "bid",
    design: Any = None,
    log: bool = False,
    method: str = "auto",
    coefficients: str = "auto",
    g: IndexFunction | None = None,
    start: Start = None,
    center: float | None = None,
    bandwidth: float | str = "auto",
    weights: PerRow = None,
    cluster: PerRow = None,
    strata: PerRow = None,
    frequencies: PerRow = None,
    trials: PerRow = None,
    optimizer: Optimizer = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: DTypeLike = "float64",
    device: Device = None,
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
    return estimate(valuation, ValuationOptions, locals(), log=log or method == "log_logistic")
