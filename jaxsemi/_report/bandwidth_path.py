"""Refits over many bandwidths, for every result that has one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._errors import ConvergenceWarning, DataError, warn
from jaxsemi._report import plots
from jaxsemi._report.result import Result
from jaxsemi._settings import on_fit_device


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WithBandwidthPath(Result):
    """A fit that can be redone at many bandwidths."""

    @on_fit_device
    def bandwidth_path(
        self, bandwidths: ArrayLike | None = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """The coefficients and the objective at each bandwidth, starting from this fit.

        By default, 16 bandwidths from a third of this fit's to three times it.
        """
        self._sample.require_all_rows("A bandwidth path")
        estimate = self._inference.estimate
        if self.bandwidth is None or estimate.refits is None:
            raise DataError(f"This fit ({self.model}) has no bandwidth. Use a smoothed estimator.")
        if bandwidths is None:
            bandwidths = self.bandwidth * np.geomspace(1 / 3, 3, 16)
        widths = pd.to_numeric(pd.Series(np.ravel(bandwidths)), errors="coerce").to_numpy(float)
        if not len(widths) or not (np.isfinite(widths) & (widths > 0)).all():
            raise DataError("bandwidths must be one or more positive numbers.")
        params, objective, converged = estimate.refits.path(widths, progress)
        if not converged.all():
            listed = ", ".join(f"{width:.4g}" for width in widths[~converged])
            warn(f"The fit did not converge at bandwidths {listed}.", ConvergenceWarning)
        values, index = np.column_stack([params, objective]), pd.Index(widths, name="bandwidth")
        return pd.DataFrame(values, index, [*estimate.names, "objective"])

    def plot_bandwidths(self, bandwidths: ArrayLike | None = None, *, ax: Any = None) -> Any:
        """Each free coefficient against the bandwidth. Returns the matplotlib axes."""
        path = self.bandwidth_path(bandwidths)
        return plots.bandwidth_path(path, self.conf_int(), self.bandwidth or 0.0, ax)
