"""What every estimate of a hidden threshold reports: means, quantiles, and the acceptance curve."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Protocol, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from jaxsemi._data.table import as_frame
from jaxsemi._errors import (
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
    IdentificationWarning,
    recorded_warnings,
    require_choice,
    require_share,
    silenced,
    warn,
)
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.intervals import interval_frame
from jaxsemi._inference.joint import Statistic
from jaxsemi._models.valuation.by_group import by_group
from jaxsemi._models.valuation.limits import limits_of, zeros_of
from jaxsemi._models.valuation.threshold import MEAN, InMoney, Power, values_and_slopes
from jaxsemi._models.valuation.zeros import floor_of
from jaxsemi._report import plots
from jaxsemi._report.result import Result
from jaxsemi._report.rows import for_new_rows
from jaxsemi._runtime import fetch
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi._user_functions import JaxFunction

At = Data | str | None  # the population if None; "mean" for the mean of the encoded covariates


class Law(Protocol):
    """The distribution of the threshold on the model's scale.

    `x` holds rows of covariates; None stands for the sampled population, which
    counts as one row.
    """

    def curves(self, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """For each row, increasing bids over which acceptance is known, and acceptance there."""
        ...

    def variances_at(
        self, bids: np.ndarray, x: np.ndarray | None, inference: Inference
    ) -> np.ndarray:
        """Of acceptance at one bid per row, or at each of several bids for the population."""
        ...


def _takes_covariates(function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) > 1


def headed_if_truncated(table: pd.DataFrame) -> pd.DataFrame:
    """A table's columns bear its number's name, which users need to see only if it is truncated."""
    return table if "truncated" in str(table.columns.name) else table.rename_axis(columns=None)


def crossing(bids: np.ndarray, falling: np.ndarray, share: float) -> float:
    """The bid at which a falling curve reaches `share`: the middle of any flat stretch there."""
    margin = 1e-12 * np.arange(len(bids))
    return float(np.mean([np.interp(-share, margin - falling - s, bids) for s in (0, margin[-1])]))


def _falling_curves(law: Law, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    bids, curves = law.curves(x)
    return bids, np.clip([isotonic_regression(c, increasing=False).x for c in curves], 0, 1)


def _inverted(bids: np.ndarray, curves: np.ndarray, shares: Any) -> np.ndarray:
    rows = zip(bids, curves, np.broadcast_to(shares, len(bids)), strict=True)
    return np.array([crossing(*row) for row in rows])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ThresholdResult(Result):
    """A fitted distribution of thresholds, such as willingness to pay."""

    _law: Law
    _bid: str
    _log: bool = False
    _truncation: str | None = None
    _encodes_bid: bool = True  # an interval has no one bid
    _top: float | None = None  # where the command line asked for a truncated mean

    @property
    def _in_outcome_units(self) -> bool:
        return True

    def _money(self, bids: Any) -> Any:
        return np.exp(bids) if self._log else bids

    @property
    def _has_zero(self) -> bool:
        return zeros_of(self._sample) is not None

    @cached_property
    def _offered(self) -> np.ndarray:
        """The distinct bids, or the intervals' limits, in money."""
        if self._encodes_bid and not {"second_answer", "zero"} & self._sample.extras.keys():
            return np.unique(self._sample.frame[self._bid].to_numpy(float))
        lower, upper = limits_of(self._sample)
        limits = np.unique([lower, upper])
        limits = limits[np.isfinite(limits)]
        # A lower limit of zero is no amount that anyone was asked about.
        return limits[limits > 0] if self._log or limits[0] == 0 < upper.min() else limits

    def _covariates(self, x: np.ndarray) -> np.ndarray:
        """Among encoded rows, or their names."""
        return x[..., int(self._encodes_bid) :]

    def _per_row(
        self, at: At, compute: Callable[[np.ndarray | None], pd.DataFrame]
    ) -> pd.DataFrame:
        sample = self._sample
        if at is None:
            return compute(None)
        if isinstance(at, str):
            require_choice("at", at, ["mean"])
            return compute(self._covariates(np.average(sample.x, 0, sample.weights)[None]))
        rows = as_frame(at)
        if self._encodes_bid:
            rows = rows.assign(**{self._bid: sample.frame[self._bid].iloc[0]})
        return for_new_rows(sample.encoder, rows, lambda x: compute(self._covariates(x)))

    def _in_money(self, r: Any) -> InMoney:
        function = Power(float(r)) if isinstance(r, Real) else r
        if not callable(function):
            raise DataError("r must be a power, or a JAX function r(w) or r(w, x).")
        first, names = self._covariates(self._sample.x[:1]), np.array(self._sample.names, object)
        covariates = None
        if _takes_covariates(function):
            covariates = tuple(self._covariates(names))
        if not isinstance(function, Power):
            row = () if covariates is None else (dict.fromkeys(covariates, np.float64(1)),)
            function = JaxFunction(function, np.float64(1), *row)
        wrapped = InMoney(function, self._log, covariates)
        if function == MEAN:
            return wrapped
        bids = self._law.curves(None)[0][0]
        w = np.linspace(bids[1 if self._log and self._has_zero else 0], bids[-1], 8192)[None]
        try:
            values, slopes = (a[0] for a in fetch(values_and_slopes(wrapped, w, first)))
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

    def _means(self, alpha: float) -> dict[str, pd.DataFrame]:
        """A summary's rows above the median, by name. The first is what mean() gives."""
        raise NotImplementedError

    @cached_property
    def _known_features(self) -> dict[float, pd.DataFrame]:
        """By alpha. After a bootstrap they take a pass over the draws, and a fit prints often."""
        return {}

    @on_fit_device
    def _features(self, alpha: float) -> pd.DataFrame:
        if alpha not in self._known_features:
            rows = self._means(alpha) | {"median": self._quantile(0.5, None, alpha)[0]}
            self._known_features[alpha] = pd.concat(rows.values()).set_axis(list(rows))
        return self._known_features[alpha].copy()

    @property
    def _fills_between_bids(self) -> bool:
        """Whether the curve is seen at a few bids only, and is much less sure between them."""
        return False

    def _exact_margins(self, alpha: float) -> tuple[Any, Any]:
        """How far the curve may lie below and above its estimate, beyond what its variance says."""
        return 0.0, 0.0

    def _warn_if_truncated(self) -> None:
        if self._truncation:
            warn(self._truncation, IdentificationWarning)

    def _by_draws(
        self, values: np.ndarray, number: Callable[[Any], np.ndarray], alpha: float
    ) -> pd.DataFrame | None:
        """The table of a `number` of the law, if it is to be computed on each resample.

        Turnbull's numbers are linear in his shares, so the shares' draws already give theirs.
        """
        return None

    def _quantile(
        self, q: float, x: np.ndarray | None, alpha: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The quantiles, and which of them the curve never reaches."""
        share, z = 1 - require_share("q", q), self._inference.critical(alpha)
        bids, curves = _falling_curves(self._law, x)

        below, above = self._exact_margins(alpha)
        least = np.maximum.accumulate((curves - below)[:, ::-1], axis=1)[:, ::-1]
        most = np.minimum.accumulate(curves + above, axis=1)

        def in_money(found: np.ndarray) -> np.ndarray:
            return np.where(self._has_zero & (found <= floor_of(self._log)), 0, self._money(found))

        def of_law(law: Law) -> np.ndarray:
            return in_money(_inverted(*_falling_curves(law, x), share))

        # Inverting the band for the curve needs no estimate of the density, which is noisy.
        found = _inverted(bids, curves, share)
        half = z * np.sqrt(self._law.variances_at(found, x, self._inference))
        ends = _inverted(bids, least, share + half), _inverted(bids, most, share - half)
        # Where the band is uneven, each end takes the band's width at that end.
        for _ in range(2 * self._fills_between_bids):
            halves = z * np.sqrt([self._law.variances_at(end, x, self._inference) for end in ends])
            ends = (
                _inverted(bids, least, share + halves[0]),
                _inverted(bids, most, share - halves[1]),
            )
        estimate, lower, upper = in_money(np.array([found, *ends]))
        error = (upper - lower) / (2 * z)
        if (drawn := self._by_draws(estimate, of_law, alpha)) is not None:
            _, error, lower, upper = drawn.to_numpy(copy=True).T
        lower[share + half > least[:, 0] + 1e-12] = 0.0 if self._log or self._has_zero else -np.inf
        upper[share - half < most[:, -1] - 1e-12] = np.inf
        unreached = (share > curves[:, 0]) & (not self._has_zero) | (share < curves[:, -1])
        return interval_frame(estimate, error, lower, upper), unreached

    def _of_group(self, rows: np.ndarray) -> Self:
        """The fit whose population is that of these rows."""
        raise NotImplementedError

    def _share_above_statistic(self, bid: float, rows: np.ndarray) -> Statistic:
        """For the fit of the group that has these `rows` of the whole sample."""
        raise NotImplementedError

    @on_fit_device
    def quantile(
        self,
        q: float,
        at: At = None,
        *,
        by: Any = None,
        hypothesis: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The q-quantile of the threshold; the other arguments are those of `mean`."""

        def in_group(rows: np.ndarray) -> tuple[pd.DataFrame, Statistic]:
            table = (own := self._of_group(rows)).quantile(q, alpha=alpha)
            found = _inverted(*_falling_curves(own._law, None), 1 - q).item()
            return table, own._share_above_statistic(found, rows)

        if by is not None or hypothesis is not None:
            name = "median" if require_share("q", q) == 0.5 else f"{q:g} quantile"
            return by_group(self, name, in_group, at, by, hypothesis, alpha)

        def compute(x: np.ndarray | None) -> pd.DataFrame:
            table, unreached = self._quantile(q, x, alpha)
            (low, high), found = self._offered[[0, -1]], table["estimate"].to_numpy()
            if (
                unreached.any()
                or (found > high).any()
                or ((found < low).any() and not self._has_zero)
            ):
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

    def median(
        self, at: At = None, *, by: Any = None, hypothesis: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The median threshold; the arguments are those of `mean`."""
        return self.quantile(0.5, at, by=by, hypothesis=hypothesis, alpha=alpha)

    @on_fit_device
    def acceptance(self, bids: ArrayLike | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The share of the population whose threshold exceeds each bid, with a pointwise band."""
        if bids is None:
            offered = self._offered
            bids = offered if len(offered) <= 25 else np.linspace(offered[0], offered[-1], 25)
        money = np.ravel(np.asarray(bids, float))
        too_low = money < 0 if self._has_zero else self._log & (money <= 0)
        if not np.isfinite(money).all() or too_low.any():
            raise DataError(
                "The bids must be finite numbers: positive in a log model, or from zero up if the "
                "fit has zero=."
            )
        with np.errstate(divide="ignore"):
            scaled = np.maximum(np.log(money), floor_of(True)) if self._log else money
        (known,), (curve,) = _falling_curves(self._law, None)
        span = self._money(known[[0, -1]])
        if ((scaled < known[0] - 1e-9) | (scaled > known[-1] + 1e-9)).any():
            warn(
                f"The curve is held flat outside {span[0]:.4g} to {span[1]:.4g}.",
                ExtrapolationWarning,
            )

        def of_law(law: Law) -> np.ndarray:
            return np.interp(scaled, *(part[0] for part in _falling_curves(law, None)))

        shares = np.interp(scaled, known, curve)
        if (table := self._by_draws(shares, of_law, alpha)) is None:
            variances = self._law.variances_at(scaled, None, self._inference)
            table = self._inference.table(shares, variances, alpha, (0, 1))
        below, above = (
            np.interp(scaled, known, margin + 0 * known) for margin in self._exact_margins(alpha)
        )
        ends = {
            "lower": (table["lower"] - below).clip(0),
            "upper": (table["upper"] + above).clip(None, 1),
        }
        return table.assign(**ends).set_axis(pd.Index(money, name=self._bid))

    @on_fit_device
    def follow_up_test(self) -> HypothesisTest:
        """Test whether the follow-up answers come from the same thresholds as the first ones.

        It assumes no law for the error, whatever the fit's method. A small p-value argues for
        fitting the first answers alone.
        """
        if "second_answer" not in self._sample.extras or self._procedure is None:
            raise DataError(
                "This fit has no follow-up answers. Give both to valuation, as in "
                "'yes1 + yes2 ~ x' with bid=['bid1', 'bid2']."
            )
        options: Any = self._procedure
        with recorded_warnings(self.notes):
            return options.follow_up_test(self)

    @cached_property
    def _follow_up_if_any(self) -> HypothesisTest | None:
        """For a report, which should not fail for want of a test that nobody asked for."""
        try:
            with silenced(ConvergenceWarning):
                return self.follow_up_test()
        except DataError:
            return None

    def _facts(self) -> dict[str, str]:
        if (test := self._follow_up_if_any) is None:
            return self._details
        agreement = f"{test._statistic(2)}, p = {test.pvalue:.3f}"
        return {**self._details, "Follow-ups": f"test of agreement with first answers: {agreement}"}

    def _plotted_bids(self) -> np.ndarray:
        known = self._money(self._law.curves(None)[0][0])
        low, high = self._offered[[0, -1]]
        if self._has_zero:
            return np.append(0, np.linspace(max(low, known[1]), min(high, known[-1]), 60))
        return (np.geomspace if self._log else np.linspace)(
            max(low, known[0]), min(high, known[-1]), 60
        )

    def _points(self) -> tuple[np.ndarray, np.ndarray, str] | None:
        """What the answers show without the model, and its name."""
        sample = self._sample
        return *plots.binned_means(sample.frame[self._bid].to_numpy(), sample), "raw shares"

    @on_fit_device
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The acceptance curve with its band, and the answers. Returns the matplotlib axes."""
        (ax,) = plots.panels(1, ax)
        band, shares = self.acceptance(self._plotted_bids(), alpha=alpha), self._points()
        plots.curve(ax, band.index, band, "estimated curve", alpha)
        if shares is not None:
            plots.points(ax, *shares)
        ax.set_ylim(-0.02, 1.02)
        return plots.label(ax, self._bid, "share accepting")
