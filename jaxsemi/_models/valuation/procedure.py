"""What the valuation estimators share: fitting by likelihood, and making a result of a law."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxsemi._data.checks import require_enough_rows
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, ExtrapolationWarning, silenced
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.options import Options, start_names, start_vector
from jaxsemi._models.valuation.kernel_law import KernelLaw
from jaxsemi._models.valuation.laws import FittedLaw, fit_binary_law, fit_interval_law
from jaxsemi._models.valuation.limits import has_limits, without_bid, zeros_of
from jaxsemi._models.valuation.methods import ByLikelihood, Method
from jaxsemi._models.valuation.result import ValuationResult
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.threshold import MEAN, Acceptance, InMoney
from jaxsemi._models.valuation.zeros import require_varied_rest
from jaxsemi._report.result import Result
from jaxsemi._runtime import on_one_device
from jaxsemi._solve.driver import check_optimizer
from jaxsemi._types import PerRow, Start
from jaxsemi._user_functions import RowFunction
from jaxsemi.pure._intervals.fit import IntervalSolver
from jaxsemi.pure._intervals.model import LocationScale, Shift, SmoothFamily, Spline
from jaxsemi.pure._intervals.smoothness import knot_count
from jaxsemi.pure._single_index.index import IndexFunction


@dataclass(frozen=True, kw_only=True)
class ThresholdOptions(Options):
    placement = staticmethod(on_one_device)
    log: bool
    method: str
    g: IndexFunction | None
    start: Start
    zero: PerRow = None

    def for_refits(self, result: Result) -> Self:
        return replace(super().for_refits(result), zero=None)  # the sample has the marks

    def _review_shift(self, method: Method) -> None:
        if self.g is not None and not method.takes_g:
            raise DataError(f"g= does not apply to method={method.name!r}. Omit it.")
        self.unused("without g=", *["start"] * (self.g is None))

    def _shift(self, sample: Sample) -> tuple[Shift, np.ndarray, list[str]]:
        """g, with its parameters' starting values and names."""
        if self.g is None:
            names = without_bid(sample).names
            return Shift(None, len(names)), np.zeros(len(names)), names
        start = start_vector(self.start, None)
        function = RowFunction("g", self.g, start, without_bid(sample).x)
        return Shift(function, len(start)), start, start_names(self.start)

    def _of_one_part(self, sample: Sample, error: SmoothFamily) -> FittedLaw:
        """By likelihood, with no logit for the zeros: the rows hold none, or the law makes them."""
        shift, start, names = self._shift(sample)
        if isinstance(error, LocationScale) and error.is_symmetric and not has_limits(sample):
            return fit_binary_law(error.standard, sample, self.optimizer, self.max_steps)
        floor = 0.0 if zeros_of(sample) is not None and not self.log else None
        model = Acceptance(shift, error, floor=floor)
        if isinstance(error, Spline):
            require_enough_rows(sample.sampling.nobs)
            spline = Spline(knot_count(sample.sampling.size))
            model = replace(model, error=spline, truncated=floor is not None)
        steps = check_optimizer(self.optimizer, self.max_steps)
        solver = IntervalSolver(model, sample.sampling, self.optimizer, steps)
        return fit_interval_law(sample, solver, start, names, self.log)

    def _by_likelihood(self, sample: Sample, error: SmoothFamily) -> FittedLaw:
        zero = zeros_of(sample)
        if zero is None or (isinstance(error, LocationScale) and not self.log):
            return self._of_one_part(sample, error)
        require_varied_rest(sample, zero)
        return self._of_one_part(sample.subset(~zero), error).with_zeros(sample, zero, self.log)

    def _truncation(self, fit: FittedLaw, inference: Inference) -> str | None:
        if fit.reach is None:
            return None
        law, sample = fit.law, fit.sample
        # A kernel's mean takes a pass over all pairs of rows, so a typical row's stands in.
        rows = sample.counts.mean(sample.x)[None, 1:] if isinstance(law, KernelLaw) else None
        with silenced(ExtrapolationWarning):
            mean, variance = law.moment(InMoney(MEAN, self.log), rows, inference)
        has_zero = zeros_of(sample) is not None
        return fit.reach.truncation(self.log, has_zero, mean.item(), variance.item() ** 0.5)

    def _result(
        self, fit: FittedLaw, method: Method, bid: str, details: dict[str, str]
    ) -> ValuationResult:
        law, sample = fit.law, fit.sample
        inference = Inference.of(sample.sampling, fit.estimate, fit.errors)
        unseen = (
            law.beyond(fit.seen, self.log) if fit.seen and isinstance(law, ShiftedLaw) else None
        )
        if isinstance(method, ByLikelihood):
            details = {**details, "Log-likelihood": f"{-fit.objective * sample.sampling.nobs:.3f}"}
        result = ValuationResult(
            model="Valuation",
            method=method.name,
            converged=fit.converged,
            objective=fit.objective,
            bandwidth=fit.bandwidth,
            _sample=sample,
            _inference=inference,
            _law=law,
            _response=law
            if isinstance(law, KernelLaw)
            else ParametricResponse(law.acceptance, law.params),
            _bid=bid,
            _log=self.log,
            _encodes_bid=sample.success is not None,
            _truncation=self._truncation(fit, inference),
            _has_tails=isinstance(method, ByLikelihood),
            _unseen=unseen,
            _details={**details, **fit.details},
        )
        result._warn_if_truncated()
        return result
