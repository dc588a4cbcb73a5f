"""Durations, some of them cut short: log y is index + error, an accelerated failure time."""

from dataclasses import dataclass, replace
from typing import Self, Unpack

import pandas as pd

from jaxsemi._data.outcome import yes_or_no
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._errors import DataError, quoted
from jaxsemi._models.keywords import DeviceKeywords, with_shared_keywords
from jaxsemi._models.options import estimate
from jaxsemi._models.outcomes.duration_result import DurationResult
from jaxsemi._models.outcomes.limited import LimitedOptions, LimitedSample, limited_sample
from jaxsemi._report.result import Result
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, PerRow
from jaxsemi.pure._outcomes.laws import DURATION
from jaxsemi.pure._outcomes.limited import LimitedOutcome


def _has_ended(event: pd.Series) -> pd.Series:
    """Codes such as 1 and 2 are refused, as either might be the end."""
    if (ended := yes_or_no(event)) is None:
        found = event.unique().tolist()
        raise DataError(
            f"The event {event.name!r} must be 1 or true where a spell ended, and 0 or false where "
            f"it was cut short, but it holds {quoted(found)}. Compare it with the value that means "
            f"the end, as in event=data[{event.name!r}] == {found[0]!r}."
        )
    return pd.Series(ended, event.index, name=event.name)


@dataclass(frozen=True, kw_only=True)
class DurationOptions(LimitedOptions):
    laws = DURATION

    event: PerRow = None

    def for_refits(self, result: Result | None) -> Self:
        return replace(super().for_refits(result), event=None)  # the sample has it

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        sample = limited_sample(formula, as_frame(data), rows, {"event": self.event})
        if (wrong := sample.y <= 0).any():
            raise DataError(
                f"The duration {sample.outcome!r} is zero or less in {wrong.sum():,} rows, such as "
                f"{sample.y[wrong][0]:g} in row {sample.frame.index[wrong.argmax()]}. Give it in "
                "its own units, not as a logarithm. If 0 means under one period, use half a period."
            )
        if "event" not in sample.extras:
            return sample
        return replace(
            sample, extras={**sample.extras, "event": _has_ended(sample.extras["event"])}
        )

    def fit(self, sample: Sample) -> DurationResult:
        assert isinstance(sample, LimitedSample)
        outcome = LimitedOutcome.of(sample.y, *sample.limits(), log=True)
        title = f"Duration, {self.law.name if self.law else 'free law'}"
        return self.fitted(sample, outcome, DurationResult, title).predicting("median")


@with_shared_keywords
def duration(
    formula: str,
    data: Data,
    *,
    event: PerRow = None,
    method: str = "auto",
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    **shared: Unpack[DeviceKeywords],
) -> DurationResult:
    """Fit log duration = index + error, with the error's law unknown.

    A positive coefficient lengthens spells. Under a free law the intercept is the error's
    interquartile mean. Arguments not listed are those of `sls`.

    Args:
        event: A column that is 1 where the spell ended, and 0 where it was cut short. By default
            all ended.
        method: "auto" is "spline", which leaves the law free. Parametric: "weibull", "log_normal"
            or "log_logistic".
        vcov: For a parametric law, as in `probit`.
    """
    options = DurationOptions(
        event=event, method=method, vcov=vcov, optimizer=optimizer, max_steps=max_steps
    )
    return estimate(duration, options, formula, data, **shared)
