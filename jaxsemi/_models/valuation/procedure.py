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
from jaxsemi._models.valuation.interval_fit import IntervalSolver
from jaxsemi._models.valuation.kernel_law import KernelLaw
from jaxsemi._models.valuation.laws import FittedLaw, fit_binary_law, fit_interval_law
from jaxsemi._models.valuation.limits import has_limits, zeros_of
from jaxsemi._models.valuation.methods import BY_LIKELIHOOD, PARAMETRIC
from jaxsemi._models.valuation.result import ValuationResult
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.smoothness import knot_count
from jaxsemi._models.valuation.threshold import MEAN, Acceptance, InMoney, Shift
from jaxsemi._models.valuation.zeros import require_varied_rest
from jaxsemi._report.result import Result
from jaxsemi._runtime import on_one_device
from jaxsemi._types import PerRow, Start
from jaxsemi._user_functions import RowFunction
from jaxsemi.pure._single_index.index import IndexFunction


@dataclass(frozen=True, kw_only=True)
class ThresholdOptions(Options):
    """Samples here have the bid as their first column."""

    placement = staticmethod(on_one_device)
    log: bool
    method: str
    g: IndexFunction | None
    start: Start
    zero: PerRow = None

    def for_refits(self, result: Result) -> Self:
        return replace(super().for_refits(result), zero=None)  # the sample has the marks

    def _review_shift(self, method: str, takes_g: bool) -> None:
        if self.g is not None and not takes_g:
            raise DataError(f"g= does not apply to method={method!r}. Omit it.")
        self.unused("without g=", *["start"] * (self.g is None))

    def _shift(self, sample: Sample) -> tuple[Shift, np.ndarray, list[str]]:
        """g, with its parameters' starting values and names."""
        if self.g is None:
            names = sample.names[1:]
            return Shift(None, len(names)), np.zeros(len(names)), names
        start = start_vector(self.start, None)
        function = RowFunction("g", self.g, start, sample.x[:, 1:])
        return Shift(function, len(start)), start, start_names(self.start)

    def _of_one_part(self, sample: Sample, method: str) -> FittedLaw:
        """By likelihood, with no logit for the zeros: the rows hold none, or the law makes them."""
        error, (shift, start, names) = PARAMETRIC.get(method, method), self._shift(sample)
        if error in ("logit", "probit") and not has_limits(sample):
            return fit_binary_law(error, sample, self.optimizer, self.max_steps)
        floor = 0.0 if zeros_of(sample) is not None and not self.log else None
        model = Acceptance(shift, error, floor=floor)
        if method == "spline":
            require_enough_rows(sample.sampling.nobs)
            model = replace(
                model, knots=knot_count(sample.sampling.size), truncated=floor is not None
            )
        solver = IntervalSolver(sample, model, self.optimizer, self.max_steps)
        return fit_interval_law(solver, start, names, self.log)

    def _by_likelihood(self, sample: Sample, method: str) -> FittedLaw:
        zero = zeros_of(sample)
        if zero is None or (method in PARAMETRIC and not self.log):
            return self._of_one_part(sample, method)
        require_varied_rest(sample, zero)
        return self._of_one_part(sample.subset(~zero), method).with_zeros(sample, zero, self.log)

    def _truncation(self, fit: FittedLaw, inference: Inference) -> str | None:
        if fit.reach is None:
            return None
        law, sample = fit.law, fit.law.sample
        # A kernel's mean takes a pass over all pairs of rows, so a typical row's stands in.
        rows = sample.counts.mean(sample.x)[None] if isinstance(law, KernelLaw) else None
        with silenced(ExtrapolationWarning):
            mean, variance = law.moment(InMoney(MEAN, self.log), rows, inference)
        has_zero = zeros_of(sample) is not None
        return fit.reach.truncation(self.log, has_zero, mean.item(), variance.item() ** 0.5)

    def _result(
        self, fit: FittedLaw, method: str, bid: str, details: dict[str, str]
    ) -> ValuationResult:
        law, sample = fit.law, fit.law.sample
        inference = Inference.of(sample.sampling, fit.estimate, fit.errors)
        unseen = (
            law.beyond(fit.seen, self.log) if fit.seen and isinstance(law, ShiftedLaw) else None
        )
        if method in BY_LIKELIHOOD:
            details = {**details, "Log-likelihood": f"{-fit.objective * sample.sampling.nobs:.3f}"}
        result = ValuationResult(
            model="Valuation",
            method=method,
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
            _truncation=self._truncation(fit, inference),
            _has_tails=method in BY_LIKELIHOOD,
            _unseen=unseen,
            _details={**details, **fit.details},
        )
        result._warn_if_truncated()
        return result
