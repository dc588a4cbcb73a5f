"""Thresholds that each person places in an interval, as on a payment card."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._errors import DataError, DataWarning, require_choice, require_flag, warn
from jaxsemi._inference.response import ParametricResponse, Response
from jaxsemi._models.keywords import DeviceKeywords, with_shared_keywords
from jaxsemi._models.options import estimate
from jaxsemi._models.valuation.answers import intervals_sample
from jaxsemi._models.valuation.limits import limits_of, without_zeros
from jaxsemi._models.valuation.methods import IN_LOGS, LIKELIHOODS, SPLINE
from jaxsemi._models.valuation.procedure import ThresholdOptions
from jaxsemi._models.valuation.result import ValuationResult
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.threshold import MEAN, InMoney, MeanThreshold, Moment
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, PerRow, Start
from jaxsemi.pure._single_index.index import IndexFunction

_HEAP, _FEWEST_IN_A_HEAP = 0.1, 10


@dataclass(frozen=True)
class MeanResponse(ParametricResponse):
    """An amount of money, and so with a plain interval."""

    _by_formula = Response._by_formula

    @property
    def is_probability(self) -> bool:
        return False


def _review_heaps(sample: Sample) -> None:
    """A smooth law gives no two people the very same value."""
    lower, upper = limits_of(sample)
    values, which = np.unique(lower[lower == upper], return_inverse=True)
    people = np.bincount(which, np.broadcast_to(sample.counts.each, len(lower))[lower == upper])
    if people.max(initial=0) > max(_HEAP * sample.sampling.nobs, _FEWEST_IN_A_HEAP):
        value = values[people.argmax()]
        remedy = "Give rounded values as intervals" if value else "Mark those people with zero="
        warn(
            f"{people.max():,.0f} rows have the exact value {value:g}, which a smooth distribution "
            f"cannot give them, so the estimates may be far off. {remedy}.",
            DataWarning,
        )


@dataclass(frozen=True, kw_only=True)
class CardOptions(ThresholdOptions):
    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        require_flag("log", self.log)
        return intervals_sample(formula, as_frame(data), rows, self.log, self.zero)

    def fit(self, sample: Sample) -> ValuationResult:
        if self.method == "turnbull":
            raise DataError("Turnbull's estimator has no covariates. Use turnbull_intervals.")
        require_choice("method", self.method, ("auto", *LIKELIHOODS))
        method = LIKELIHOODS.get(self.method, SPLINE)
        self._review_shift(method)
        _review_heaps(without_zeros(sample))
        fit = self._by_likelihood(sample, method.error)
        details = {"Method": f"{method}" + ", in logs" * (self.log and not method.in_logs)}
        result = self._result(fit, method, "amount", details)
        law, mean = fit.law, InMoney(MEAN, self.log)
        assert isinstance(law, ShiftedLaw)
        ends = result._base(None), result._cap(mean, None)
        limited = ends != (None, None)
        function = MeanThreshold(Moment(law.acceptance, mean, limited), result._limits(*ends))
        if limited:
            predicted = {"Predictions": f"of the {result._name(mean, *ends)}"}
            result = replace(result, _details={**result._details, **predicted})
        return replace(result, _response=MeanResponse(function, law.params))


@with_shared_keywords
def valuation_intervals(
    formula: str,
    data: Data,
    *,
    log: bool = False,
    method: str = "auto",
    zero: PerRow = None,
    g: IndexFunction | None = None,
    start: Start = None,
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    seed: int = 0,
    **shared: Unpack[DeviceKeywords],
) -> ValuationResult:
    """Estimate the distribution of a threshold W that each row places between two limits.

    `predict` and `marginal_effects` are of W's mean. Arguments not listed are `valuation`'s.

    Args:
        formula: The limits and the covariates, as in "low + high ~ x". An open end is NaN or
            infinite, and equal limits give W exactly.
        method: "auto" is "spline", which leaves the error's law unknown. Parametric: "logit",
            "probit", "log_logistic", "log_normal" or "weibull".
    """
    options = CardOptions(
        log=log or method in IN_LOGS,
        method=method,
        zero=zero,
        g=g,
        start=start,
        optimizer=optimizer,
        max_steps=max_steps,
        seed=seed,
    )
    return estimate(valuation_intervals, options, formula, data, **shared)
