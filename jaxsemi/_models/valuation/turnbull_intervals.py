"""Turnbull's estimator for thresholds known to lie in intervals, as in double-bounded surveys."""

from dataclasses import dataclass, replace
from typing import Self, Unpack

import numpy as np
import pandas as pd

from jaxsemi._data.amounts import with_amounts
from jaxsemi._data.other_columns import OtherColumns
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame, row_values
from jaxsemi._errors import DataError
from jaxsemi._models.keywords import RowKeywords, with_shared_keywords
from jaxsemi._models.options import Options, estimate
from jaxsemi._models.valuation.answers import as_limits, limits_sample, with_zeros
from jaxsemi._models.valuation.limits import limits_of
from jaxsemi._models.valuation.steps import distinct_limits, steps_from_intervals
from jaxsemi._models.valuation.turnbull import step_result
from jaxsemi._models.valuation.turnbull_result import TurnbullResult
from jaxsemi._report.result import Result
from jaxsemi._types import Data, PerRow


@dataclass(frozen=True, kw_only=True)
class IntervalOptions(Options):
    lower: PerRow
    upper: PerRow
    zero: PerRow = None

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        if data is None and (np.asarray(self.lower).ndim != 1 or isinstance(self.upper, str)):
            raise DataError("Pass lower and upper as arrays, or as names of the columns of data=.")
        table = as_frame({"lower": self.lower} if data is None else data)
        table = with_amounts(
            table, [end for end in (self.lower, self.upper) if isinstance(end, str)]
        )
        low = as_limits(row_values(table, "lower", self.lower), -np.inf)
        high = as_limits(row_values(table, "upper", self.upper), np.inf)
        zero, nothing = self.zero, (low == 0) & (high == 0)
        if zero is None and nothing.any() and (high[~nothing] > 0).all():
            zero = nothing if (low[np.isfinite(low)] >= 0).all() else None
        extras = with_zeros(table, zero, low, high)
        answered = np.isfinite(low) | np.isfinite(high)
        low, high = extras["lower"], extras["upper"]
        if (wrong := low >= high).any():
            row = int(wrong.argmax())
            raise DataError(
                f"lower must be below upper, but {wrong.sum():,} rows break that, such as row "
                f"{table.index[row]} ({low[row]:g}, {high[row]:g}). Give an exact value a narrow "
                "interval."
            )
        distinct_limits(low, high)
        rows = replace(rows, **{k: row_values(table, k, v) for k, v in rows.per_row.items()})
        limits = pd.DataFrame({"lower": low, "upper": high}, table.index)
        name = "threshold between two limits"
        sample = limits_sample("lower + upper ~ 1", limits, rows, extras, answered, name)
        return replace(sample, others=OtherColumns.of(table, sample.kept))

    def for_refits(self, result: Result) -> Self:
        return replace(self, lower=None, upper=None, zero=None)

    def fit(self, sample: Sample) -> TurnbullResult:
        details = {"Bids": f"{len(distinct_limits(*limits_of(sample)))} levels"}
        has_bid = bool(sample.names)  # as a sample stored before format 8 has
        steps, model = steps_from_intervals(sample), "Turnbull, from intervals"
        return step_result(
            sample, steps, model=model, _bid="bid", _encodes_bid=has_bid, _details=details
        )


@with_shared_keywords
def turnbull_intervals(
    lower: PerRow,
    upper: PerRow,
    data: Data | None = None,
    *,
    zero: PerRow = None,
    **shared: Unpack[RowKeywords],
) -> TurnbullResult:
    """The distribution of a threshold that each row places between two limits.

    Args:
        lower: The highest bid accepted; 0, -inf or NaN if none was. Limits of (0, 0) mark a zero.
        upper: The lowest bid refused; inf or NaN if none was.
        data: A table, if the other arguments name its columns.
        zero: True for the people known to value the good at zero.
        weights: Survey weights. The rest is as for `sls`.
    """
    options = IntervalOptions(lower=lower, upper=upper, zero=zero)
    return estimate(turnbull_intervals, options, "", data, **shared)
