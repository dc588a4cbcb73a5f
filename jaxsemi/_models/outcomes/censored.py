"""Censored and truncated regression: y is index + error, within limits."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from jaxsemi._data.amounts import amounts_in, as_amounts, with_amounts
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame, column_names
from jaxsemi._errors import DataError, DataWarning, require_choice, require_flag, warn, warn_unused
from jaxsemi._models.keywords import DeviceKeywords, with_shared_keywords
from jaxsemi._models.options import estimate
from jaxsemi._models.outcomes.limited import (
    LimitedOptions,
    LimitedResult,
    LimitedSample,
    limited_sample,
)
from jaxsemi._models.outcomes.quantities import limit_columns
from jaxsemi._models.outcomes.result import Target
from jaxsemi._report.result import Result
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, PerRow
from jaxsemi.pure._outcomes.laws import CENSORED
from jaxsemi.pure._outcomes.limited import LimitedOutcome

_SIDES = {"lower": -np.inf, "upper": np.inf}
# A value is at a limit if float32 may have parted them, and the gap is nothing beside the spread.
_ROUNDING, _NEGLIGIBLE = 2e-7, 1e-4
_HEAP, _FEWEST_IN_A_HEAP = 0.02, 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CensoredResult(LimitedResult):
    """The result of `censored`. Predictions, margins and effects are of the observed outcome."""

    def predicting(self, kind: str, values: Any = None) -> Self:
        """The same fit, with predictions, margins and effects of another kind.

        "observed" is the mean of the outcome as recorded, "latent" the index, and "within" the
        mean between the limits. "at_limit", "at_lower" and "at_upper" are chances.
        """
        name, truncated = self._sample.outcome, self._brackets()[2] is not None
        kinds = {
            "observed": ("truncated" if truncated else "clipped", f"E[{name}]"),
            "latent": ("index", f"latent {name}"),
            "within": ("truncated", f"E[{name} | within the limits]"),
            "at_limit": ("outside", f"P({name} at a limit)"),
            "at_lower": ("outside", f"P({name} at its lower limit)"),
            "at_upper": ("outside", f"P({name} at its upper limit)"),
        }
        require_choice("kind", kind, kinds)
        warn_unused(["values"] * (values is not None), "on a censored fit")
        quantity, label = kinds[kind]
        if quantity == "outside":
            if not any(s in self._sample.extras for s in _SIDES if kind in ("at_limit", f"at_{s}")):
                raise DataError(f"The fit has no such limit, so {label} is zero.")
            if truncated and self._model.is_free:
                raise DataError(
                    "A truncated sample does not show how much lies past its limits, unless a law "
                    "is assumed. Ask fit.baseline."
                )
            label = label.replace(" at ", " past ") if truncated else label
        return self._aimed(quantity, Target(kind, label))

    def _new_limit(self, side: str, table: pd.DataFrame) -> Any:
        fitted, name = self._sample.extras[side], getattr(self._usual, side)
        if name in column_names(table):
            if (limit := amounts_in(table, name)).hasnans:
                raise DataError(f"The limit {fitted.name!r} has missing values. Use inf for none.")
            return limit.to_numpy(float)
        if fitted.min() < fitted.max():
            raise DataError(
                f"The {side} limit differs from row to row. Give it to the fit as a column's name, "
                "and put that column in the new data; or ask for predicting('latent')."
            )
        return fitted.iloc[0]

    def _limits(self, rows: Sample | pd.DataFrame) -> list[np.ndarray]:
        unused = {"latent": _SIDES, "at_lower": ["upper"], "at_upper": ["lower"]}
        ends = {
            side: rows.extras[side] if isinstance(rows, Sample) else self._new_limit(side, rows)
            for side in _SIDES
            if side in self._sample.extras and side not in unused.get(self._target.kind, ())
        }
        columns = limit_columns(**ends)
        return [columns if (columns != columns[0]).any() else columns[:1]]


def _within_limits(sample: LimitedSample) -> np.ndarray:
    """The outcome, with any value that only rounding keeps from its limit put there."""
    y, (lower, upper) = sample.y, np.broadcast_arrays(*sample.limits(), sample.y)[:2]
    if (crossed := lower >= upper).any():
        raise DataError(
            f"lower= must be below upper=, but in row {sample.frame.index[crossed.argmax()]} they "
            f"are {lower[crossed][0]:g} and {upper[crossed][0]:g}. Use None for no limit."
        )
    for side, limit in zip(_SIDES, (lower, upper), strict=True):
        near = abs(y - limit) <= np.minimum(_ROUNDING * abs(limit), _NEGLIGIBLE * y.std())
        y = np.where(near, limit, y)
        if (beyond := y < limit if side == "lower" else y > limit).any():
            row = beyond.argmax()
            raise DataError(
                f"The outcome {sample.outcome!r} is beyond its {side} limit in {beyond.sum():,} "
                f"rows, such as {y[row]:.10g} against {limit[row]:.10g} in row "
                f"{sample.frame.index[row]}. Correct those values, or give {side}= the right "
                "limit, or None."
            )
    return y


def _warn_of_heaps(sample: Sample, outcome: LimitedOutcome) -> None:
    """At either end of the values that count as exact, as where a limit was not given."""
    exact, truncated = outcome.lower == outcome.upper, outcome.window is not None
    values, places = np.unique(sample.y[exact], return_inverse=True)
    sizes = np.bincount(places, np.broadcast_to(sample.counts.each, len(exact))[exact])
    least = max(_HEAP * sample.sampling.nobs, _FEWEST_IN_A_HEAP)
    for side, end, others in (("lower", 0, sizes[1:]), ("upper", -1, sizes[:-1])):
        # Next to a limit that binds, a rounded value may well be the commonest.
        binds = side in sample.extras if truncated else np.isinf(getattr(outcome, side)).any()
        if len(others) and sizes[end] > max(least, 2 * binds * others.max()):
            warn(
                f"{sizes[end]:,.0f} rows of {sample.outcome!r} share its "
                f"{'greatest' if end else 'least'} value, so predictions may be off. If they were "
                f"censored there, pass {side}={values[end]:.10g}"
                f"{' without truncated=' * truncated}.",
                DataWarning,
            )


@dataclass(frozen=True, kw_only=True)
class CensoredOptions(LimitedOptions):
    laws = CENSORED

    lower: Any = 0
    upper: Any = None
    truncated: bool = False

    @property
    def named(self) -> dict[str, str]:
        """The limits that were given as columns' names."""
        return {s: name for s in _SIDES if isinstance(name := getattr(self, s), str)}

    def for_refits(self, result: Result | None) -> Self:
        """The sample has the limits' values."""
        lower, upper = map(self.named.get, _SIDES)
        return replace(super().for_refits(result), lower=lower, upper=upper)

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        require_flag("truncated", self.truncated)
        table, given = with_amounts(as_frame(data), self.named.values()), {}
        for side, none in _SIDES.items():
            limit = getattr(self, side)
            limit = limit.item() if getattr(limit, "shape", None) == () else limit
            if isinstance(limit, Real):
                if isinstance(limit, bool) or np.isnan(float(limit)):
                    raise DataError(f"{side}={limit!r} must be a number, a column, or None.")
                limit = None if limit == none else np.full(len(table), float(limit))
            given[side] = limit
        if self.truncated and all(limit is None for limit in given.values()):
            raise DataError("truncated=True needs a limit. Give lower= or upper=.")
        sample = limited_sample(formula, table, rows, given)
        limits = {
            s: as_amounts(sample.extras[s]).astype(float) for s in _SIDES if s in sample.extras
        }
        sample = replace(sample, extras={**sample.extras, **limits})
        return replace(sample, y=_within_limits(sample))

    def fit(self, sample: Sample) -> CensoredResult:
        assert isinstance(sample, LimitedSample)
        outcome = LimitedOutcome.of(sample.y, *sample.limits(), self.truncated)
        _warn_of_heaps(sample, outcome)
        kind = "Truncated" if self.truncated else "Censored"
        title = f"{kind} {self.law.name}" if self.law else f"{kind}, free law"
        title = "Tobit" if title == "Censored normal" else title
        return self.fitted(sample, outcome, CensoredResult, title).predicting("observed")


@with_shared_keywords
def censored(
    formula: str,
    data: Data,
    *,
    lower: float | PerRow = 0,
    upper: float | PerRow = None,
    truncated: bool = False,
    method: str = "auto",
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    **shared: Unpack[DeviceKeywords],
) -> CensoredResult:
    """Fit y = index + error, recorded as a limit when beyond it, with the error's law unknown.

    Coefficients are in the outcome's units. Under a free law the intercept is the error's
    interquartile mean. Arguments not listed are those of `sls`.

    Args:
        lower: The limit: a number, a column, or None. A row with no limit has -inf.
        upper: Likewise, with inf.
        truncated: Whether rows beyond the limits are missing from the sample altogether.
        method: "auto" is "spline", which leaves the law free. Parametric: "normal", which is the
            tobit (Tobin, 1958), or "logistic".
        vcov: For a parametric law, as in `probit`.
    """
    options = CensoredOptions(
        lower=lower,
        upper=upper,
        truncated=truncated,
        method=method,
        vcov=vcov,
        optimizer=optimizer,
        max_steps=max_steps,
    )
    return estimate(censored, options, formula, data, **shared)
