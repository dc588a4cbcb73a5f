"""The result of `duration`: survival curves, quantiles and means."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from jaxsemi._data.sample import Sample
from jaxsemi._errors import (
    ExtrapolationWarning,
    NoEstimateError,
    require_choice,
    require_positive,
    require_share,
    warn,
    warn_unused,
)
from jaxsemi._inference.effects import widened_by
from jaxsemi._inference.intervals import interval_frame
from jaxsemi._models.outcomes.limited import LimitedResult
from jaxsemi._models.outcomes.quantities import limit_columns, log_ends
from jaxsemi._models.outcomes.result import Target, finite_numbers
from jaxsemi._report import plots
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi.pure._intervals.smoothness import seen_range

_UNSEEN = 0.02  # the part of a number that may rest on the unseen tail without a warning
_NO_MEAN = 0.95  # a log-logistic scale past which the mean is infinite, or all in the far tail
_REVIEWED = 4096  # rows
_STANDARD_QUANTILES = {
    "probit": special.ndtri,
    "logit": special.logit,
    "extreme_value": lambda share: np.log(-np.log1p(-share)),
}


def kaplan_meier(y: np.ndarray, ended: np.ndarray, weights: np.ndarray) -> tuple[Any, Any]:
    """The distinct times, and the share that lasts beyond each (Kaplan and Meier, 1958)."""
    times, places = np.unique(y, return_inverse=True)
    at_risk = np.cumsum(np.bincount(places, weights)[::-1])[::-1]
    return times, np.cumprod(1 - np.bincount(places, weights * ended) / at_risk)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DurationResult(LimitedResult):
    """The result of `duration`. Predictions, margins and effects are of each row's median."""

    def predicting(self, kind: str, values: Any = None) -> Self:
        """The same fit, with predictions, margins and effects of another kind.

        "median", "mean" and "latent", the index, take no `values`. "survival" takes times,
        "restricted_mean" the times at which spells are cut, and "quantile" shares.
        """
        name = self._sample.outcome
        kinds = {
            "median": ("quantile", f"median({name})", None),
            "mean": ("clipped", f"E[{name}]", None),
            "latent": ("index", f"index of log {name}", None),
            "survival": ("between", f"P({name} > time)", "time"),
            "restricted_mean": ("clipped", f"E[min({name}, time)]", "time"),
            "quantile": ("quantile", f"quantile({name})", "quantile"),
        }
        require_choice("kind", kind, kinds)
        quantity, label, key = kinds[kind]
        if key is None:
            warn_unused(["values"] * (values is not None), f"for {kind!r}")
        else:
            values = finite_numbers(f"For {kind!r}, each {key}", values)
            for value in values:
                if key == "quantile" or value or kind != "survival":
                    (require_positive if key == "time" else require_share)(key, value)
        if kind == "mean" and self._standard == "logit" and self.params["scale"] > _NO_MEAN:
            raise NoEstimateError(
                f"With a scale of {self.params['scale']:.2f}, the log-logistic mean is infinite or "
                "nearly so. Use restricted_mean() or median()."
            )
        return self._aimed(quantity, Target(kind, label, key, values if key else None))

    @property
    def _standard(self) -> str:
        return getattr(self._model.error, "standard", "probit")

    def _limits(self, rows: Sample | pd.DataFrame) -> list[np.ndarray]:
        kind, values = self._target.kind, self._target.values
        if kind in ("median", "quantile"):
            return [limit_columns(_STANDARD_QUANTILES[self._standard](q)) for q in values or [0.5]]
        with np.errstate(divide="ignore"):
            logs = np.log(values or [np.inf])
        return [limit_columns(t) if kind == "survival" else limit_columns(upper=t) for t in logs]

    @cached_property
    def _largest_error(self) -> float:
        """With the intercept, and but for a few strays."""
        errors = self._errors() + self.params.iloc[0]
        return float(seen_range(errors[0], errors[1], self._sample.counts)[1])

    def _review(self, x: np.ndarray) -> None:
        """A row's law is seen up to the largest error, and to the longest spell."""
        kind, longest, response = self._target.kind, self._sample.y.max(), self._response
        if kind == "latent":
            return
        x = x[:: -(-len(x) // _REVIEWED)]
        reach = x @ self._model.parts(response.params).slopes + self._largest_error
        seen = np.minimum(reach, np.log(longest))
        limits = np.max(self._limits(self._sample), axis=0)
        found = response.mean(widened_by(x, limits))
        if kind == "survival":
            unseen = found @ (limits[0, 0] > seen) / found.sum() if found.any() else 1.0
        elif response.function.kind == "quantile":
            # Rows with short spells show the quantile of the others, but only so far.
            reach = seen if np.median(found) > longest else reach
            unseen = np.mean(np.log(found) > reach)
        else:
            shown = response.mean(
                widened_by(x, limit_columns(upper=np.minimum(seen, limits[0, 1])))
            )
            unseen = 1 - shown.sum() / found.sum()
        if unseen > _UNSEEN:
            remedy = "restricted_mean()" if kind == "mean" else "shorter times or lower quantiles"
            what = "the rows have it" if response.function.kind == "quantile" else "it lies"
            warn(
                f"The estimate of {self._predicted} rests on an unseen tail: {unseen:.0%} of "
                f"{what} beyond what was observed of such spells, the longest of which is "
                f"{longest:.6g}. Its interval does not allow for a tail of another shape. Prefer "
                f"{remedy}.",
                ExtrapolationWarning,
            )

    def _reported(self, new_data: Data | None, alpha: float, options: Any) -> pd.DataFrame:
        if new_data is None:
            table = self.margins(**{"regressors": "sampled", **options}, alpha=alpha)
            if options.get("hypothesis") is not None:
                return table
            if self.draws is None and not self._response.is_probability:
                table[["lower", "upper"]] = log_ends(table, self._inference.critical(alpha))
            return table.drop(columns="p_value")
        warn_unused(options, "with new data")
        table, key = self.predict(new_data, interval=True, alpha=alpha), self._target.key
        if key is None:
            return table
        each = {value: table.xs(value, axis=1, level=key) for value in self._target.values}
        return pd.concat(each, names=[key]) if len(each) > 1 else each.popitem()[1]

    def survival(
        self,
        times: ArrayLike | None = None,
        new_data: Data | None = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """The share of spells that last beyond each time, with a pointwise band.

        It is that of the population, or of each row of `new_data`. By default the times span the
        spells that were seen to end. `options` are those of `margins`, such as `at=` and `by=`.
        """
        if times is None:
            y, ended = self._sample.y, np.isfinite(self._brackets()[1])
            times = np.linspace(0, self._sample.counts.subset(ended).quantile(y[ended], 0.95), 26)[
                1:
            ]
        return self.predicting("survival", times)._reported(new_data, alpha, options)

    def restricted_mean(
        self, time: ArrayLike, new_data: Data | None = None, *, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """The mean duration, with every spell cut at `time`. Otherwise as `survival`."""
        return self.predicting("restricted_mean", time)._reported(new_data, alpha, options)

    def mean(
        self, new_data: Data | None = None, *, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """The mean duration, with a warning if over 2% of it rests on an unseen tail."""
        return self.predicting("mean")._reported(new_data, alpha, options)

    def _time_at(self, share: float) -> float:
        """At which this share of the population's spells have ended."""
        if not 0 < share < 1:
            return 0.0 if share <= 0 else np.inf
        x, weights, lasting = self._sample.x, self._sample.weights, self._of("between")
        limits = limit_columns(_STANDARD_QUANTILES[self._standard](share))
        each = np.log(self._of("quantile").mean(widened_by(x, limits)).clip(1e-300, 1e300))

        def excess(log_time: float) -> float:
            left = lasting.mean(widened_by(x, limit_columns(log_time)))
            return float(np.average(left, weights=weights)) - 1 + share

        return float(np.exp(optimize.brentq(excess, each.min() - 1, each.max() + 1, xtol=1e-10)))

    @on_fit_device
    def quantile(
        self, q: ArrayLike, new_data: Data | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The time by which a share `q` of spells have ended, in the population or in each row.

        The population's interval inverts that of the survival curve (Woodruff, 1952).
        """
        aimed = self.predicting("quantile", q)
        if new_data is not None:
            return aimed._reported(new_data, alpha, {})
        shares = np.array(aimed._target.values)
        times, step = np.array([*map(self._time_at, shares)]), 1e-3 * shares * (1 - shares)
        band = self.survival(times, alpha=alpha)
        slopes = (np.array([*map(self._time_at, shares + step)]) - times) / step
        ends = (
            np.array([*map(self._time_at, shares + band[end] - band["estimate"])])
            for end in ("lower", "upper")
        )
        table = interval_frame(times, slopes * band["std_error"].to_numpy(), *ends)
        return table.set_axis(pd.Index(shares, name="quantile"))

    def median(self, new_data: Data | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """`quantile` at one half."""
        return self.quantile(0.5, new_data, alpha=alpha)

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The population's survival curve with its band, and Kaplan and Meier's."""
        sample, band = self._sample, self.survival(alpha=alpha)
        ended = sample.extras["event"].to_numpy() if "event" in sample.extras else True
        times, lasting = kaplan_meier(sample.y, np.asarray(ended), sample.weights)
        shown = times <= band.index[-1]
        (ax,) = plots.panels(1, ax)
        plots.curve(ax, band.index, band, self.model, alpha)
        steps = np.append(0, times[shown]), np.append(1, lasting[shown])
        ax.step(*steps, where="post", color="C1", linewidth=1, label="Kaplan-Meier")
        return plots.label(ax, sample.outcome, "share of spells that last longer")
