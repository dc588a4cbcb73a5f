"""The result of `selection`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.changes import Changes, Scenario
from jaxsemi._errors import (
    DataError,
)
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.effects import Contrast
from jaxsemi._inference.specification import NullFit, polynomials, score_test
from jaxsemi._models.second_index.least_squares import regress
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.second_index.result import index_values
from jaxsemi._models.second_index.selected_result import SelectedResult
from jaxsemi._report import plots
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi.pure._second_index.fit import bounded_scores

_TEST_DEGREE = 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SelectionResult(SelectedResult):
    """The result of `selection`. Effects are on everyone's outcome, selected or not."""

    _correction: SurfaceResponse  # of the outcome at the selected rows' mean regressors

    @property
    def _in_outcome_units(self) -> bool:
        return True

    def _prediction(self, changes: Changes, scenario: Scenario) -> Contrast:
        """The intercept is not identified, so each selected row's own outcome is moved."""
        seen, found = changes.sample, changes.prediction(scenario)
        return found._replace(x=np.broadcast_to(found.x, seen.x.shape), base=seen.x, added=seen.y)

    def _require_effects(self, method: str) -> None:
        super()._require_effects(method)
        if method.startswith("ey"):
            raise DataError(
                f"method={method!r} needs the level of everyone's outcome, which selection does "
                "not identify. Model the outcome's logarithm, or use fit.baseline."
            )

    def selection_test(self) -> HypothesisTest:
        """A score test that the correction is flat, so that least squares would do."""
        seen = self._sample.selected
        plain = regress(seen.x, seen.y, seen.sampling, seen.names)
        index = bounded_scores(self._correction.fitted[:, 0], seen.weights)
        fit = NullFit(seen.y, seen.y - plain.residuals, plain.x, seen.sampling)
        added, refusal = polynomials(index, _TEST_DEGREE)[:, 1:], "Selection cannot be tested here."
        return score_test("selection does not bias least squares", fit, added, refusal)

    def _redrawn_correction(self, values: np.ndarray, factors: np.ndarray) -> SurfaceResponse:
        curve, own = self._correction, self._sample.inner
        center = np.average(own.x, axis=0, weights=curve.sampling.weights)
        left = own.y - (own.x - center) @ values[: len(center)]
        return replace(curve.redrawn(values, factors), y=left)

    def _predictions(self, x: np.ndarray, z: np.ndarray, alpha: float | None) -> pd.DataFrame:
        curve, (seen, inference) = self._correction, self._explained
        center = np.average(seen.x, axis=0, weights=seen.weights)
        linear = (x - center) @ self.params.to_numpy()
        if alpha is None:
            return pd.DataFrame({"estimate": linear + curve.mean(z)})
        index = curve.indices(z)

        def redraw(values: np.ndarray, factors: np.ndarray) -> tuple[Any, ...]:
            drawn = self._redrawn_correction(values, factors)
            return drawn, drawn.indices(z), (x - center) @ values[: len(center)]

        if inference.resamples is None:
            typical = np.column_stack([replace(curve, y=column).at(index) for column in seen.x.T])
            variances = inference.variances(np.hstack([x - typical, curve.jacobian(z)]))
            band = curve.band(index, inference, alpha, variances)
        else:
            band = curve.resampled_band(index, inference, alpha, redraw)
        return band.assign(**{end: band[end] + linear for end in ("estimate", "lower", "upper")})

    @on_fit_device
    def predict(
        self, new_data: Data | None = None, *, interval: bool = False, alpha: float = 0.05
    ) -> Any:
        """The mean outcome of those who have each row's regressors, and are selected.

        It needs the variables of both equations. The mean over everyone is not identified.
        """
        return self._for_both(new_data, interval, alpha, self._correction, self._predictions)

    @on_fit_device
    def correction(self, index: ArrayLike | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """What selection adds to the outcome, less its mean, along the selection index."""
        curve, (seen, inference) = self._correction, self._explained
        index = index_values(index, curve.fitted[:, 0], seen)
        centered = replace(curve, y=curve.y - np.average(curve.y, weights=seen.weights))
        targets, labels = curve.along_first(index), pd.Index(index, name="index")

        def redraw(values: np.ndarray, factors: np.ndarray) -> tuple[Any, ...]:
            drawn = replace(
                self._redrawn_correction(values, factors), coefficients=curve.coefficients
            )
            return drawn, targets, -np.average(drawn.y, weights=drawn.sampling.weights)

        if inference.resamples is not None:
            return centered.resampled_band(targets, inference, alpha, redraw).set_axis(labels)
        # An error in the slopes tilts the curve by as much as the regressors follow the index.
        middle = np.average(curve.fitted[:, 0], weights=seen.weights)
        away = curve.fitted[:, 0] - middle
        follow = (seen.weights * away) @ seen.x / (seen.weights @ away**2)
        tilt = inference.variances(np.append(follow, 0 * curve.coefficients)[None])
        more = tilt * (index - middle) ** 2
        return centered.band(targets, inference, alpha, more).set_axis(labels)

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The correction with its band, and binned means. It is flat if selection is harmless."""
        (ax,) = plots.panels(1, ax)
        curve, seen, band = self._correction, self._sample.selected, self.correction(alpha=alpha)
        plots.curve(ax, band.index, band, "estimated correction", alpha)
        index = curve.fitted[:, 0]
        left = replace(seen, y=curve.y - np.average(curve.y, weights=seen.weights))
        shown = (index >= band.index[0]) & (index <= band.index[-1])
        plots.points(ax, *plots.binned_means(index, left, shown), "binned means")
        ax.axhline(0, color="0.45", linewidth=0.8)
        return plots.label(ax, "selection index", f"correction to {seen.outcome}")
