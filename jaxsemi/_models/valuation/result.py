"""What every estimate of a hidden threshold reports: means, quantiles, and the acceptance curve."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol, Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from jaxsemi._compile import program
from jaxsemi._data.table import as_frame
from jaxsemi._errors import (
    DataError,
    ExtrapolationWarning,
    IdentificationWarning,
    require_share,
    warn,
)
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.intervals import interval_frame
from jaxsemi._inference.resampling import Plan
from jaxsemi._models.valuation.threshold import InMoney
from jaxsemi._report import plots
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._report.result import Result, with_features
from jaxsemi._report.rows import for_new_rows
from jaxsemi._runtime import fetch, in_float64
from jaxsemi._types import Data, PerRow
from jaxsemi._user_functions import JaxFunction


class Law(Protocol):
    """The distribution of the threshold on the model's scale.

    `x` holds rows of the design, bid first; None stands for the sampled population, which
    counts as one row.
    """

    def moment(
        self, r: InMoney, x: np.ndarray | None, inference: Inference
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's estimate and variance."""
        ...

    def curves(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """For each row, increasing bids over which acceptance is known, and acceptance there."""
        ...

    def variances(self, bids: np.ndarray, x: np.ndarray | None, inference: Inference) -> np.ndarray:
        """Of acceptance at one bid per row, or at each of several bids for the population."""
        ...


@dataclass(frozen=True)
class Power:
    exponent: float

    def __call__(self, w: Array) -> Array:
        return w ** (int(self.exponent) if self.exponent == int(self.exponent) else self.exponent)


MEAN = Power(1)


@program(static=1)
def values_and_slopes(r: InMoney, w: Array, x: Array) -> tuple[Array, Array]:
    return r.on_grid(w, x), r.on_grid(w, x, derivative=True)


def _takes_covariates(function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) > 1


def crossing(bids: np.ndarray, falling: np.ndarray, share: float) -> float:
    """The bid at which a falling curve reaches `share`: the middle of any flat stretch there."""
    margin = 1e-12 * np.arange(len(bids))
    return float(np.mean([np.interp(-share, margin - falling - s, bids) for s in (0, margin[-1])]))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ThresholdResult(Result):
    _law: Law
    _bid: str
    _log: bool = False
    _truncation: str | None = None

    def _money(self, bids: Any) -> Any:
        return np.exp(bids) if self._log else bids

    def _per_row(
        self, at: Data | None, compute: Callable[[np.ndarray | None], pd.DataFrame]
    ) -> pd.DataFrame:
        if at is None:
            return compute(None)
        rows = as_frame(at).assign(**{self._bid: self._sample.frame[self._bid].iloc[0]})
        return for_new_rows(self._sample.encoder, rows, compute)

    def _in_money(self, r: Any) -> InMoney:
        function = Power(float(r)) if isinstance(r, Real) else r
        if not callable(function):
            raise DataError("r must be a power, or a JAX function r(w) or r(w, x).")
        covariates = tuple(self._sample.names[1:]) if _takes_covariates(function) else None
        if not isinstance(function, Power):
            row = () if covariates is None else (dict.fromkeys(covariates, np.float64(1)),)
            function = JaxFunction(function, np.float64(1), *row)
        wrapped = InMoney(function, self._log, covariates)
        if function == MEAN:
            return wrapped
        bids = self._law.curves(None)[0][0]
        w = np.linspace(bids[0], bids[-1], 8192)[None]
        try:
            values, slopes = (
                a[0] for a in fetch(values_and_slopes(wrapped, w, self._sample.x[:1]))
            )
        except (jax.errors.JAXTypeError, TypeError, KeyError) as error:
            raise DataError(
                "r must take a scalar threshold w, and optionally a dict x of the covariates by "
                f"name, and return a scalar by jax.numpy. It raised: {error!r}"
            ) from error
        steps = np.diff(values)
        missed = np.abs(steps - np.diff(w[0]) * (slopes[1:] + slopes[:-1]) / 2).sum()
        if not missed <= 0.01 * np.abs(steps).sum():
            low, high = self._money(w[0, [0, -1]])
            raise DataError(
                f"r must be finite and continuous from {low:.4g} to {high:.4g}, since it is "
                "differentiated. For the share above a value, use acceptance()."
            )
        return wrapped

    def _moment(self, r: Any, at: Data | None, alpha: float) -> pd.DataFrame:
        wrapped, inference = self._in_money(r), self._inference
        return self._per_row(
            at, lambda x: inference.table(*self._law.moment(wrapped, x, inference), alpha)
        )

    def _warn_if_truncated(self) -> None:
        if self._truncation:
            warn(self._truncation, IdentificationWarning)

    def _falling_curves(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        bids, curves = self._law.curves(x)
        return bids, np.clip([isotonic_regression(c, increasing=False).x for c in curves], 0, 1)

    def _quantile(
        self, q: float, x: np.ndarray | None, alpha: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The quantiles, and which of them the curve never reaches."""
        share, z = 1 - require_share("q", q), self._inference.critical(alpha)
        bids, curves = self._falling_curves(x)

        def invert(shares: Any) -> np.ndarray:
            rows = zip(bids, curves, np.broadcast_to(shares, len(bids)), strict=True)
            return np.array([crossing(*row) for row in rows])

        # Inverting the band for the curve needs no estimate of the density, which is noisy.
        estimate = invert(share)
        half = z * np.sqrt(self._law.variances(estimate, x, self._inference))
        lower, upper = self._money(invert(share + half)), self._money(invert(share - half))
        error = (upper - lower) / (2 * z)
        lower[share + half > curves[:, 0] + 1e-12] = 0.0 if self._log else -np.inf
        upper[share - half < curves[:, -1] - 1e-12] = np.inf
        unreached = (share > curves[:, 0]) | (share < curves[:, -1])
        return interval_frame(self._money(estimate), error, lower, upper), unreached

    @in_float64
    def quantile(self, q: float, at: Data | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The q-quantile of the threshold, for each row of `at` or for the population."""

        def compute(x: np.ndarray | None) -> pd.DataFrame:
            table, unreached = self._quantile(q, x, alpha)
            low, high = self._sample.frame[self._bid].agg(["min", "max"])
            outside = ~table["estimate"].between(low, high)
            if unreached.any() or outside.any():
                cause = (
                    "the curve ends before reaching it, so the estimate is only the nearest limit"
                    if unreached.any()
                    else "it rests on the model, not on answers at such bids"
                )
                warn(
                    f"The {q:g} quantile lies outside the bids ({low:g} to {high:g}): {cause}.",
                    ExtrapolationWarning,
                )
            return table

        return self._per_row(at, compute)

    def median(self, at: Data | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The median threshold, for each row of `at` or for the population."""
        return self.quantile(0.5, at, alpha=alpha)

    @in_float64
    def acceptance(self, bids: ArrayLike | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The share of the population whose threshold exceeds each bid, with a pointwise band."""
        offered = self._sample.frame[self._bid].to_numpy()
        if bids is None:
            bids = np.unique(offered)
            if len(bids) > 25:
                bids = np.linspace(bids[0], bids[-1], 25)
        money = np.ravel(np.asarray(bids, float))
        if not np.isfinite(money).all() or (self._log and (money <= 0).any()):
            raise DataError("The bids must be finite numbers, and positive in a log model.")
        scaled = np.log(money) if self._log else money
        (known,), (curve,) = self._falling_curves(None)
        span = self._money(known[[0, -1]])
        if ((scaled < known[0] - 1e-9) | (scaled > known[-1] + 1e-9)).any():
            warn(
                f"The curve is held flat outside {span[0]:.4g} to {span[1]:.4g}.",
                ExtrapolationWarning,
            )
        variances = self._law.variances(scaled, None, self._inference)
        table = self._inference.table(np.interp(scaled, known, curve), variances, alpha, (0, 1))
        return table.set_axis(pd.Index(money, name=self._bid))

    def _plotted_bids(self) -> np.ndarray:
        known = self._money(self._law.curves(None)[0][0])
        low, high = self._sample.frame[self._bid].agg(["min", "max"])
        return (np.geomspace if self._log else np.linspace)(
            max(low, known[0]), min(high, known[-1]), 60
        )

    def _raw_shares(self) -> tuple[np.ndarray, np.ndarray] | None:
        sample = self._sample
        return plots.binned_means(sample.frame[self._bid].to_numpy(), sample)

    @in_float64
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The acceptance curve with its band, and the raw shares. Returns the matplotlib axes."""
        (ax,) = plots.panels(1, ax)
        band, shares = self.acceptance(self._plotted_bids(), alpha=alpha), self._raw_shares()
        plots.curve(ax, band.index, band, "estimated curve", alpha)
        if shares is not None:
            plots.points(ax, *shares, "raw shares")
        ax.set_ylim(-0.02, 1.02)
        return plots.label(ax, self._bid, "share accepting")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ValuationResult(ThresholdResult, MeanModel):
    """The result of `valuation`. `params` are in money, or log money in a log model."""

    method: str

    @in_float64
    def moment(self, r: Any, at: Data | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """E[r(W)], for each row of `at` or for the population.

        `r` is a power, or a continuous JAX function `r(w)` or `r(w, x)` of the threshold in
        money and a dict of the covariates.
        """
        self._warn_if_truncated()
        return self._moment(r, at, alpha)

    def mean(self, at: Data | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean threshold, for each row of `at` or for the population."""
        return self.moment(MEAN, at, alpha=alpha)

    @in_float64
    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        rows = [self._moment(MEAN, None, alpha), self._quantile(0.5, None, alpha)[0]]
        names = ["mean (truncated)" if self._truncation else "mean", "median"]
        return with_features(self.tidy(alpha), rows, names)

    def _resampled(self, plan: Plan, cluster: PerRow, strata: PerRow) -> Self:
        if self._inference.estimate.refits is None:
            raise DataError(
                f"method={self.method!r} has no coefficients to resample. Its errors come from "
                "influence functions; to allow for clusters, fit with cluster=."
            )
        return super()._resampled(plan, cluster, strata)
