"""Intervals that hold every value which a test does not reject, where no standard error applies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._inference.intervals import critical_value, p_value


class Profiles(NamedTuple):
    """How far each coefficient can move from its estimate before a test rejects it."""

    used: np.ndarray  # for which coefficients this replaces the usual errors
    levels: np.ndarray  # of a normal statistic, rising
    reaches: np.ndarray  # (coefficients, below or above, levels); positive, and may be infinite
    widens: bool = False  # whether the usual intervals know of noise that the test does not

    def _curve(self, j: int, above: bool) -> tuple[np.ndarray, np.ndarray]:
        """The levels at which there is an end, and its distances, both from zero."""
        reaches = self.reaches[j, int(above)]
        finite = np.isfinite(reaches)
        return np.append(0, self.levels[finite]), np.append(0, reaches[finite])

    def into(self, table: pd.DataFrame, alpha: float, df: float) -> pd.DataFrame:
        """A table of coefficients, with the rows that this is used for replaced."""
        critical, cells = critical_value(alpha, df), table.to_numpy(copy=True)
        for j in np.flatnonzero(self.used).tolist():
            value, _, usual_statistic, usual_p, usual_lower, usual_upper = cells[j]
            levels, distances = self._curve(j, above=value < 0)
            statistic = np.interp(abs(value), distances, levels)
            p = p_value(statistic, 1.0, df)
            lower = value - np.interp(critical, *self._curve(j, above=False), right=np.inf)
            upper = value + np.interp(critical, *self._curve(j, above=True), right=np.inf)
            if self.widens:
                statistic, p = np.fmin(statistic, abs(usual_statistic)), np.fmax(p, usual_p)
                lower, upper = np.fmin(lower, usual_lower), np.fmax(upper, usual_upper)
            cells[j] = value, np.inf, np.sign(value) * statistic + 0.0, p, lower, upper
        return pd.DataFrame(cells, table.index, table.columns)
