"""What every result can do."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from jaxsemi._data.equations import SelectedSample
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataWarning, recorded_warnings, warn
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.hypotheses import Hypothesis, delta_method, wald_test
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.resampling import Plan
from jaxsemi._inference.sampling import Sampling
from jaxsemi._report.checked_fit import checked_fit
from jaxsemi._report.documented import Documented
from jaxsemi._report.estimate_table import Source, covariance_of_rows, test_of_rows
from jaxsemi._report.maketables import ForMaketables
from jaxsemi._report.tables import Table, TableText, number
from jaxsemi._settings import on_fit_device
from jaxsemi._types import PerRow

_INVERTED = "every ratio that a test does not reject, so not always symmetric"
_RARE = 30  # rows; a column that is nonzero in fewer can vanish from a resample


class Storable:
    """Pickles as plain state with a format number. `_stored` is above this layer."""

    def __reduce__(self) -> tuple[Any, ...]:
        return import_module("jaxsemi._stored").reduced(self)


class Procedure(Protocol):
    """An estimator with its options set."""

    def fit(self, sample: Sample) -> Any: ...


def with_features(coefficients: pd.DataFrame, features: pd.DataFrame) -> pd.DataFrame:
    """The rows of a summary: the coefficients, then features of the distribution."""
    below = features.reindex(columns=coefficients.columns)
    return pd.concat([coefficients, below]) if len(coefficients) else below


def resampling_plan(sample: Sample, draws: int, seed: int, progress: bool) -> Plan:
    sample.require_all_rows("Resampling")
    nonzero = sample.x != 0
    rare = np.broadcast_to(sample.counts.each, len(nonzero)) @ nonzero < _RARE
    return Plan(draws, seed, progress, needed=nonzero[:, rare & nonzero.any(axis=0)])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Storable, ForMaketables, metaclass=Documented):
    """A fitted model. It cannot be changed, and it can be pickled.

    Attributes:
        model: The estimator's name, as the summary gives it.
        converged: Whether the solver reached its tolerance.
        objective: The loss that was minimised; NaN for the kernel methods of `valuation`.
        bandwidth: The bandwidth that was used, if the model has one.
        notes: The warnings that the fit gave.
    """

    model: str
    converged: bool
    objective: float
    bandwidth: float | None = None
    notes: tuple[str, ...] = ()
    _sample: Sample
    _inference: Inference
    _details: dict[str, str] = field(default_factory=dict)
    _procedure: Procedure | None = None  # which fits the sample again, if it is regrouped

    @property
    def nobs(self) -> int:
        """The rows that were fitted, counting each as often as `frequencies` or `trials` say."""
        return self._sample.sampling.nobs

    def _table(self, alpha: float) -> pd.DataFrame:
        """The coefficients' errors, tests and intervals, with NaN where there are none."""
        estimate = self._inference.estimate
        table, count = self._inference.value_table(alpha), len(estimate.names)
        cells = table.to_numpy(copy=True)[:count, 1:]
        cells[[j for j in (estimate.pivot, estimate.boundary) if j is not None and j < count]] = (
            np.nan
        )
        return pd.DataFrame(cells, estimate.names, table.columns[1:])

    @property
    def params(self) -> pd.Series:
        """The coefficients by name. In a normalised model they are ratios to the fixed one."""
        estimate = self._inference.estimate
        values, pivot = np.array(estimate.coefficients, float), estimate.pivot
        if pivot is not None and np.isclose(abs(values[pivot]), 1, 0, 1e-12):
            values[pivot] = np.sign(values[pivot])
        return pd.Series(values, index=estimate.names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for the normalised coefficient, and infinite if only bounded."""
        return self._table(0.05)["std_error"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """For the hypothesis of zero. One is below alpha just when its interval excludes zero."""
        return self._table(0.05)["p_value"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals. Those of normalised coefficients are skewed, and an end may be infinite."""
        return self._table(alpha)[["lower", "upper"]]

    def cov_params(self, table: pd.DataFrame | None = None) -> pd.DataFrame:
        """The covariance of `params`; zero in the normalised coefficient's row and column.

        Given a table of this fit's margins, contrasts or effects, it is that of the table's rows.
        """
        if table is not None:
            return covariance_of_rows(table, self._inference)
        estimate, covariance = self._inference.estimate, self._inference.coefficient_covariance
        if estimate.profiles is not None:
            covariance[estimate.profiles.used, estimate.profiles.used] = np.inf
        return pd.DataFrame(covariance, index=estimate.names, columns=estimate.names)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per coefficient, indexed by its name."""
        table = self._table(alpha)
        table.insert(0, "estimate", self.params.to_numpy())
        return table.rename_axis("term")

    def _facts(self) -> dict[str, str]:
        return self._details

    def _source(self, title: str, alpha: float, errors: str = "") -> Source:
        """For a table of this fit. `errors` says what else made them, beside the coefficients'."""
        sample, sampling = self._sample, self._sample.sampling
        statistics: dict[str, Any] = {"Observations": int(self.nobs), **self._counts()}
        if sampling.clusters is not None:
            statistics["Clusters"] = sampling.fitted_units
        if sampling.strata is not None:
            statistics["Strata"] = len(np.unique(sampling.strata))
        label = self._inference.uncertainty.label
        if "cluster" in sample.extras:
            label = label.replace("clustered", f"clustered by {sample.extras['cluster'].name}")
        how = ", ".join(filter(None, [label, "weighted" * sampling.weighted, errors]))
        outcome = re.sub(r" \(1 = (1|1\.0|True)\)$", "", sample.describe()["Outcome"])
        notes = list(self.notes)
        statistics = {**self._details, **statistics}
        variables = sample.encoder.variables
        variables += sample.inner.encoder.variables if isinstance(sample, SelectedSample) else []
        return Source(title, self.model, outcome, variables, how, float(alpha), statistics, notes)

    @cached_property
    @on_fit_device
    def _fit_statistics(self) -> dict[str, Any]:
        """What else a table may print at its foot."""
        numbers = {} if self.bandwidth is None else {"Bandwidth": self.bandwidth}
        if "Log-likelihood" in self._details:
            numbers["Log-likelihood"] = float(self._details["Log-likelihood"])
        converged = {"Converged": "yes" if self.converged else "NO"}
        return {
            **self._facts(),
            **converged,
            **self._goodness_of_fit(),
            **numbers,
            **self._counts(),
        }

    def _goodness_of_fit(self) -> dict[str, float]:
        return {}

    def _other_equations(self) -> "dict[str, Result]":
        """Each as a result that has only coefficients, by its heading in a table."""
        return {}

    def _counts(self) -> dict[str, int]:
        """Those that a table gives beside the number of rows."""
        sample = self._sample
        if isinstance(sample, SelectedSample):
            return {"Selected": int(sample.counts.count(sample.chosen))}
        return (
            {} if self._inference.owners is None else {"People": int(self._inference.sampling.nobs)}
        )

    def _statistics(self) -> dict[str, float]:
        """Those of the tests that the summary reports, by name."""
        return {}

    @property
    def _in_outcome_units(self) -> bool:
        """Whether the slopes mean something as they are, and not only as ratios."""
        return False

    @property
    def _beside_index(self) -> list[str]:
        """Named parameters that are not coefficients, and so are never taken as ratios."""
        return []

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        return self.tidy(alpha)

    def _fixed_rows(self) -> list[int]:
        pivot, names = self._inference.estimate.pivot, self._inference.estimate.names
        return [] if pivot is None or pivot >= len(names) else [pivot]

    def summary(self, alpha: float = 0.05) -> TableText:
        """The fit as text; `.to_markdown()`, `.to_latex()` and `.to_html()` give other forms."""
        rows = [
            [str(name), number(b), "(bounded)" if se == np.inf else number(se),
             "" if np.isnan(z) else f"{z:.2f}",
             "" if np.isnan(p) else f"{p:.3f}", number(lower), number(upper)]
            for name, b, se, z, p, lower, upper in self._summary_rows(alpha).itertuples()
        ]  # fmt: skip
        estimate, uncertainty = self._inference.estimate, self._inference.uncertainty
        for row in self._fixed_rows():
            rows[row][2:] = "(fixed)", "", "", "", ""
        if estimate.boundary is not None and estimate.boundary < len(estimate.names):
            rows[estimate.boundary][2:] = "(boundary)", "", "", "", ""
        inverted = estimate.profiles or estimate.natural_covariance(uncertainty) is not None
        inverted = inverted and not np.isnan(uncertainty.covariance).all()
        facts = {
            **self._sample.describe(),
            **self._facts(),
            "Errors": uncertainty.label,
            **({"Intervals": _INVERTED} if inverted and rows[1:] else {}),
            "Converged": "yes" if self.converged else "NO",
        }
        ratio = "z" if uncertainty.df == np.inf else "t"
        header = ["", "estimate", "std error", ratio, "p", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        if not any(row[3] or row[4] for row in rows):
            header, *rows = (row[:3] + row[5:] for row in (header, *rows))
        notes = [f"Warning: {note}" for note in self.notes]
        return Table(self.model, header, rows, facts, notes).as_str()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @on_fit_device
    def delta_method(self, function: Callable[[Any], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Any JAX function of the coefficients, such as `lambda b: b["time"] / b["cost"]`.

        It may return a number, a list, or a dict whose keys label the rows. A fit with
        resampled intervals passes its draws through the function.
        """
        return delta_method(self._inference, function, alpha)

    @on_fit_device
    def wald_test(self, hypothesis: Hypothesis | pd.DataFrame) -> HypothesisTest:
        """Test "a = 0, b = 2 * c", a list of names (all zero), a dict of values, or `f(b) = 0`.

        A term with several coefficients, such as "C(region)", tests them all at once. Given a
        table of this fit's margins, contrasts or effects, it tests that all its rows are zero.
        """
        if isinstance(hypothesis, pd.DataFrame):
            return test_of_rows(hypothesis, self._inference)
        return wald_test(self._inference, hypothesis)

    def _sampling_of(self, sample: Sample) -> Sampling:
        return sample.sampling

    def _under(self, sample: Sample) -> Self:
        """The fit of a regrouped sample. A result without a procedure keeps its estimate."""
        if self._procedure is not None:
            return replace(checked_fit(self._procedure, sample), _procedure=self._procedure)
        if self.bandwidth is not None and sample.sampling.repetition > 1.2:
            warn(
                "This result was stored without its options, so its bandwidth cannot allow for "
                "these clusters, and its errors may be too small. Fit it again with cluster=.",
                DataWarning,
            )
        inference = replace(self._inference, sampling=self._sampling_of(sample))
        return replace(self, _sample=sample, _inference=inference)

    @on_fit_device
    def _resampled(
        self, plan: Plan, cluster: PerRow, strata: PerRow, nest: bool, lonely_psu: str | None
    ) -> Self:
        fit, notes = self, list(self.notes)
        if cluster is not None or strata is not None or lonely_psu is not None:
            with recorded_warnings(self._sample.notes if self._procedure else notes) as notes:
                fit = self._under(self._sample.regrouped(cluster, strata, nest, lonely_psu))
        with recorded_warnings() as later:
            inference = fit._inference.resampled(plan)
        return replace(fit, _inference=inference, notes=tuple(dict.fromkeys([*notes, *later])))

    def bootstrap(
        self,
        draws: int = 999,
        *,
        cluster: PerRow = None,
        strata: PerRow = None,
        nest: bool = False,
        lonely_psu: str | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Self:
        """The fit with bootstrap errors and percentile intervals.

        Rows are resampled, or whole clusters, within any strata. Naming those here gives what
        naming them at the fit would have, in every later number and in any automatic bandwidth.
        Effects, predictions and means are then computed anew on each draw.
        """
        plan = resampling_plan(self._sample, draws, seed, progress)
        return self._resampled(plan, cluster, strata, nest, lonely_psu)

    @property
    def draws(self) -> pd.DataFrame | None:
        """The estimate plus each resampled error, if the intervals come from resampling."""
        estimate, errors = self._inference.estimate, self._inference.uncertainty.errors
        if errors is None:
            return None
        return pd.DataFrame(
            estimate.coefficients + errors[:, : len(estimate.names)], columns=estimate.names
        )

    @property
    def failed_draws(self) -> int:
        """How many resamples gave no estimate, and were left out."""
        return self._inference.uncertainty.failed
