"""Predictions and marginal effects, for every model of E[y | x]."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, recorded_warnings
from jaxsemi._inference.intervals import Uncertainty, critical_value
from jaxsemi._inference.sandwich import sandwich
from jaxsemi._results import plots
from jaxsemi._results.base import Result, estimates_frame, interval_frame
from jaxsemi._results.contrasts import Changes, Contrast, chosen_variables
from jaxsemi._results.response import Linearized, Response
from jaxsemi._results.rows import for_rows
from jaxsemi._runtime import in_float64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeanModel(Result):
    _response: Response
    # Rows' effects on the parameters are influence @ jacobian.T, where those are known.
    _influence: tuple[np.ndarray, np.ndarray] | None = None

    @in_float64
    def predict(self, new_data: Any = None, *, interval: bool = False, alpha: float = 0.05) -> Any:
        """E[y | x] for each row as a Series; with `interval`, a DataFrame with its interval."""

        def compute(x: np.ndarray, _rows: pd.DataFrame) -> pd.DataFrame:
            mean = self._response.mean(x)
            if not interval:
                return pd.DataFrame({"estimate": mean})
            covariance = self._known_covariance()
            return interval_frame(
                mean, *self._response.interval(x, covariance, critical_value(alpha))
            )

        found = for_rows(self._sample, new_data, compute)
        return found if interval else found["estimate"].rename(self._sample.outcome)

    def _effect(self, contrast: Contrast, at_mean: bool) -> tuple[float, float]:
        """One effect and its variance."""
        sample = self._sample
        mass = sample.weights / sample.weights.sum() if len(contrast.x) > 1 else np.ones(1)
        x, direction, base = contrast[1:]
        if at_mean:
            direction, base = (a if a is None else (mass @ a)[None] for a in (direction, base))
            x, mass = (mass @ x)[None], np.ones(1)
        effect = self._response.linearize(x, direction, mass)
        if base is not None:
            before = self._response.linearize(base, None, mass)
            effect = Linearized(*(a - b for a, b in zip(effect, before, strict=True)))
        value = float(mass @ effect.rows)
        variance = float(effect.gradient @ self._known_covariance() @ effect.gradient)
        if not np.ndim(effect.link_influence):
            return value, variance
        # An estimated link adds its own noise, as does averaging over a sample of regressors.
        direct = effect.link_influence + mass * (effect.rows - value)
        through = np.zeros_like(direct)
        if self._influence is not None:
            through = self._influence[0] @ (effect.gradient @ self._influence[1])
        joint = sandwich(np.column_stack([direct, through]), sample.clusters)
        rescale = np.sqrt(variance / joint[1, 1]) if joint[1, 1] > 0 else 0.0
        return value, variance + joint[0, 0] + 2 * rescale * joint[0, 1]

    @in_float64
    def marginal_effects(
        self, at: Any = None, *, variables: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each variable's effect on E[y | x], through every term in which it appears.

        An effect is a derivative, or for a 0/1 variable or a category, the change from its
        reference level. A step such as I(x > 0) has a row of its own, as a 0/1 column would.
        Effects are averaged over the sample, unless `at` is "mean" or a table of values;
        variables that the table leaves out are still averaged over.
        """
        self._sample.require_all_rows("An average effect")
        changes, at_mean = Changes(self._sample), isinstance(at, str)
        chosen, tables, labels = chosen_variables(self._sample, variables), [], []
        with recorded_warnings():
            for label, frame in changes.scenarios(at):
                contrasts = changes.contrasts(frame, chosen, at_mean)
                effects = {c.label: self._effect(c, at_mean) for c in contrasts}
                if not effects:
                    raise DataError("Those variables are constant, so they have no effects.")
                values, variances = np.array(list(effects.values())).T
                uncertainty = Uncertainty(np.diag(variances), "delta method")
                table = estimates_frame(
                    values, uncertainty, alpha, pd.Index(effects, name="variable")
                )
                tables.append(table.assign(p_value=uncertainty.p_value(values)))
                labels.append(label)
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=labels, names=["at"])

    def plot_effects(self, at: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Marginal effects with their intervals. Returns the matplotlib axes."""
        label = f"effect on {plots.mean_label(self._sample)}"
        return plots.intervals(self.marginal_effects(at, alpha=alpha), label, ax)
