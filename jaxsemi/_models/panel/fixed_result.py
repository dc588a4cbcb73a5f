"""The result of `fixed_effects`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._errors import DataError, NoEstimateError, warn_unused
from jaxsemi._models.panel.histories import answers_of
from jaxsemi._report import plots
from jaxsemi._report.bandwidth_path import WithBandwidthPath
from jaxsemi._report.baseline import ModelWithBaseline
from jaxsemi._report.estimate_table import Source
from jaxsemi._report.margins import Margins, Outcomes
from jaxsemi._report.rows import encoded_rows, in_place
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi.pure._fixed_effects.answers import person_means

ASSUMED = "a logit in the index and in the person's means of the regressors (Mundlak)"


def _means_by_row(sample: Sample) -> dict[Any, np.ndarray]:
    _, person, counts = answers_of(sample)[0]
    return {None: person_means(sample.x, person, counts)[person]}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FixedEffectsResult(ModelWithBaseline, WithBandwidthPath):
    """The result of `fixed_effects`.

    Fixed effects identify no chance. So predictions, margins and effects assume that it is a logit
    in the index and in the person's means of the regressors, and hold those means as they are.

    Attributes:
        changers: How many people ever change their answer. The others tell nothing of `params`.
    """

    changers: int

    @property
    def baseline(self) -> Self:
        """The conditional logit, on the same rows; or this, if it is one."""
        return self if self.bandwidth is None else super().baseline  # type: ignore[return-value]

    def _tests(self) -> dict[str, Any]:
        return {}

    def _counts(self) -> dict[str, int]:
        return {**super()._counts(), "People who change": self.changers}

    @property
    def _outcomes(self) -> Outcomes:
        return Outcomes(None, _means_by_row)

    def _require_errors(self) -> None:
        if self._inference.estimate.profiles is not None:
            raise NoEstimateError(
                "The data only bound some coefficients, so this fit gives no chances or effects. "
                "Use those of fit.baseline."
            )

    def _asked(self, *arguments: Any) -> Margins:
        self._require_errors()
        return super()._asked(*arguments)

    def _answer(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The assumption prints with the table."""
        return super()._answer(*arguments, **options).rename_axis(columns="assuming Mundlak")

    def _source(self, title: str, alpha: float, errors: str = "") -> Source:
        source, note = super()._source(title, alpha, errors), f"Chances are taken to be {ASSUMED}."
        return source._replace(notes=[*source.notes, note]) if errors else source

    def _with_means(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The complete rows beside their people's means, and which rows those are."""
        sample, name = self._sample, self._sample.extras["group"].name
        if name not in table:
            raise DataError(
                f"A chance depends on the person, so the new data need the column {name!r}. For an "
                "average over the fitted people, use margins(at=)."
            )
        (x, complete), (answers, ids) = encoded_rows(sample.encoder, table), answers_of(sample)
        named = table[name].notna().to_numpy()
        x, complete = x[named[complete]], complete & named
        if not complete.any():
            raise DataError(f"No complete row of the new data has a {name!r}. Fill it in.")
        person, known = (
            pd.factorize(table[name][complete])[0],
            ids.get_indexer(table[name][complete]),
        )
        fitted, own = person_means(sample.x, *answers[1:]), person_means(x, person, np.ones(len(x)))
        return np.hstack([x, np.where(known[:, None] >= 0, fitted[known], own[person])]), complete

    @on_fit_device
    def predict(
        self, new_data: Data | None = None, *, interval: bool = False, alpha: float = 0.05
    ) -> Any:
        """P(y = 1) for each row, given the means of its person's regressors.

        Those are the fitted means for people whom the fit knows, and else the new rows' own.
        """
        self._require_errors()
        warn_unused(["alpha"] * (alpha != 0.05 and not interval), "without interval=True")
        sample = self._sample
        if new_data is None:
            rows = np.hstack([sample.x, _means_by_row(sample)[None]])[sample.listed]
            complete, labels = np.ones(len(rows), bool), sample.frame.index[sample.listed]
        else:
            (rows, complete), labels = self._with_means(table := as_frame(new_data)), table.index
        if interval:
            return in_place(self._response.table(rows, self._inference, alpha), complete, labels)
        found = in_place(pd.DataFrame(self._response.mean(rows)), complete, labels)
        return found[0].rename(sample.outcome)

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The coefficients that are not fixed, with their intervals. Returns the axes."""
        return plots.intervals(self.tidy(alpha).dropna(subset="lower"), "coefficient", ax)
