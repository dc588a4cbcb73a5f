"""Willingness to pay from yes/no answers, single (Lewbel, Linton and McFadden, 2001) or double."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np

from jaxsemi._data.checks import require_enough_rows
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame, column_names
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, DataWarning, IdentificationWarning, warn, warn_unused
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import check_bandwidth, estimate
from jaxsemi._models.single_index.procedure import SingleIndexOptions
from jaxsemi._models.valuation import bids
from jaxsemi._models.valuation.answers import answers_sample, bid_columns
from jaxsemi._models.valuation.coefficients import (
    NothingToRefit,
    ShiftEstimate,
    by_klein_spady,
    by_least_squares,
)
from jaxsemi._models.valuation.density import DensityAtBids, Weighting, known_density
from jaxsemi._models.valuation.follow_up import follow_up_test
from jaxsemi._models.valuation.laws import FittedLaw, fit_kernel_law, fit_semiparametric_law
from jaxsemi._models.valuation.limits import without_zeros, zeros_of
from jaxsemi._models.valuation.methods import (
    IN_LOGS,
    LEAST_SQUARES,
    METHODS,
    SPLINE,
    TURNBULL,
    ByCurve,
    ByLikelihood,
    Method,
    Survey,
    choose_method,
)
from jaxsemi._models.valuation.procedure import ThresholdOptions
from jaxsemi._models.valuation.result import ValuationResult
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.turnbull import TurnbullOptions
from jaxsemi._models.valuation.turnbull_result import TurnbullResult
from jaxsemi._models.valuation.zeros import require_varied_rest
from jaxsemi._report.result import Result
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, PerRow, Start
from jaxsemi.pure._identification import UNUSABLE_BELOW, distinct_values
from jaxsemi.pure._single_index.index import IndexFunction


@dataclass(frozen=True, kw_only=True)
class ValuationOptions(ThresholdOptions):
    bid: Any  # a column's name, or one for each answer
    design: Any
    coefficients: str
    center: float | None
    bandwidth: float | str
    efficient: bool = False

    @property
    def _first_bid(self) -> str:
        return bid_columns(self.bid)[0]

    @property
    def _by_least_squares(self) -> bool:
        return self.coefficients in LEAST_SQUARES

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        return answers_sample(formula, as_frame(data), rows, self.bid, self.log, self.zero)

    def _weights_by_density(self, method: Method) -> bool:
        return self._by_least_squares or method.weights_by_density

    def _weighting(self, sample: Sample) -> Weighting:
        center = np.log(self.center) if self.log and self.center is not None else self.center
        return Weighting.of(sample, self._first_bid, self.design, self.log, center)

    def for_refits(self, result: Result) -> Self:
        assert isinstance(result, ValuationResult | TurnbullResult)
        design, sample = self.design, without_zeros(result._sample)
        method = METHODS[result.method]
        if not (self._weights_by_density(method) or hasattr(design, "pmf")):
            design = None
        elif callable(design) and not (isinstance(method, ByCurve) and method.weights_by_density):
            in_money = known_density(sample, self._first_bid, design, self.log)(sample.x[:, 0])
            in_money = in_money / np.exp(sample.x[:, 0]) if self.log else in_money
            design = DensityAtBids(in_money, self._weighting(sample).centers)
        return replace(super().for_refits(result), design=design)

    def _review_options(self, method: Method, has_covariates: bool) -> None:
        self._review_shift(method)
        by_curve = isinstance(method, ByCurve)
        searches = by_curve and has_covariates and not self._by_least_squares
        also = {
            "design": self._weights_by_density(method) or hasattr(self.design, "pmf"),
            "center": self._by_least_squares or (method.weights_by_density and not by_curve),
            "bandwidth": False,
            "optimizer": searches,
            "max_steps": searches,
            "log": False,
        }
        idle = (name for name in also if not (also[name] or name in method.options))
        self.unused(f"with method={method.name!r}", *idle)
        if self.efficient and not self._by_least_squares:
            warn_unused(["weights"], "as 'efficient' without coefficients='least_squares'")

    def _shift_law(self, sample: Sample, method: ByCurve, weighting: Weighting | None) -> FittedLaw:
        (shift, start, names), found = self._shift(sample), None
        if weighting is not None and self._by_least_squares:
            found = by_least_squares(sample, shift, start, weighting, self.efficient)
        if shift.count and self.coefficients != "least_squares":
            options = SingleIndexOptions(
                smoother="linear",
                likelihood=True, review_pivot=False, one_step=found is not None,
                optimizer=self.optimizer, max_steps=self.max_steps, seed=self.seed,
                progress=self.progress,
            )  # fmt: skip
            found = by_klein_spady(sample, shift, found.theta if found else start, options)
        found = found or ShiftEstimate(start, np.empty((len(sample.y), 0)), NothingToRefit())
        density = weighting.density if weighting and method.weights_by_density else None
        bandwidth = check_bandwidth(self.bandwidth, ("auto", "cv"))
        model, u = method.estimator.of(sample, shift, found, density, bandwidth)
        kind = self.coefficients.replace("auto", "klein_spady")
        kind += ", efficiently weighted" * (self.efficient and self._by_least_squares)
        details = {"Coefficients": kind} if shift.count else {}
        return replace(fit_semiparametric_law(model, u, names), details=details)

    def _law(self, sample: Sample, method: Method, survey: Survey) -> FittedLaw:
        bid, center, asked = self._first_bid, self.center, without_zeros(sample)
        if (zero := zeros_of(sample)) is not None and not survey.follow_ups:
            require_varied_rest(sample, zero)
        if not survey.follow_ups:
            bids.review_trend(bid, bids.net_of_covariates(asked), asked)
        if survey.continuous_bids and self.design is not None:
            known_density(asked, bid, self.design, self.log)  # which checks it, used or not
        if center is not None and not asked.frame[bid].min() < center < asked.frame[bid].max():
            raise DataError(f"center={center!r} must lie within the range of the bids.")
        if isinstance(method, ByLikelihood):
            return self._by_likelihood(sample, method.error)
        require_enough_rows(asked.sampling.nobs)
        weighting = self._weighting(asked) if self._weights_by_density(method) else None
        if not isinstance(method, ByCurve):
            bandwidth = check_bandwidth(self.bandwidth, ("auto",))
            return fit_kernel_law(sample, weighting, bandwidth, self.log)
        fit = self._shift_law(asked, method, weighting)
        return fit if zero is None else fit.with_zeros(sample, zero, self.log)

    def _survey(self, sample: Sample) -> Survey:
        """What the bids allow. With follow-ups, everyone may have had the same first bid."""
        zeros = zeros_of(sample) is not None
        if len(bid_columns(self.bid)) > 1:
            return Survey(0, False, False, follow_ups=True, zeros=zeros)
        asked = without_zeros(sample)
        levels = bids.count_levels(self._first_bid, asked.x[:, 0])
        whiten(sample.x, sample.sampling, sample.names)
        continuous = bids.are_continuous(levels) and not hasattr(self.design, "pmf")
        spread_out = any(distinct_values(asked.x, asked.counts)[1:] >= UNUSABLE_BELOW)
        return Survey(levels, continuous, spread_out, zeros=zeros)

    def fit(self, sample: Sample) -> ValuationResult | TurnbullResult:
        survey = self._survey(sample)
        method, why = choose_method(self.method, self.coefficients, survey)
        self._review_options(method, len(sample.names) > 1)
        spacing = ", continuous" if survey.continuous_bids else f", {survey.levels} levels"
        listed = " then ".join(bid_columns(self.bid)) + spacing * (not survey.follow_ups)
        details = {
            "Bids": listed + (", in logs" if self.log else ""),
            "Method": f"{method}, {why}",
        }
        if method is not TURNBULL:
            return self._result(self._law(sample, method, survey), method, self._first_bid, details)
        if why != "as asked":
            warn(
                "With so few bid levels the mean is not identified. mean() gives Turnbull's "
                "lower bound, and its interval spans both bounds.",
                IdentificationWarning,
            )
        fit = TurnbullOptions(bid=self._first_bid).fit(sample)
        return replace(fit, _details={**fit._details, **details})

    def follow_up_test(self, result: ValuationResult | TurnbullResult) -> HypothesisTest:
        """Under a spline law for those who would pay something, which the result may have."""
        asked = without_zeros(result._sample)
        law, found = result._law, result._inference.estimate
        if METHODS[result.method] is not SPLINE or asked is not result._sample:
            fit = self._of_one_part(asked, SPLINE.error)
            law, found = fit.law, fit.estimate
        assert isinstance(law, ShiftedLaw)
        return follow_up_test(asked, law.acceptance, found, self.log)


@with_shared_keywords
def valuation(
    formula: str,
    data: Data,
    *,
    bid: str | Sequence[str] = "bid",
    design: Any = None,
    log: bool = False,
    method: str = "auto",
    zero: PerRow = None,
    coefficients: str = "auto",
    g: IndexFunction | None = None,
    start: Start = None,
    center: float | None = None,
    bandwidth: float | str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
) -> ValuationResult | TurnbullResult:
    """Estimate the distribution of a threshold W from answers yes = 1{W > bid}.

    Arguments not listed are those of `sls`.

    Args:
        formula: The answer and the covariates, without the bid; "yes ~ 1" for none. A
            double-bounded survey is "yes1 + yes2 ~ x", where a second answer may be missing.
        bid: The column of bids, or a list with one for each answer.
        design: The bids' density if known: a frozen scipy.stats distribution, or a function
            of an array of bids and a frame of the covariates. Otherwise it is estimated.
        log: Model log W. Means and quantiles are still reported in money.
        method: "auto" picks one that is valid for the bids. For W = g(x) - error: "spline",
            or for single answers "curve", "design_weighting", "density_weighting" or
            "spacings". With no model of the covariates: "turnbull", or for single answers
            "kernel_weighting" or "kernel_curve". Parametric: "logit", "probit",
            "log_logistic", "log_normal" or "weibull".
        zero: A column that is true for the people known to value the good at zero. They need
            have no bid or answer.
        coefficients: How g is estimated: "klein_spady" (the default), "least_squares", or
            "one_step", which adds one Klein-Spady step to least squares.
        g: A JAX function `g(params, x)` with no additive constant, instead of a linear one.
        start: Its starting values, as a list or a dict by name.
        center: A bid inside the threshold's support, for least squares and
            "kernel_weighting". By default, and for rows whose covariates rule out such a bid,
            a typical bid for the row.
        bandwidth: That of the acceptance curve: "auto", "cv", or in the units of the bid or
            its log. For the kernel methods, "auto" or in standard deviations of each variable.
        weights: Sampling weights; or for least squares "efficient", which weights rows by the
            inverse of an estimate of their variance.
    """
    efficient = isinstance(weights := shared.get("weights"), str) and weights == "efficient"
    if efficient and "efficient" in column_names(as_frame(data)):
        efficient = False
        if coefficients in LEAST_SQUARES:
            warn(
                "weights='efficient' was read as the column of that name. To weight by the inverse "
                "of the estimated variance instead, rename the column.",
                DataWarning,
            )
    shared["weights"] = None if efficient else weights
    options = ValuationOptions(
        bid=bid,
        design=design,
        log=log or method in IN_LOGS,
        method=method,
        zero=zero,
        coefficients=coefficients,
        g=g,
        start=start,
        center=center,
        bandwidth=bandwidth,
        optimizer=optimizer,
        max_steps=max_steps,
        seed=seed,
        progress=progress,
        efficient=efficient,
    )
    return estimate(valuation, options, formula, data, **shared)
