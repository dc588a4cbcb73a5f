"""The result of Turnbull's estimator: acceptance at a few bids, and what follows from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.table import as_frame, as_numbers, get_column, select_columns
from jaxsemi._errors import DataError, require_choice, warn_unused
from jaxsemi._inference.inference import Inference
from jaxsemi._models.valuation.result import MEAN, ThresholdResult, values_and_slopes
from jaxsemi._models.valuation.threshold import InMoney
from jaxsemi._report.result import Procedure, with_features
from jaxsemi._report.rows import for_rows
from jaxsemi._runtime import fetch, in_float64
from jaxsemi._types import Data

_KINDS = ("lower", "interpolated", "upper")


@dataclass(frozen=True)
class StepLaw:
    """P(W > bid) at increasing bids, joined by straight lines, and 1 at `floor`."""

    bids: np.ndarray
    shares: np.ndarray
    floor: float

    @property
    def knots(self) -> np.ndarray:
        return np.append(self.floor, self.bids)

    def moment(
        self,
        r: InMoney,
        _x: np.ndarray | None,
        inference: Inference,
        kind: str = "lower",
        top: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """With each gap's mass at its lower end, spread evenly, or at its upper end."""
        knots = np.append(self.knots, self.bids[-1] if top is None else top)
        within = {"lower": [0.0], "upper": [1.0], "interpolated": (np.arange(64) + 0.5) / 64}[kind]
        w = knots[:-1, None] + np.diff(knots)[:, None] * np.asarray(within)
        values = (
            w if r.function == MEAN else fetch(values_and_slopes(r, w, np.zeros((len(w), 1))))[0]
        )
        steps = np.diff(values.mean(axis=1))
        return np.array([values[0].mean() + steps @ self.shares]), inference.variances(steps[None])

    def curves(self, _x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        return self.knots[None], np.append(1.0, self.shares)[None]

    def variances(
        self, bids: np.ndarray, _x: np.ndarray | None, inference: Inference
    ) -> np.ndarray:
        picks = np.array(
            [np.interp(bids, self.knots, unit) for unit in np.eye(len(self.knots))[1:]]
        )
        return inference.variances(picks.T)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TurnbullResult(ThresholdResult):
    """The result of `turnbull` or `turnbull_intervals`. `params` is P(W > bid) at each bid."""

    method: str = "turnbull"
    _law: StepLaw
    _answers: bool = True  # whether rows are single answers, which have raw shares
    # From `valuation`, intervals span all that the bounds allow, and `at` picks out a cell.
    _cell: Procedure | None = None

    def _per_row(self, at: Data | None, compute: Callable[[None], pd.DataFrame]) -> pd.DataFrame:
        """With no covariates, every row of `at` has the population's answer."""
        found = compute(None)
        index = found.index if at is None else as_frame(at).index
        return found.iloc[[0] * len(index)].set_axis(index)

    def _fit_cell(self, variables: list[str], values: tuple[Any, ...]) -> "TurnbullResult":
        """The estimate for the rows whose covariates have these values."""
        sample, cell = self._sample, dict(zip(variables, values, strict=True))
        rows = np.all([sample.frame[name] == value for name, value in cell.items()], axis=0)
        if self._cell is None or len(np.unique(sample.y[rows])) < 2:
            raise DataError(
                f"Too few sampled rows have {cell} to bound their thresholds. Use method='logit'."
            )
        return self._cell.fit(sample.subset(rows))

    def _by_cell(
        self, at: Data | None, report: Callable[["TurnbullResult"], pd.DataFrame]
    ) -> pd.DataFrame:
        variables = [name for name in self._sample.frame if name != self._bid]
        rows = select_columns(as_frame(at), variables)
        found = {
            key: report(self._fit_cell(variables, key))
            for key in dict.fromkeys(rows.itertuples(index=False))
        }
        return pd.concat([found[key] for key in rows.itertuples(index=False)]).set_axis(rows.index)

    def _has_cells(self, at: Data | None) -> bool:
        return at is not None and self._sample.frame.shape[1] > 1

    def _bound(self, r: InMoney, kind: str, top: float | None, alpha: float) -> pd.DataFrame:
        require_choice("kind", kind, _KINDS)
        if top is not None and not self._law.bids[-1] <= top < np.inf:
            raise DataError(
                f"top={top!r} must be finite and at least the highest bid, {self._law.bids[-1]:g}."
            )
        return self._inference.table(*self._law.moment(r, None, self._inference, kind, top), alpha)

    @in_float64
    def moment(
        self,
        r: Any,
        at: Data | None = None,
        *,
        kind: str = "lower",
        top: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """E[r(W)] for a power or a JAX function r; the other arguments are those of `mean`."""
        if self._has_cells(at):
            return self._by_cell(at, lambda cell: cell.moment(r, kind=kind, top=top, alpha=alpha))
        wrapped = self._in_money(r)
        if wrapped.covariates is not None:
            raise DataError("Turnbull's estimator has no model of covariates. Use r(w) alone.")
        warn_unused(
            ["top"] * (top is not None and kind == "lower" and not self._cell), "on the lower bound"
        )
        if top is None and (kind != "lower" or self._cell is not None):
            self._warn_if_truncated()
        table = self._bound(wrapped, kind, top, alpha)
        if self._cell is not None:
            both = pd.concat([self._bound(wrapped, end, top, alpha) for end in ("lower", "upper")])
            table = table.assign(lower=both["lower"].min(), upper=both["upper"].max())
        return self._per_row(at, lambda _: table)

    def mean(
        self,
        at: Data | None = None,
        *,
        kind: str = "lower",
        top: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A bound on the mean, or Kristrom's interpolation between the bounds.

        Args:
            kind: "lower" (the usual Turnbull mean), "upper" or "interpolated".
            top: The highest possible threshold. Without it, the upper bound and the
                interpolation are truncated at the highest bid.
        """
        return self.moment(MEAN, at, kind=kind, top=top, alpha=alpha)

    def _quantile(
        self, q: float, x: np.ndarray | None, alpha: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        table, unreached = super()._quantile(q, x, alpha)
        if self._cell is not None:
            knots = np.concatenate([[-np.inf], self._law.knots, [np.inf]])
            table["lower"] = knots[np.searchsorted(knots, table["lower"], "right") - 1]
            table["upper"] = knots[np.searchsorted(knots, table["upper"])]
        return table, unreached

    def quantile(self, q: float, at: Data | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The q-quantile of the threshold, by straight lines between the bids."""
        if self._has_cells(at):
            return self._by_cell(at, lambda cell: cell.quantile(q, alpha=alpha))
        return super().quantile(q, at, alpha=alpha)

    @in_float64
    def predict(self, new_data: Data | None = None) -> pd.Series:
        """The share accepting each row's bid."""
        sample, variables = self._sample, [name for name in self._sample.frame if name != self._bid]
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

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        means = [self._bound(InMoney(MEAN, False), kind, None, alpha) for kind in _KINDS]
        cut = ", truncated" if self._law.shares[-1] > 0 else ""
        names = [
            "mean, lower bound",
            f"mean, interpolated{cut}",
            f"mean, upper bound{cut}",
            "median",
        ]
        shares = (
            self.tidy(alpha)
            .assign(statistic=np.nan, p_value=np.nan)
            .rename(lambda bid: f"P(W > {bid})")
        )
        return with_features(shares, [*means, self._quantile(0.5, None, alpha)[0]], names)

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        return table.assign(**table[["lower", "upper"]].clip(0, 1))

    def _plotted_bids(self) -> np.ndarray:
        return self._law.knots

    def _raw_shares(self) -> tuple[np.ndarray, np.ndarray] | None:
        return super()._raw_shares() if self._answers else None
