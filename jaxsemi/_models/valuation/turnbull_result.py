"""The result of Turnbull's estimator: acceptance at a few bids, and what follows from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxsemi._data.amounts import as_amounts
from jaxsemi._data.table import as_frame, as_numbers, get_column, select_columns
from jaxsemi._errors import DataError, require_choice, warn_unused
from jaxsemi._inference.joint import Statistic
from jaxsemi._models.valuation.by_group import by_group
from jaxsemi._models.valuation.step_law import PLACES, StepLaw
from jaxsemi._models.valuation.threshold import MEAN, InMoney
from jaxsemi._models.valuation.threshold_result import At, ThresholdResult, headed_if_truncated
from jaxsemi._report.result import Procedure, with_features
from jaxsemi._report.rows import for_rows
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TurnbullResult(ThresholdResult):
    """The result of `turnbull` or `turnbull_intervals`. `params` is P(W > bid) at each bid.

    Attributes:
        method: Always "turnbull".
    """

    method: str = "turnbull"
    _law: StepLaw
    _answers: bool = True  # whether rows are single answers, which have raw shares
    # From `valuation`, intervals span all that the bounds allow, and `at` picks out a cell.
    _cell: Procedure | None = None

    @cached_property
    def _offered(self) -> np.ndarray:
        if self._encodes_bid or self._has_zero:
            return super()._offered
        return np.unique(self._sample.y)  # each interval's upper limit, or else its lower

    def _per_row(self, at: At, compute: Callable[[None], pd.DataFrame]) -> pd.DataFrame:
        """With no covariates, every row of `at` has the population's answer."""
        found = compute(None)
        if isinstance(at, str):
            require_choice("at", at, ["mean"])
        index = found.index if at is None or isinstance(at, str) else as_frame(at).index
        return found.iloc[[0] * len(index)].set_axis(index)

    def _fit_cell(self, variables: list[str], values: tuple[Any, ...]) -> "TurnbullResult":
        """The estimate for the rows whose covariates have these values."""
        sample, cell = self._sample, dict(zip(variables, values, strict=True))
        rows = np.all([sample.frame[name] == value for name, value in cell.items()], axis=0)
        if self._cell is None or len(np.unique(sample.y[rows])) < 2:
            raise DataError(
                f"Too few sampled rows have {cell} to bound their thresholds. Use method='logit'."
            )
        fit = self._cell.fit(sample.subset(rows))
        if self._law.trials is None:  # a result stored without them keeps its intervals
            fit = replace(fit, _law=replace(fit._law, trials=None))
        return fit

    def _resampled_alike(self, cell: "TurnbullResult") -> "TurnbullResult":
        if (drawn := self._inference.resamples) is None:
            return cell
        return cell.bootstrap(len(drawn.succeeded), seed=drawn.seed)

    def _of_group(self, rows: np.ndarray) -> "TurnbullResult":
        if (procedure := self._cell or self._procedure) is None:
            raise DataError("This result was stored without its options. Fit it again for by=.")
        try:
            return self._resampled_alike(procedure.fit(self._sample.subset(rows)))
        except DataError as error:
            raise DataError(
                f"A group of {rows.sum():,} rows cannot be estimated alone. Merge it. {error}"
            ) from error

    def _statistic(self, gradient: np.ndarray, rows: np.ndarray) -> Statistic:
        """A function of a group's shares, as the whole sample's rows move it."""
        direct, influence = np.zeros(len(rows)), self._inference.estimate.influence
        if influence is not None and influence.rows is not None:
            direct[rows] = influence.rows @ (gradient @ influence.jacobian)
        return Statistic(0.0, np.zeros(0), direct)

    def _share_above_statistic(self, bid: float, rows: np.ndarray) -> Statistic:
        return self._statistic(self._law.gradients(np.array([bid]))[0], rows)

    def _by_cell(self, at: At, report: Callable[["TurnbullResult"], pd.DataFrame]) -> pd.DataFrame:
        if isinstance(at, str):
            raise DataError(
                "Turnbull's estimator has no model of the covariates, and so nothing at their "
                "mean. Give at= a table of cells, or omit it."
            )
        variables = [name for name in self._sample.frame if name != self._bid]
        rows = select_columns(as_frame(at), variables)
        found = {
            key: report(self._resampled_alike(self._fit_cell(variables, key)))
            for key in dict.fromkeys(rows.itertuples(index=False))
        }
        return pd.concat([found[key] for key in rows.itertuples(index=False)]).set_axis(rows.index)

    def _has_cells(self, at: At) -> bool:
        return at is not None and self._sample.frame.shape[1] > 1

    def _bound(self, r: InMoney, kind: str, top: float | None, alpha: float) -> pd.DataFrame:
        require_choice("kind", kind, PLACES)
        law = self._law
        if top is not None and not law.floor < top < np.inf:
            raise DataError(f"top={top!r} must be finite, and above {law.floor:.6g}.")
        value, gradient = law.moment(r, kind, law.bids[-1] if top is None else top)
        table = self._inference.table(
            np.array([value]), self._inference.variances(gradient[None]), alpha
        )
        below, above = np.hypot(value - table["lower"].item(), law.margins(gradient, alpha))
        name = f"{'mean' if r.function == MEAN else 'moment'}, {kind}" + " bound" * (
            kind != "interpolated"
        )
        if top is not None and (top < law.bids[-1] or kind != "lower"):
            name += f", truncated at {top:g}"
        elif top is None and kind != "lower" and law.share_beyond > 0:
            name += ", truncated"
        return table.assign(lower=value - below, upper=value + above).rename_axis(columns=name)

    def _exact_margins(self, alpha: float) -> tuple[Any, Any]:
        below, above = self._law.margins_at_knots(alpha)
        return below, above

    @on_fit_device
    def moment(
        self,
        r: Any,
        at: At = None,
        *,
        kind: str = "lower",
        top: float | None = None,
        by: Any = None,
        hypothesis: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """E[r(W)] for a power or a JAX function r; the other arguments are those of `mean`."""

        def in_group(rows: np.ndarray) -> tuple[pd.DataFrame, Statistic]:
            table = (own := self._of_group(rows)).moment(r, kind=kind, top=top, alpha=alpha)
            highest = own._law.bids[-1] if top is None else top
            return table, own._statistic(own._law.moment(own._in_money(r), kind, highest)[1], rows)

        if by is not None or hypothesis is not None:
            name = f"{'mean' if r is MEAN else 'moment'} ({kind})"
            return by_group(self, name, in_group, at, by, hypothesis, alpha)
        if self._has_cells(at):
            return self._by_cell(at, lambda cell: cell.moment(r, kind=kind, top=top, alpha=alpha))
        wrapped = self._in_money(r)
        if wrapped.covariates is not None:
            raise DataError("Turnbull's estimator has no model of covariates. Use r(w) alone.")
        if top is not None and top >= self._law.bids[-1] and kind == "lower" and not self._cell:
            warn_unused(["top"], "on the lower bound")
        if top is None and (kind != "lower" or self._cell is not None):
            self._warn_if_truncated()
        table = self._bound(wrapped, kind, top, alpha)
        if self._cell is not None:
            both = pd.concat([self._bound(wrapped, end, top, alpha) for end in ("lower", "upper")])
            table = table.assign(lower=both["lower"].min(), upper=both["upper"].max())
        return self._per_row(at, lambda _: headed_if_truncated(table))

    def mean(
        self,
        at: At = None,
        *,
        kind: str = "lower",
        top: float | None = None,
        by: Any = None,
        hypothesis: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A bound on the mean, or Kristrom's interpolation between the bounds.

        Args:
            kind: "lower" (the usual Turnbull mean), "upper" or "interpolated".
            top: The highest possible threshold. Without it, the upper bound and the
                interpolation are truncated at the highest bid. Below that bid it truncates all.
            by: Estimate each group's distribution from its own answers; as in `margins`.
            hypothesis: Report the differences of the groups' bounds, as in `margins`.
        """
        return self.moment(MEAN, at, kind=kind, top=top, by=by, hypothesis=hypothesis, alpha=alpha)

    def _quantile(
        self, q: float, x: np.ndarray | None, alpha: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        table, unreached = super()._quantile(q, x, alpha)
        if self._cell is not None:
            knots = np.concatenate([[-np.inf], self._law.knots, [np.inf]])
            table["lower"] = knots[np.searchsorted(knots, table["lower"], "right") - 1]
            table["upper"] = knots[np.searchsorted(knots, table["upper"])]
        return table, unreached

    def quantile(
        self,
        q: float,
        at: At = None,
        *,
        by: Any = None,
        hypothesis: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The q-quantile of the threshold, by straight lines between the bids."""
        if self._has_cells(at) and by is None and hypothesis is None:
            return self._by_cell(at, lambda cell: cell.quantile(q, alpha=alpha))
        return super().quantile(q, at, by=by, hypothesis=hypothesis, alpha=alpha)

    def margins(self, *_args: Any, **_options: Any) -> NoReturn:
        """Refused, as there is no model of the covariates."""
        raise DataError(
            "Turnbull's estimator has no model in which to set a variable, so it has "
            "no marginal effects, margins or contrasts. Use mean(by=) or acceptance(), or fit "
            "valuation with method='spline'."
        )

    contrasts = marginal_effects = plot_margins = plot_effects = margins

    @on_fit_device
    def predict(self, new_data: Data | None = None) -> pd.Series:
        """The share accepting each row's bid."""
        sample, variables = self._sample, [name for name in self._sample.frame if name != self._bid]
        if not self._encodes_bid:
            return self._at_amounts(new_data).rename(sample.outcome)
        if not variables:
            money = np.exp if sample.names != [self._bid] else np.asarray  # valuation's log=True
            found = for_rows(sample, new_data, lambda x: self.acceptance(money(x[:, 0])))
            return found["estimate"].rename(sample.outcome)
        rows = sample.frame.iloc[sample.listed] if new_data is None else as_frame(new_data)
        bids, shares = as_numbers(get_column(rows, self._bid)), np.empty(len(rows))
        cells = select_columns(rows, variables).reset_index(drop=True)
        for key, where in cells.groupby(variables, observed=True, dropna=False):
            shares[where.index] = self._fit_cell(variables, key).acceptance(bids[where.index])[
                "estimate"
            ]
        return pd.Series(shares, rows.index, name=sample.outcome)

    def _at_amounts(self, new_data: Data | None) -> pd.Series:
        """For intervals: at a new row's bid, or at a fitted row's upper limit, if it has one."""
        bids = pd.Series(self._sample.y, self._sample.frame.index)
        if new_data is not None:
            bids = as_amounts(get_column(as_frame(new_data), self._bid)).astype(float)
        if (known := bids.notna().to_numpy()).any():
            shares = self.acceptance(bids[known])["estimate"].set_axis(np.flatnonzero(known))
            return shares.reindex(range(len(bids))).set_axis(bids.index)
        raise DataError(f"The new data have no complete row. Give a value for {self._bid!r}.")

    def _means(self, alpha: float) -> dict[str, pd.DataFrame]:
        means = [self._bound(InMoney(MEAN, False), kind, None, alpha) for kind in PLACES]
        if self._top is not None:
            means += [self._bound(InMoney(MEAN, False), kind, self._top, alpha) for kind in PLACES]
        return {str(mean.columns.name): mean for mean in means}

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        shares = self.tidy(alpha).assign(statistic=np.nan, p_value=np.nan)
        return with_features(shares.rename(lambda bid: f"P(W > {bid})"), self._features(alpha))

    def _table(self, alpha: float) -> pd.DataFrame:
        table, (below, above) = super()._table(alpha), self._exact_margins(alpha)
        certain = table["std_error"].between(0, 1e-12, "neither")  # a share of 1, but for rounding
        table.loc[certain, ["std_error", "statistic"]] = 0.0, np.inf
        ends = {"lower": table["lower"] - below[1:], "upper": table["upper"] + above[1:]}
        return table.assign(**{name: end.clip(0, 1) for name, end in ends.items()})

    def _plotted_bids(self) -> np.ndarray:
        return self._law.knots

    def _points(self) -> tuple[np.ndarray, np.ndarray, str] | None:
        return super()._points() if self._answers else None
