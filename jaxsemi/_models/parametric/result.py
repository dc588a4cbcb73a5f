"""The result of a probit or logit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._errors import quoted
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.response import cdf_and_density
from jaxsemi._inference.specification import NullFit, link_test, score_test
from jaxsemi._report import plots
from jaxsemi._report.fit_statistics import information_criteria
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi._widening import Widened


@dataclass(frozen=True)
class KnownLink:
    name: str

    def __call__(self, params: Array, x: Array) -> Array:
        return (jax.scipy.special.ndtr if self.name == "probit" else jax.nn.sigmoid)(x @ params)

    def widened(self, columns: int) -> Widened:
        return Widened.of_index(self, columns)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KnownLinkResult(MeanModel):
    """A model whose mean is a known function of a linear index."""

    _goodness_of_fit = MeanModel._fit_of_predictions

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The assumed link with its band, and binned means. Returns the matplotlib axes."""
        sample, counts = self._sample, self._sample.counts
        index = sample.x @ self.params[sample.names].to_numpy()
        grid, middle = counts.central_grid(index), counts.mean(index)
        # The band is for the typical regressors at each value of the index.
        slope = counts.mean(sample.x * (index - middle)[:, None]) / (counts.std(index) ** 2 or 1)
        band = self._band(counts.mean(sample.x) + np.outer(grid - middle, slope), alpha)
        (ax,) = plots.panels(1, ax)
        plots.curve(ax, grid, band, self.model.lower(), alpha)
        plots.points(ax, *plots.binned_means(index, sample), "binned means")
        return plots.label(ax, "index", plots.mean_label(sample))

    @on_fit_device
    def _band(self, x: np.ndarray, alpha: float) -> pd.DataFrame:
        return self._response.table(x, self._inference, alpha)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParametricResult(KnownLinkResult):
    """The result of `probit` or `logit`."""

    def _goodness_of_fit(self) -> dict[str, float]:
        return information_criteria(self._sample, self._fit_of_predictions(), len(self.params))

    def specification_test(self) -> HypothesisTest:
        """Test whether the link is right. A small p-value argues for `klein_spady`."""
        sample, link = self._sample, self.model.lower()
        sample.require_all_rows("The specification test")
        fitted = cdf_and_density(link, sample.x @ self.params.to_numpy())
        return link_test(link, sample.x, sample.y, *fitted, sample.sampling)

    def heteroskedasticity_test(
        self, on: str | Sequence[str] | Data | None = None
    ) -> HypothesisTest:
        """A score test of whether the error's spread is constant, against exp(z @ g).

        `on` gives z: names of the model's terms or variables, or a table of other columns with
        a value for each row. By default it is every regressor. A wrong link, or a wrong form
        of the index, can also make it reject.
        """
        sample, link = self._sample, self.model.lower()
        sample.require_all_rows("The heteroskedasticity test")
        names, z = sample.columns_for("on", on)
        index = sample.x @ self.params.to_numpy()
        chance, density = cdf_and_density(link, index)
        fit = NullFit(sample.y, chance, density[:, None] * sample.x, sample.sampling, sample.x)
        return score_test(
            f"the error's spread does not change with {quoted(names)}",
            fit,
            (density * index)[:, None] * (z - sample.counts.mean(z)),
            f"The {link} already fits whatever {quoted(names)} could do to the error's spread, so "
            "there is nothing to test. Add a continuous regressor.",
        )
