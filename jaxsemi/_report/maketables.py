"""What the package `maketables` reads from a result. Nothing here imports it."""

from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._inference.inference import Inference

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}


class ForMaketables:
    """The attribute protocol of `maketables`, and three of statsmodels' names.

    maketables 0.2 takes anything with `params`, `bse` and `pvalues` for a statsmodels result
    before it looks for its own protocol. Without those names it would call every outcome "y".
    """

    if TYPE_CHECKING:
        model: str
        converged: bool
        bandwidth: float | None
        _sample: Sample
        _inference: Inference

        def tidy(self, alpha: float = 0.05) -> pd.DataFrame: ...

    @property
    def endog_names(self) -> str:
        """The outcome's name. It heads a table's column, so it says if the fit failed."""
        return self._sample.outcome + " (not converged)" * (not self.converged)

    @property
    def tvalues(self) -> pd.Series:
        """The statistics behind `pvalues`. For a ratio, that is not the estimate over its error."""
        return self.tidy()["statistic"].rename(None).rename_axis(None)

    @property
    def cov_type(self) -> str:
        """How the errors were found, as the summary puts it."""
        return self._inference.uncertainty.label

    __maketables_stat_labels__: ClassVar[dict[str, str]] = {
        "estimator": "Estimator",
        "normalized": "Relative to",
        "bandwidth": "Bandwidth",
        "converged": "Converged",
    }

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        at_95, at_90 = self.tidy(0.05), self.tidy(0.10)
        table = at_95[list(_COLUMNS)].rename(columns=_COLUMNS)
        table = table.assign(ci95l=at_95["lower"], ci95u=at_95["upper"])
        return table.assign(ci90l=at_90["lower"], ci90u=at_90["upper"]).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self.endog_names

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = self._sample.extras.get("cluster")
        return {"vcov_type": self.cov_type, "clustervar": getattr(clusters, "name", None)}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        """A table must not hide that coefficients are ratios, or that a fit failed."""
        is_ratio = self.__maketables_stat__("normalized") is not None
        return ["N", "estimator", *["normalized"] * is_ratio, *["converged"] * (not self.converged)]

    def __maketables_stat__(self, key: str) -> Any:
        names, pivot = self._inference.estimate.names, self._inference.estimate.pivot
        sampling = self._sample.sampling
        return {
            "N": sampling.nobs,
            "n_clusters": None if sampling.clusters is None else sampling.unit_count,
            "se_type": self.cov_type,
            "fstat_1st": getattr(self, "first_stage_f", None),
            "estimator": self.model,
            "normalized": names[pivot] if pivot is not None and pivot < len(names) else None,
            "bandwidth": self.bandwidth,
            "converged": "yes" if self.converged else "NO",
        }.get(key)
