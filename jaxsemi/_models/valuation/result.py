"""The result of `valuation` and `valuation_intervals`: means, truncated or whole."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsemi._errors import (
    DataError,
    ExtrapolationWarning,
    IdentificationWarning,
    silenced,
    warn,
)
from jaxsemi._inference.joint import Statistic
from jaxsemi._inference.resampling import Plan
from jaxsemi._models.valuation.by_group import by_group
from jaxsemi._models.valuation.kernel_law import KernelLaw
from jaxsemi._models.valuation.limits import has_limits
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.steps import rough_steps
from jaxsemi._models.valuation.tails import ABOVE, BELOW, MANY_PEOPLE, Unseen, matters
from jaxsemi._models.valuation.threshold import MEAN, Clip, InMoney
from jaxsemi._models.valuation.threshold_result import At, ThresholdResult, headed_if_truncated
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._report.result import with_features
from jaxsemi._settings import on_fit_device
from jaxsemi.pure._intervals.model import LocationScale, Spline


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ValuationResult(ThresholdResult, MeanModel):
    """The result of `valuation` or `valuation_intervals`.

    `params` are in money, or log money in a log model; those named "zero: " are a logit's.

    Attributes:
        method: The method that was used, which "auto" may have chosen.
    """

    method: str
    _law: ShiftedLaw | KernelLaw
    _has_tails: bool = False  # whether the law goes on beyond the bids
    _unseen: Unseen | None = None  # what lies there, if the law is an unknown one

    def _warn_if_truncated(self) -> None:
        super()._warn_if_truncated()
        if self._unseen and (message := self._unseen.describe(self._log)):
            warn(message, IdentificationWarning)

    @property
    def _has_spline(self) -> bool:
        return isinstance(self._law, ShiftedLaw) and isinstance(self._law.acceptance.error, Spline)

    @property
    def _fills_between_bids(self) -> bool:
        return self._has_spline and not self._covariates(self._sample.x).size

    def _by_draws(
        self, values: np.ndarray, number: Callable[[Any], np.ndarray], alpha: float
    ) -> pd.DataFrame | None:
        if self._inference.resamples is None or not isinstance(self._law, ShiftedLaw):
            return None
        return self._law.resampled_table(values, number, self._inference, alpha)

    def _of_group(self, rows: np.ndarray) -> Self:
        if not self._covariates(self._sample.x).size:
            raise DataError(
                "The model has no covariates, so it gives every group the same distribution. Add "
                "the grouping column to the formula, or use turnbull."
            )
        return replace(self, _law=replace(self._law, group=rows))

    def _share_above_statistic(self, bid: float, rows: np.ndarray) -> Statistic:
        return self._law.share_above(bid)

    def _free_indices(self, x: np.ndarray) -> np.ndarray | None:
        law = self._law
        if not isinstance(law, ShiftedLaw):
            return law.free_indices(x)
        if isinstance(law.acceptance.error, LocationScale) or not self._encodes_bid:
            return None
        index = x[:, 0] - law.shifts(x[:, 1:])
        # Follow-up bids reach beyond the first ones, which are all that the rows hold.
        ends = np.log(self._offered[[0, -1]]) if self._log else self._offered[[0, -1]]
        first = self._sample.x[:, 0]
        return (index - x[:, 0].clip(*ends) + x[:, 0].clip(first.min(), first.max()))[:, None]

    def _require_effects(self, method: str) -> None:
        super()._require_effects(method)
        if isinstance(self._law, KernelLaw):
            raise DataError(
                "The kernel methods have no marginal effects. Use contrasts, or method='curve'."
            )

    def _cap(self, r: InMoney, top: float | None) -> float | None:
        """Where a moment is truncated: as asked, or at the highest bid if its tail is hopeless."""
        highest = float(self._offered[-1])
        if top is None and self._unseen and self._unseen.dominates(ABOVE):
            return highest
        if top is not None and top != np.inf:
            return top
        if self._law.has_moment(r):
            return None
        warn(
            "Under the fitted distribution this moment is infinite or nearly so. It is reported "
            f"truncated at the highest bid, {highest:g}.",
            IdentificationWarning,
        )
        return highest

    def _base(self, bottom: float | None) -> float | None:
        """The same from below, in levels: at zero, or at the lowest bid if that is negative."""
        if bottom is None and not self._log and self._unseen and self._unseen.dominates(BELOW):
            return min(float(self._offered[0]), 0.0)
        return None if bottom == -np.inf else bottom

    def _limits(self, bottom: float | None, top: float | None) -> Clip:
        least = 0 if self._log or self._has_zero else -np.inf
        for name, limit in (("bottom", bottom), ("top", top)):
            if limit is not None and (not isinstance(limit, Real) or np.isnan(float(limit))):
                raise DataError(f"{name}={limit!r} must be an amount of money.")
        ends = np.array(
            [least if bottom is None else max(bottom, least), np.inf if top is None else top], float
        )
        if ends[0] >= ends[1]:
            raise DataError(f"top= must be above {ends[0]:g}, the least threshold that counts.")
        with np.errstate(divide="ignore"):
            return Clip(*(np.log(ends) if self._log else ends))

    def _name(self, r: InMoney, bottom: float | None, top: float | None) -> str:
        kind = "mean" if r.function == MEAN else "moment"
        if bottom is not None:
            where = f"below at {bottom:g}" if top is None else f"at {bottom:g} and {top:g}"
            return f"{kind} (truncated {where})"
        if top is not None:
            sooner = " or before" * bool(self._truncation and top > self._offered[-1])
            return f"{kind} (truncated at {top:g}{sooner})"
        return f"{kind} (truncated)" if self._truncation else kind

    def _moment(
        self, r: InMoney, at: At, bottom: float | None, top: float | None, alpha: float
    ) -> pd.DataFrame:
        """Its columns bear the number's name, which says where it is truncated."""
        bottom, top = self._base(bottom), self._cap(r, top)
        limits, inference = self._limits(bottom, top), self._inference

        def compute(x: np.ndarray | None) -> pd.DataFrame:
            values, variances = self._law.moment(r, x, inference, limits)
            if not np.isfinite(values).all():
                raise DataError("The moment is not finite. Check r, at zero too, or give top=.")
            drawn = self._by_draws(values, lambda law: law.moment_values(r, x, limits), alpha)
            if drawn is not None:
                return drawn
            table = inference.table(values, variances, alpha)
            if self._has_tails and self._log and r.function == MEAN and top is None:
                # A long tail errs by a factor, so the interval is symmetric in logs.
                factor = np.exp(np.minimum((table["upper"] - values) / values, 700))
                table = table.assign(lower=values / factor, upper=values * factor)
            return table

        return self._per_row(at, compute).rename_axis(columns=self._name(r, bottom, top))

    @on_fit_device
    def moment(
        self,
        r: Any,
        at: At = None,
        *,
        top: float | None = None,
        bottom: float | None = None,
        by: Any = None,
        hypothesis: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """E[r(W)]; the other arguments are those of `mean`.

        `r` is a power, or a continuous JAX function `r(w)` or `r(w, x)` of the threshold in
        money and a dict of the covariates.
        """
        wrapped = self._in_money(r)

        def in_group(rows: np.ndarray) -> tuple[pd.DataFrame, Statistic]:
            own, limits = (
                self._of_group(rows),
                self._limits(self._base(bottom), self._cap(wrapped, top)),
            )
            table = own._moment(wrapped, None, bottom, top, alpha)
            return table, own._law.population_moment(wrapped, limits)

        if by is None and hypothesis is None:
            found = self._moment(wrapped, at, bottom, top, alpha)
        else:
            found = by_group(self, "moment", in_group, at, by, hypothesis, alpha)
        if top is None or top > self._offered[-1]:
            self._warn_if_truncated()
        return headed_if_truncated(found)

    def mean(
        self,
        at: At = None,
        *,
        top: float | None = None,
        bottom: float | None = None,
        by: Any = None,
        hypothesis: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean threshold.

        Args:
            at: None averages over the sampled people. "mean" is for the mean of the encoded
                covariates, and a table gives one row for each of its own.
            top: Thresholds above this amount count as this amount: the truncated mean.
                Infinity asks for the whole mean, even where the default is truncated.
            bottom: The same from below. Zero keeps a model in levels from counting negative values.
            by: Average over the people of each group, as in `margins`. Groups differ only through
                the model's covariates.
            hypothesis: Report the groups' differences, as in `margins`.
        """
        return self.moment(
            MEAN, at, top=top, bottom=bottom, by=by, hypothesis=hypothesis, alpha=alpha
        )

    def _share_above(self, amount: float, alpha: float) -> pd.DataFrame:
        with silenced(ExtrapolationWarning):
            return self.acceptance([amount], alpha=alpha)

    def _within_the_bids(self, whole: pd.DataFrame, alpha: float) -> dict[str, pd.DataFrame]:
        """The mean without the tails that no bid reaches, if they matter, and who lies above."""
        (low, top), mean = self._offered[[0, -1]], InMoney(MEAN, self._log)
        quick = self._without_draws  # which is enough to see whether they do
        may_be_negative = low >= 0 and not (self._log or self._has_zero)
        negative = may_be_negative and quick._share_above(0, alpha)["estimate"].item() < 0.995

        def tables(fit: ValuationResult) -> tuple[pd.DataFrame, pd.DataFrame]:
            cut = fit._moment(mean, None, 0.0 if negative else None, top, alpha)
            return cut, fit._share_above(top, alpha)

        (cut, above), (value, error) = tables(quick), whole.iloc[0, :2]
        many = above["estimate"].item() > MANY_PEOPLE
        much = matters(value - cut["estimate"].item(), value, error)
        if whole.columns.name == "mean" and not (many or much):
            return {}
        cut, above = (cut, above) if quick is self else tables(self)
        return {str(cut.columns.name): cut, f"share above {top:g}": above}

    @property
    def _without_draws(self) -> Self:
        if self._inference.resamples is None:
            return self
        own = replace(self._inference.uncertainty, resamples=None)
        return replace(self, _inference=replace(self._inference, uncertainty=own))

    def _means(self, alpha: float) -> dict[str, pd.DataFrame]:
        mean = self._moment(InMoney(MEAN, self._log), None, None, None, alpha)
        found = {str(mean.columns.name): mean}
        if self._has_tails:
            found |= self._within_the_bids(mean, alpha)
        if self._top is not None:
            asked = self._moment(InMoney(MEAN, self._log), None, None, self._top, alpha)
            found[str(asked.columns.name)] = asked
        if self._has_zero:
            rest = self._share_above(0, alpha)
            swapped = {"lower": 1 - rest["upper"], "upper": 1 - rest["lower"]}
            found["share at zero"] = rest.assign(estimate=1 - rest["estimate"], **swapped)
        return found

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        return with_features(self.tidy(alpha), self._features(alpha))

    def _points(self) -> tuple[np.ndarray, np.ndarray, str] | None:
        if not has_limits(self._sample):
            return super()._points()
        return *rough_steps(self._sample), "Turnbull's estimate"

    def _resampled(self, plan: Plan, *groups: Any) -> Self:
        if self._inference.estimate.refits is None:
            raise DataError(
                f"method={self.method!r} has no coefficients to resample. Its errors come from "
                "influence functions; to allow for clusters, fit with cluster=."
            )
        return super()._resampled(plan, *groups)
