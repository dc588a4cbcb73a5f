"""The result of a model whose link is estimated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jaxsemi._errors import DataError, require_choice
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._models.parametric.estimators import baseline
from jaxsemi._models.single_index.link import KernelLink
from jaxsemi._report import plots
from jaxsemi._report.bandwidth_path import WithBandwidthPath
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._settings import on_fit_device


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinkModel(MeanModel):
    """A model of E[y | x] whose link is estimated."""

    _response: KernelLink
    _goodness_of_fit = MeanModel._fit_of_predictions

    @on_fit_device
    def link(self, index: ArrayLike | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """E[y | index] with a pointwise band, at given index values or across the fitted ones."""
        if index is None:
            index = self._sample.counts.central_grid(self._response.fitted_index)
        index = np.ravel(np.asarray(index, float))
        if not len(index) or not np.isfinite(index).all():
            raise DataError("The index values must be one or more finite numbers.")
        band = self._response.band(index, self._inference, alpha)
        return band.set_axis(pd.Index(index, name="index"))

    @on_fit_device
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The link with its band, and binned means.

        For a binary outcome it adds the normal curve that best fits this index. That is not the
        probit on the regressors, which has an index of its own.
        """
        (ax,) = plots.panels(1, ax)
        link, sample, index = self.link(alpha=alpha), self._sample, self._response.fitted_index
        plots.curve(ax, link.index, link, "estimated link", alpha)
        if self._response.binary:
            try:
                constant, slope = baseline("probit", sample, index[:, None], ["index"]).params
                normal = ndtr(constant + slope * link.index)
                plots.comparison(ax, link.index, normal, "normal curve on this index")
            except DataError:  # the index separates the outcomes, so no probit curve exists
                pass
        shown = (index >= link.index[0]) & (index <= link.index[-1])
        means = plots.binned_means(index, sample, shown)
        plots.points(ax, *means, "binned means")
        return plots.label(ax, "index", plots.mean_label(sample))

    @on_fit_device
    def specification_test(self, against: str = "probit") -> HypothesisTest:
        """Test whether a probit or logit on the same regressors has the right link."""
        require_choice("against", against, ("probit", "logit"))
        if not self._response.binary:
            raise DataError(f"{self._sample.outcome!r} is not 0 or 1, so no {against} applies.")
        sample, estimate = self._sample, self._inference.estimate
        x = sample.x if estimate.pivot is None else sample.x[:, : len(estimate.names)]
        return baseline(against, sample, x, sample.names[: x.shape[1]]).specification_test()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SingleIndexResult(LinkModel, WithBandwidthPath):
    """The result of `sls` or `klein_spady`.

    Attributes:
        engine: How the kernel sums were taken: "exact" or "grid".
    """

    engine: str
