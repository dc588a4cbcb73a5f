"""The result of a probit or logit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsemi._errors import quoted
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.response import cdf_and_density
from jaxsemi._inference.specification import NullFit, link_test, score_test
from jaxsemi._report import plots
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._types import Data


@dataclass(frozen=True)
class KnownLink:
    name: str

    def __call__(self, params: Array, x: Array) -> Array:
        return (jax.scipy.special.ndtr if self.name == "probit" else jax.nn.sigmoid)(x @ params)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParametricResult(MeanModel):
    """The result of `probit` or `logit`."""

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

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The assumed link with its band, and binned means. Returns the matplotlib axes."""
        (ax,) = plots.panels(1, ax)
        sample, link, inference = self._sample, self.model.lower(), self._inference
        index = sample.x @ self.params.to_numpy()
        grid, centered = sample.counts.central_grid(index), index - sample.counts.mean(index)
        # The band is for the typical regressors at each value of the index.
        slope = sample.counts.mean(sample.x * centered[:, None]) / (
            sample.counts.std(index) ** 2 or 1
        )
        typical = sample.counts.mean(sample.x) + np.outer(grid - sample.counts.mean(index), slope)
        band = inference.table(grid, inference.variances(typical), alpha)
        plots.curve(ax, grid, band.apply(lambda t: cdf_and_density(link, t)[0]), link, alpha)
        plots.points(ax, *plots.binned_means(index, sample), "binned means")
        return plots.label(ax, "index", plots.mean_label(sample))
