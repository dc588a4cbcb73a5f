"""What censored outcomes and durations share: a number that some rows show exactly."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxsemi._data.checks import blamed
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, amounts_among, encode_sample, read_equation
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    IdentificationWarning,
    NoEstimateError,
    quoted,
    warn,
)
from jaxsemi._inference.estimate import Estimate
from jaxsemi._models.outcomes.procedure import LatentOptions
from jaxsemi._models.outcomes.quantities import Latent
from jaxsemi._models.outcomes.result import LatentResult
from jaxsemi._types import PerRow
from jaxsemi.pure._identification import FEWEST_ROWS, beyond_span, separating_limits
from jaxsemi.pure._intervals.likelihood import Brackets
from jaxsemi.pure._intervals.smoothness import seen_range
from jaxsemi.pure._likelihood import LikelihoodRefits
from jaxsemi.pure._outcomes.limited import LimitedOutcome

R = TypeVar("R", bound="LimitedResult")
_UNEVEN = 0.001  # the p-value at which a fit warns of heteroskedasticity
_QUARTILE = 0.25


@dataclass(frozen=True)
class LimitedSample(Sample):
    def limits(self) -> tuple[Any, Any]:
        """Each row's, with infinity for none. A spell that was cut short is at its upper one."""
        if "event" in self.extras:
            return -np.inf, np.where(self.extras["event"], np.inf, self.y)
        lower, upper = (
            self.extras[side].to_numpy() if side in self.extras else none
            for side, none in (("lower", -np.inf), ("upper", np.inf))
        )
        return lower, upper

    def amounts(self) -> Iterator[tuple[pd.Series, np.ndarray]]:
        """A limit is no stray value, however far out."""
        yield from amounts_among(self.frame, self.encoder, np.arange(len(self.y)))
        lower, upper = self.limits()
        rows = np.flatnonzero((self.y > lower) & (self.y < upper))
        yield pd.Series(self.y[rows], self.frame.index[rows], name=self.outcome), rows


def limited_sample(
    formula: str, table: pd.DataFrame, rows: RowOptions, extras: Mapping[str, PerRow]
) -> LimitedSample:
    named = [source for source in extras.values() if isinstance(source, str)]
    left, right = read_equation(formula, table, rows, named)
    if "1" not in map(str, right.terms):
        warn("A constant is fitted whatever the formula says: it is the error's own.", DataWarning)
    sample = encode_sample(table, left, right, rows, intercept=False, binary=None, extras=extras)
    return LimitedSample(**vars(sample))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LimitedResult(LatentResult):
    """A fitted model of a number that is censored or truncated."""

    @property
    def _in_outcome_units(self) -> bool:
        return True

    @property
    def _beside_index(self) -> list[str]:
        return list(self._model.error.names)

    def _brackets(self) -> tuple[np.ndarray, np.ndarray, Any]:
        rows = self._problem.rows
        return rows.lower, rows.upper, rows.window

    def _errors(self) -> np.ndarray:
        intercept, slopes, *_ = self._model.parts(self._response.params)
        return np.array(self._brackets()[:2]) - self._sample.x @ slopes - intercept


def _refuse_degenerate(sample: Sample, recorded: Brackets, fitted: Brackets) -> None:
    """The `fitted` rows may have intervals in place of values that were `recorded` alike."""
    white, exact = whiten(sample.x, sample.sampling, sample.names), recorded.lower == recorded.upper
    if not beyond_span(recorded.lower[exact, None], sample.x[exact], sample.weights[exact]).item():
        raise NoEstimateError(
            f"The regressors give the uncensored values of {sample.outcome!r} exactly, so there is "
            "no error to describe. Remove any regressor that is computed from the outcome."
        )
    by_outcome, *involved = separating_limits(fitted.lower, fitted.upper, white, True)
    names = [name for name, is_involved in zip(sample.names, involved, strict=True) if is_involved]
    if by_outcome or names:
        sides = np.where(np.isfinite(fitted.upper - fitted.lower), 0.5, np.isfinite(fitted.lower))
        raise NoEstimateError(
            f"Perfect separation: {quoted(blamed(sample, names, sides)) or 'a constant'} can "
            f"predict {sample.outcome!r} without error, or mark a group that is all censored or "
            "all at one extreme value, so the model has no finite estimate. Remove the column, "
            "merge that category with another, or add data."
        )


def _review_fit(fit: LimitedResult) -> None:
    sample, residuals = fit._sample, fit._residuals()
    if fit._model.is_free:
        chances = np.where(np.isfinite(fit._brackets()[:2]), residuals.chances, np.inf)
        low, high = seen_range(chances[0], chances[1], sample.counts)
        if (unseen := max(low, 1 - high)) > _QUARTILE:
            warn(
                f"No row shows the {'lowest' if low > 1 - high else 'highest'} {unseen:.0%} of the "
                "error's law, so the intercept, and whatever else depends on that part, rests on "
                "the spline's prior. The slopes do not.",
                ExtrapolationWarning,
            )
    try:
        test = fit._spread_test(rows=residuals)
    except DataError:  # as with no regressor, or too few clusters
        return
    if test.pvalue < _UNEVEN:
        warn(
            f"The error's spread seems to change with the regressors ({test._statistic(1)}, "
            f"p < {_UNEVEN}). Under censoring that biases the coefficients, whatever the law. Add "
            "terms, transform the outcome, or fit groups apart; heteroskedasticity_test(on=) "
            "tells which regressor it is.",
            IdentificationWarning,
        )


@dataclass(frozen=True, kw_only=True)
class LimitedOptions(LatentOptions):
    def fitted(self, sample: Sample, outcome: LimitedOutcome, kind: type[R], title: str) -> R:
        law, exact = self.law, outcome.lower == outcome.upper
        count = int(sample.counts.count(exact))
        if count < (least := len(sample.names) + 2 if law else FEWEST_ROWS):
            raise NoEstimateError(
                f"{count or 'None'} of the {sample.sampling.nobs:,} rows of {sample.outcome!r} "
                f"{'is' if count < 2 else 'are'} uncensored, where at least {least} must be. Check "
                "the limits or the event, or add data."
                + f" method={next(iter(self.laws))!r} needs fewer."
                * (count > 0 and not law)
            )
        if not np.ptp(sample.y[exact]):
            raise NoEstimateError(
                f"The uncensored rows of {sample.outcome!r} all have the value "
                f"{sample.y[exact][0]:g}. For an outcome of two values, use klein_spady or probit."
            )
        fitted = outcome if law else outcome.rounded(sample.sampling)
        _refuse_degenerate(sample, outcome.brackets(sample.x), fitted.brackets(sample.x))
        solver = self.solver(sample, len(sample.names))
        fit = fitted.fit(sample.x, solver)
        error, refits = solver.model.error, LikelihoodRefits(fit.problem, fit.curvature)
        found = Estimate(
            [INTERCEPT, *sample.names, *error.names], fit.values, fit.influence, refits
        )
        model = Latent(error, len(sample.names), log=outcome.log)
        details = {} if outcome.window else {"Censored": f"{sample.sampling.nobs - count:,}"}
        result = kind(model=title, **self.fields(sample, fit, found, model, **details))
        if result.converged:
            _review_fit(result)
        return result
