"""What every result can do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

import jax
import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample, cluster_codes
from jaxsemi._errors import DataError, recorded_warnings
from jaxsemi._inference.delta import (
    HypothesisTest,
    on_vector,
    output_labels,
    value_and_jacobian,
    wald,
)
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.resampling import Draws, resample, row_units
from jaxsemi._results.restrictions import linear_restrictions
from jaxsemi._results.tables import Table, TableText, number
from jaxsemi._runtime import in_float64

_RARE = 30  # rows; a column that is nonzero in fewer can vanish from a resample


def estimates_frame(
    estimate: np.ndarray, uncertainty: Uncertainty, alpha: float, index: Any = None
) -> pd.DataFrame:
    return interval_frame(
        estimate, uncertainty.std_error, *uncertainty.interval(estimate, alpha), index
    )


def interval_frame(
    estimate: Any, std_error: Any, lower: Any, upper: Any, index: Any = None
) -> pd.DataFrame:
    columns = {"estimate": estimate, "std_error": std_error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=index)


def with_features(
    coefficients: pd.DataFrame, features: list[pd.DataFrame], names: list[str]
) -> pd.DataFrame:
    """The rows of a summary: the coefficients, then features of the distribution."""
    below = pd.concat(features).set_axis(names).reindex(columns=coefficients.columns)
    return pd.concat([coefficients, below]) if len(coefficients) else below


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """A fitted model. It cannot be changed, and it can be pickled."""

    model: str
    converged: bool
    objective: float
    bandwidth: float | None = None
    notes: tuple[str, ...] = ()
    _sample: Sample
    _names: list[str]
    _estimate: np.ndarray  # the named coefficients, then any other parameters
    _uncertainty: Uncertainty
    _pivot: int | None = None
    _refits: Any = None
    _details: dict[str, str] = field(default_factory=dict)
    _bootstrap_shape: ClassVar[Literal["percentile", "symmetric"]] = "percentile"

    @property
    def nobs(self) -> int:
        return self._sample.nobs

    def _series(self, values: np.ndarray, keep_pivot: bool = False) -> pd.Series:
        series = pd.Series(np.array(values[: len(self._names)], float), index=self._names)
        if self._pivot is not None and not keep_pivot:
            series.iloc[self._pivot] = np.nan
        return series

    @property
    def params(self) -> pd.Series:
        params = self._series(self._estimate, keep_pivot=True)
        if self._pivot is not None and np.isclose(abs(params.iloc[self._pivot]), 1, 0, 1e-12):
            params.iloc[self._pivot] = np.sign(params.iloc[self._pivot])
        return params

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for the normalised coefficient."""
        return self._series(self._uncertainty.std_error)

    @property
    def pvalues(self) -> pd.Series:
        return self._series(self._uncertainty.p_value(self._estimate))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        lower, upper = self._uncertainty.interval(self._estimate, alpha)
        return pd.DataFrame({"lower": self._series(lower), "upper": self._series(upper)})

    def _covariance(self) -> np.ndarray:
        count = len(self._names)
        covariance = self._uncertainty.covariance[:count, :count].copy()
        if self._pivot is not None:
            covariance[self._pivot] = covariance[:, self._pivot] = 0
        return covariance

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`; zero in the normalised coefficient's row and column."""
        return pd.DataFrame(self._covariance(), index=self._names, columns=self._names)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per coefficient, indexed by its name."""
        table = pd.DataFrame({"estimate": self.params, "std_error": self.bse})
        table = table.assign(statistic=self.params / self.bse, p_value=self.pvalues)
        return table.join(self.conf_int(alpha)).rename_axis("term")

    def _facts(self) -> dict[str, str]:
        return self._details

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        return self.tidy(alpha)

    def summary(self, alpha: float = 0.05) -> TableText:
        """The fit as text; `.to_markdown()`, `.to_latex()` and `.to_html()` give other forms."""
        rows = [
            [str(name), number(b), number(se), "" if np.isnan(z) else f"{z:.2f}",
             "" if np.isnan(p) else f"{p:.3f}", number(lower), number(upper)]
            for name, b, se, z, p, lower, upper in self._summary_rows(alpha).itertuples()
        ]  # fmt: skip
        if self._pivot is not None:
            rows[self._pivot][2] = "(fixed)"
        facts = {
            **self._sample.describe(),
            **self._facts(),
            "Errors": self._uncertainty.label,
            "Converged": "yes" if self.converged else "NO",
        }
        header = ["", "estimate", "std error", "z", "p", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        if not any(row[3] or row[4] for row in rows):
            header, *rows = (row[:3] + row[5:] for row in (header, *rows))
        notes = [f"Warning: {note}" for note in self.notes]
        return Table(self.model, header, rows, facts, notes).as_str()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @in_float64
    def delta_method(self, function: Callable[[Any], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Any JAX function of the coefficients, such as `lambda b: b["time"] / b["cost"]`.

        It may return a number, a list, or a dict whose keys label the rows. A fit with
        resampled intervals passes its draws through the function.
        """
        at, wrapped = self.params.to_numpy(), on_vector(function, self._names)
        value, jacobian = value_and_jacobian(wrapped, at)
        own, errors = self._uncertainty, self._uncertainty.errors
        if errors is not None and own.shape == "percentile":
            errors = np.asarray(jax.vmap(wrapped)(at + errors[:, : len(at)])) - value
        elif errors is not None:
            errors = errors[:, : len(at)] @ jacobian.T
        if errors is not None and not np.isfinite(errors).all():
            raise DataError("The function is undefined at some resampled coefficients. Check it.")
        uncertainty = replace(
            own, covariance=jacobian @ self._covariance() @ jacobian.T, errors=errors
        )
        return estimates_frame(value, uncertainty, alpha, output_labels(function, self._names, at))

    @in_float64
    def wald_test(
        self, hypothesis: str | Sequence[str] | Mapping[str, float] | Callable[[Any], Any]
    ) -> HypothesisTest:
        """Test "a = 0, b = 2 * c", a list of names (all zero), a dict of values, or `f(b) = 0`."""
        at = self.params.to_numpy()
        self._known_covariance()
        if callable(hypothesis):
            text = "f(params) = 0"
            value, jacobian = value_and_jacobian(on_vector(hypothesis, self._names), at)
        else:
            text, jacobian, target = linear_restrictions(hypothesis, self._names)
            value = jacobian @ at - target
        test = wald(text, value, jacobian @ self._covariance() @ jacobian.T)
        errors = self._uncertainty.errors
        if errors is None or self._uncertainty.shape != "symmetric":
            return test
        # These estimators are not normal in samples of any usual size; compare with the draws.
        draws = errors[:, : len(at)] @ jacobian.T
        scaled = np.linalg.solve(jacobian @ self._covariance() @ jacobian.T, draws.T).T
        beyond = np.sum(np.sum(draws * scaled, axis=1) >= test.statistic)
        return test._replace(df=None, pvalue=float((beyond + 1) / (len(draws) + 1)))

    def _units(self, cluster: Any) -> np.ndarray:
        """What is resampled: the given clusters, those of the fit, or rows."""
        sample = self._sample
        sample.require_all_rows("Resampling")
        if cluster is None:
            return row_units(sample.clusters, len(sample.y))
        return cluster_codes(sample.beside_rows("cluster", cluster))

    def _draw(self, draws: int, cluster: Any, seed: int, progress: bool) -> Draws:
        refit, cells = self._refits.resampler()
        nonzero = self._sample.x != 0
        rare = nonzero[:, nonzero.sum(axis=0) < _RARE]

        def identified_refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, ok = refit(counts)
            return values, ok & (counts @ rare > 0).all(axis=1)

        units = self._units(cluster)
        return resample(
            identified_refit, units, draws=draws, seed=seed, progress=progress, cells=cells
        )

    def _bootstrapped(self, draws: int, cluster: Any, seed: int, progress: bool) -> Uncertainty:
        values, failed = self._draw(draws, cluster, seed, progress)
        by_cluster = cluster is not None or self._sample.clusters is not None
        label = "cluster bootstrap" if by_cluster else "bootstrap"
        return Uncertainty.from_errors(
            values - self._estimate, failed, label, self._bootstrap_shape
        )

    def _known_covariance(self) -> np.ndarray:
        if np.isnan(self._uncertainty.covariance).any():
            raise DataError(
                "This fit has no standard errors. Refit without vcov='none', or call bootstrap()."
            )
        return self._uncertainty.covariance

    @in_float64
    def bootstrap(
        self, draws: int = 999, *, cluster: Any = None, seed: int = 0, progress: bool = True
    ) -> Self:
        """The same fit with bootstrap errors and percentile intervals.

        Rows are resampled, or whole clusters if the fit or this call names them.
        """
        with recorded_warnings() as notes:
            uncertainty = self._bootstrapped(draws, cluster, seed, progress)
        return replace(self, _uncertainty=uncertainty, notes=(*self.notes, *notes))

    @property
    def draws(self) -> pd.DataFrame | None:
        """The estimate plus each resampled error, if the intervals come from resampling."""
        errors, count = self._uncertainty.errors, len(self._names)
        if errors is None:
            return None
        return pd.DataFrame((self._estimate + errors)[:, :count], columns=self._names)

    @property
    def failed_draws(self) -> int:
        return self._uncertainty.failed
