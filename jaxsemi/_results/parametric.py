"""The result of a probit or logit."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.intervals import critical_value
from jaxsemi._inference.specification import link_test
from jaxsemi._results import plots
from jaxsemi._results.base import interval_frame
from jaxsemi._results.mean_model import MeanModel
from jaxsemi._results.response import ParametricResponse, cdf_and_density, quadratic_forms
from jaxsemi._smoothing.binned import central_grid


def _probit(params: Array, x: Array) -> Array:
    return jax.scipy.special.ndtr(x @ params)


def _logit(params: Array, x: Array) -> Array:
    return jax.nn.sigmoid(x @ params)


def known_link(link: str, params: np.ndarray) -> ParametricResponse:
    return ParametricResponse(_probit if link == "probit" else _logit, params, link)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParametricResult(MeanModel):
    """The result of `probit` or `logit`."""

    def specification_test(self) -> HypothesisTest:
        """Test whether the link is right. A small p-value argues for `klein_spady`."""
        sample, link = self._sample, self.model.lower()
        sample.require_all_rows("The specification test")
        fitted = cdf_and_density(link, sample.x @ self._estimate)
        return link_test(link, sample.x, sample.y, *fitted, sample.weights, sample.clusters)

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The assumed link with its band, and binned means. Returns the matplotlib axes."""
        (ax,) = plots.panels(1, ax)
        sample, link = self._sample, self.model.lower()
        index = sample.x @ self._estimate
        grid = central_grid(index)
        # The band is for the typical regressors at each value of the index.
        line = np.linalg.lstsq(np.column_stack([np.ones(len(index)), index]), sample.x, rcond=None)[
            0
        ]
        error = np.sqrt(
            quadratic_forms(line[0] + np.outer(grid, line[1]), self._uncertainty.covariance)
        )
        mean, lower, upper = (
            cdf_and_density(link, grid + s * critical_value(alpha) * error)[0] for s in (0, -1, 1)
        )
        plots.curve(ax, grid, interval_frame(mean, error, lower, upper), link, alpha)
        plots.points(ax, *plots.binned_means(index, sample.y, sample.weights), "binned means")
        return plots.label(ax, "index", plots.mean_label(sample))
