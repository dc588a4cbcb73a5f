"""The result of `panel_sieve`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr

from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.intervals import interval_frame
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.panel.distribution import Distribution
from jaxsemi._models.panel.independence import independence_test
from jaxsemi._models.panel.people import sampling_of_people
from jaxsemi._report import plots
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._report.result import with_features
from jaxsemi._report.rows import for_rows
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi._widening import Widened
from jaxsemi.pure._panel.sieve import PanelModel, PanelParams, slots_for


class Posterior(NamedTuple):
    ids: pd.Index
    person: np.ndarray  # of each fitted row
    nodes: np.ndarray
    masses: np.ndarray  # (people, nodes)


@dataclass(frozen=True)
class RandomEffectsProbit:
    """For a person drawn at random: Phi((a + x @ b) / sqrt(1 + sd(U)^2))."""

    def __call__(self, params: Array, x: Array) -> Array:
        return ndtr((params[0] + x @ params[1:-1]) / jnp.sqrt(1 + params[-1] ** 2))

    def widened(self, columns: int) -> Widened:
        return Widened.of_index(self, columns, params=1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PeopleResult(MeanModel):
    """A fit whose sampled units are people, each with several rows.

    The baseline of `panel_sieve` is one, and predicts for a person drawn at random.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Formats up to 5 stored a baseline without its response."""
        response = ParametricResponse(RandomEffectsProbit(), state["_inference"].estimate.values)
        vars(self).update({"_response": response, **state})

    def _sampling_of(self, sample: Sample) -> Sampling:
        return sampling_of_people(sample)

    def independence_test(self) -> HypothesisTest:
        """A score test that U is independent of the regressors, against its following their means.

        If it rejects, use `fixed_effects`.
        """
        self._sample.require_all_rows("This test")
        return independence_test(self._inference)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelResult(PeopleResult):
    """The result of `panel_sieve`.

    Attributes:
        baseline: The random-effects probit on the same rows. It is not normalised.
        sizes: How many splines the densities of U and of the error have.
        quadrature_error: How far a finer grid moves a person's log-likelihood, on average.
    """

    baseline: PeopleResult
    sizes: tuple[int, int]
    quadrature_error: float
    _response: ParametricResponse
    _comparison: pd.DataFrame
    _posterior: Posterior

    def _free_indices(self, x: np.ndarray) -> np.ndarray:
        return x @ self.params.to_numpy()[:, None]

    def _distribution(self, which: int) -> Distribution:
        assert isinstance(self._response.function, PanelModel)
        return Distribution(self._response.function, which, self._inference)

    @property
    def heterogeneity(self) -> Distribution:
        """The distribution of U across people."""
        return self._distribution(0)

    @property
    def error(self) -> Distribution:
        """The distribution of the noise in each answer."""
        return self._distribution(1)

    @property
    def sieve_table(self) -> pd.DataFrame:
        """Each pair of sizes that was tried; sizes of zero are the random-effects probit."""
        return self._comparison.copy()

    def moments(self, alpha: float = 0.05) -> pd.DataFrame:
        """The moments of U and of the error, with intervals. The error's mean is zero."""
        both = {"U": self.heterogeneity.moments(alpha), "error": self.error.moments(alpha)[1:]}
        return pd.concat([table.rename(f"{{}}({name})".format) for name, table in both.items()])

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        estimate = self._inference.estimate
        table = self._inference.value_table(alpha).drop(columns=["statistic", "p_value"])
        at = PanelParams.of(np.arange(len(estimate.values)), slots_for(self.sizes))
        table.loc[table.index == estimate.boundary, ["std_error", "lower", "upper"]] = np.nan
        shown = table.iloc[np.array([at.mean, at.spread, at.noise])]
        return with_features(self.tidy(alpha), shown.set_axis(["mean(U)", "sd(U)", "sd(error)"]))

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
            index = x[rows] @ self.params.to_numpy()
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

    @on_fit_device
    def predict(
        self,
        new_data: Data | None = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        known: bool = True,
    ) -> Any:
        """P(y = 1) for each row, given the fitted answers of people whom the fit knows.

        Other people, or everyone if `known` is false or the data have no ids, are treated as
        drawn at random. A known person's interval shows the uncertainty about their U.
        """
        found = super().predict(new_data, interval=interval, alpha=alpha)
        ids, person = self._posterior.ids, self._posterior.person[self._sample.listed]
        rows = None if new_data is None else as_frame(new_data)
        if rows is not None:
            person = ids.get_indexer(rows[ids.name]) if ids.name in rows else np.full(len(rows), -1)
        seen = (person >= 0) & known & found.notna().to_numpy().reshape(len(found), -1)[:, 0]
        if seen.any():
            rows = rows if rows is None else rows[seen]
            own = for_rows(
                self._sample, rows, lambda x: self._given_answers(x, person[seen], alpha)
            )
            found.iloc[np.flatnonzero(seen)] = (own if interval else own["estimate"]).to_numpy()
        return found

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Both densities with their bands and the probit's. Takes and returns two axes."""
        axes, probit = plots.panels(2, ax), self.baseline.params
        unit = abs(probit[self.params.index[self._inference.estimate.pivot]])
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
