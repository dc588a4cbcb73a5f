"""The result of `panel_sieve`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._data.table import as_frame
from jaxsemi._results import plots
from jaxsemi._results.base import Result, interval_frame, with_features
from jaxsemi._results.distribution import Distribution
from jaxsemi._results.mean_model import MeanModel
from jaxsemi._results.rows import for_rows
from jaxsemi._runtime import in_float64


class Posterior(NamedTuple):
    ids: pd.Index
    person: np.ndarray  # of each fitted row
    nodes: np.ndarray
    masses: np.ndarray  # (people, nodes)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelResult(MeanModel):
    """The result of `panel_sieve`."""

    baseline: Result  # the random-effects probit, not normalised
    sizes: tuple[int, int]
    quadrature_error: float
    _response: Any
    _comparison: pd.DataFrame
    _posterior: Posterior

    @property
    def heterogeneity(self) -> Distribution:
        """The distribution of U across people."""
        return Distribution(self._response.function, 0, self._estimate, self._uncertainty)

    @property
    def error(self) -> Distribution:
        """The distribution of the noise in each answer."""
        return Distribution(self._response.function, 1, self._estimate, self._uncertainty)

    @property
    def sieve_table(self) -> pd.DataFrame:
        """Each pair of sizes that was tried; sizes of zero are the random-effects probit."""
        return self._comparison.copy()

    def moments(self, alpha: float = 0.05) -> pd.DataFrame:
        """The moments of U and of the error, with intervals. The error's mean is zero."""
        both = {"U": self.heterogeneity.moments(alpha), "error": self.error.moments(alpha)[1:]}
        return pd.concat([table.rename(f"{{}}({name})".format) for name, table in both.items()])

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        shown = ["mean(U)", "sd(U)", "sd(error)"]
        own, count = self._uncertainty, len(self._names)
        columns = (self._estimate, own.std_error, *own.interval(self._estimate, alpha))
        return with_features(self.tidy(alpha), [interval_frame(*columns)[count : count + 3]], shown)

    def posterior_mean(self) -> pd.Series:
        """Each person's expected U, given their answers."""
        return pd.Series(
            self._posterior.masses @ self._posterior.nodes, self._posterior.ids, name="U"
        )

    def _given_answers(self, x: np.ndarray, person: np.ndarray, alpha: float) -> pd.DataFrame:
        """The probability for known people, with its spread over their posterior of U."""
        posterior, tables = self._posterior, []
        for rows in np.array_split(np.arange(len(x)), 1 + len(x) // 8192):
            masses = posterior.masses[person[rows]]
            index = x[rows] @ self._estimate[: x.shape[1]]
            chances = self.error.cdf(index[:, None] - posterior.nodes)
            mean = (masses * chances).sum(axis=1)
            spread = np.sqrt((masses * (chances - mean[:, None]) ** 2).sum(axis=1))
            ends = (
                (masses.cumsum(axis=1) >= share).argmax(axis=1)
                for share in (1 - alpha / 2, alpha / 2)
            )
            tables.append(
                interval_frame(mean, spread, *(chances[np.arange(len(rows)), end] for end in ends))
            )
        return pd.concat(tables, ignore_index=True)

    @in_float64
    def predict(
        self,
        new_data: Any = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        known: bool = True,
    ) -> Any:
        """P(y = 1) for each row, given the fitted answers of people whom the fit knows.

        Other people, or everyone if `known` is false or the data have no ids, are treated as
        drawn at random. A known person's interval shows the doubt about their U.
        """
        found = super().predict(new_data, interval=interval, alpha=alpha)
        ids, person = self._posterior.ids, self._posterior.person
        rows = None if new_data is None else as_frame(new_data)
        if rows is not None:
            person = ids.get_indexer(rows[ids.name]) if ids.name in rows else np.full(len(rows), -1)
        seen = (person >= 0) & known & found.notna().to_numpy().reshape(len(found), -1)[:, 0]
        if seen.any():
            if rows is None:
                own = self._given_answers(self._sample.x, person, alpha)
            else:
                own = for_rows(
                    self._sample,
                    rows[seen],
                    lambda x, _: self._given_answers(x, person[seen], alpha),
                )
            found.iloc[np.flatnonzero(seen)] = (own if interval else own["estimate"]).to_numpy()
        return found

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Both densities with their bands and the probit's. Takes and returns two axes."""
        axes, probit = plots.panels(2, ax), self.baseline.params
        unit = abs(probit[self._names[self._pivot or 0]])
        normals = [(-probit.iloc[0] / unit, probit.iloc[-1] / unit), (0.0, 1 / unit)]
        names = ("U, across people", "error, across answers")
        for panel, name, fitted, (mean, spread) in zip(
            axes, names, (self.heterogeneity, self.error), normals, strict=True
        ):
            band = fitted.band(kind="pdf", alpha=alpha)
            plots.curve(panel, band.index, band, "sieve", alpha)
            normal = np.exp(-(((band.index - mean) / spread) ** 2) / 2) / (
                spread * np.sqrt(2 * np.pi)
            )
            plots.comparison(panel, band.index, normal, "random-effects probit")
            plots.label(panel, name, "density", legend=panel is axes[0])
        return plots.returned(axes)
