"""The result of `double_index`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.equations import equation, own_columns
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.second_index.result import SecondIndexResult, index_values
from jaxsemi._report import plots
from jaxsemi._report.result import Result
from jaxsemi._settings import on_fit_device
from jaxsemi.pure._second_index.fit import bounded_scores

_PLOTTED = (0.1, 0.5, 0.9)  # quantiles of the second index


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DoubleIndexResult(SecondIndexResult):
    """The result of `double_index`. A variable's effect runs through both indices."""

    _response: SurfaceResponse

    def second_index(self, alpha: float = 0.05) -> pd.DataFrame:
        """The second index's coefficients, in the form of `tidy`."""
        return self._other_equation().tidy(alpha)

    @on_fit_device
    def second_index_test(self) -> HypothesisTest:
        """A score test that the first index is enough, which needs no estimate of the second."""
        main, second = equation(self._sample, 0), equation(self._sample, 1)
        scores = bounded_scores(second.x, second.weights)
        shifting = scores[:, own_columns(second, main)]
        return self._one_index_test("the first index is enough", self._sample, shifting, scores)

    def _other_equations(self) -> dict[str, Result]:
        return {"Second index": self._other_equation()}

    def _tests(self) -> dict[str, Any]:
        return {"One index": self.second_index_test}

    @on_fit_device
    def link(
        self, index: ArrayLike | None = None, second: float | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """E[y] along the first index with a pointwise band; by default at the second's median."""
        fitted, sample = self._response.fitted, self._sample
        index = index_values(index, fitted[:, 0], sample)
        second = sample.counts.quantile(fitted[:, 1], 0.5) if second is None else second
        held = np.broadcast_to(index_values(second, fitted[:, 1], sample), index.shape)
        band = self._response.band(np.column_stack([index, held]), self._inference, alpha)
        return band.set_axis(pd.Index(index, name="index"))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The link at low, middle and high values of the second index, where each has rows."""
        (ax,) = plots.panels(1, ax)
        (first, second), counts = self._response.fitted.T, self._sample.counts
        before = len(ax.collections)
        ranks = (np.array(_PLOTTED) * counts.written_out).astype(int)
        for value in np.unique(counts.ranked(second, ranks)):
            distance = np.abs(second - value)
            near = distance <= counts.quantile(distance, 0.3)
            link = self.link(counts.subset(near).central_grid(first[near], 31), value, alpha=alpha)
            plots.curve(ax, link.index, link, f"second index = {value:.3g}", alpha)
        for band in ax.collections[before:-1]:  # the legend names the bands once
            band.set_label("")
        return plots.label(ax, "first index", plots.mean_label(self._sample))
