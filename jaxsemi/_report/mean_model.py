"""Predictions and marginal effects, for every model of E[y | x]."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxsemi._data.changes import Changes, chosen_variables
from jaxsemi._data.sample import Sample
from jaxsemi._errors import recorded_warnings, warn_unused
from jaxsemi._inference.effects import effect_values, effects_table
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import Response
from jaxsemi._report import plots
from jaxsemi._report.checked_fit import review_effects
from jaxsemi._report.result import Result
from jaxsemi._report.rows import for_rows
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data


def predictions(
    response: Response,
    sample: Sample,
    inference: Inference,
    new_data: Data | None,
    interval: bool,
    alpha: float,
) -> Any:
    if interval:
        return for_rows(sample, new_data, lambda x: response.table(x, inference, alpha))
    warn_unused(["alpha"] * (alpha != 0.05), "without interval=True")
    found = for_rows(sample, new_data, lambda x: pd.DataFrame(response.mean(x)))
    return found[0].rename(sample.outcome)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeanModel(Result):
    """A fitted model of E[y | x]."""

    _response: Response

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        """The rows and variables that the response takes, if a model has several equations."""
        return self._sample, self._inference

    @on_fit_device
    def predict(
        self, new_data: Data | None = None, *, interval: bool = False, alpha: float = 0.05
    ) -> Any:
        """E[y | x] for each row as a Series; with `interval`, a DataFrame with its interval."""
        return predictions(self._response, *self._explained, new_data, interval, alpha)

    @on_fit_device
    def marginal_effects(
        self, at: Data | str | None = None, *, variables: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each variable's effect on E[y | x], through every term in which it appears.

        An effect is a derivative, or for a 0/1 variable or a category, the change from its
        reference level. A step such as I(x > 0) has a row of its own, as a 0/1 column would.
        Effects are averaged over the sample, unless `at` is "mean" or a table of values;
        variables that the table leaves out are still averaged over.
        """
        sample, inference = self._explained
        sample.require_all_rows("An average effect")
        changes, at_mean = Changes(sample), isinstance(at, str)
        chosen, tables, labels = chosen_variables(sample, variables), [], []
        how = sample.weights, inference, at_mean, alpha

        def averaged_over(rows: Sample) -> dict[tuple[int, str], float]:
            own = Changes(rows)
            return {
                (place, name): value
                for place, (_, frame) in enumerate(own.scenarios(at))
                for name, value in effect_values(
                    self._response, own.contrasts(frame, chosen, at_mean), rows.weights, at_mean
                )
            }

        with recorded_warnings():
            for label, frame in changes.scenarios(at):
                contrasts = changes.contrasts(frame, chosen, at_mean)
                tables.append(effects_table(self._response, contrasts, *how))
                labels.append(label)
        review_effects(sample, pd.concat(dict(enumerate(tables))), averaged_over)
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=labels, names=["at"])

    def plot_effects(
        self, at: Data | str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Marginal effects with their intervals. Returns the matplotlib axes."""
        label = f"effect on {plots.mean_label(self._explained[0])}"
        return plots.intervals(self.marginal_effects(at, alpha=alpha), label, ax)
