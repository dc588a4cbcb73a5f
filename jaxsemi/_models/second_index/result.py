"""What the results of models with a second equation share."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, recorded_warnings
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.specification import NullFit, polynomials, score_test
from jaxsemi._models.options import Options
from jaxsemi._models.second_index.other_equations import of_equation
from jaxsemi._report.checked_fit import checked_fit
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._report.result import Result
from jaxsemi._settings import on_fit_device
from jaxsemi.pure._second_index.fit import bounded_scores
from jaxsemi.pure._second_index.refits import TwoIndexRefits
from jaxsemi.pure._second_index.search import converge

_LINK_DEGREE = 6


def index_values(given: ArrayLike | None, fitted: np.ndarray, sample: Sample) -> np.ndarray:
    """Those given, or a grid across the fitted ones."""
    index = sample.counts.central_grid(fitted, 41) if given is None else np.ravel(given)
    if not len(index) or index.dtype.kind not in "iuf" or not np.isfinite(index).all():
        raise DataError("The index values must be one or more finite numbers.")
    return index.astype(float)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SecondIndexResult(MeanModel):
    """A fitted model with two indices."""

    _usual: Options  # which fits the baseline
    _other: Estimate | None = None  # the second equation's coefficients, if the summary has them
    _other_positions: np.ndarray | None = None  # among the values of the whole estimate

    @cached_property
    @on_fit_device
    def baseline(self) -> MeanModel:
        """The usual parametric model, on the same rows. It is fitted when first asked for."""
        with recorded_warnings(self.notes) as notes:
            fit = checked_fit(self._usual, self._sample)
        assert isinstance(fit, MeanModel)
        return replace(fit, notes=tuple(notes[len(self.notes) :]), _procedure=self._usual)

    def _other_equation(self) -> Result:
        assert self._other is not None
        assert self._other_positions is not None
        return of_equation(
            self._sample, self._inference.of_part(self._other, self._other_positions)
        )

    def _equations(self, alpha: float) -> dict[str, pd.DataFrame]:
        """The tables of the other equations, by the names of their methods."""
        parts = self._other_equations().items()
        return {name.lower().replace(" ", "_"): part.tidy(alpha) for name, part in parts}

    def _tests(self) -> dict[str, Any]:
        """The methods that give this model's tests, by name."""
        raise NotImplementedError

    @cached_property
    def _test_results(self) -> dict[str, HypothesisTest]:
        found = {}
        for name, test in self._tests().items():
            with suppress(DataError):  # as with too few clusters; the method itself says why
                found[name] = test()
        return found

    def _statistics(self) -> dict[str, float]:
        return {f"the test {name!r}": test.statistic for name, test in self._test_results.items()}

    def _facts(self) -> dict[str, str]:
        tests = {
            name: f"{test._statistic(2)}, p = {test.pvalue:.4f}"
            for name, test in self._test_results.items()
        }
        return {**self._details, **tests}

    def _summary_rows(self, alpha: float) -> pd.DataFrame:
        if self._other is None:
            return self.tidy(alpha)
        ((name, table),) = self._equations(alpha).items()
        prefix = name.split("_")[0]
        return pd.concat([self.tidy(alpha), table.rename(lambda term: f"{prefix}: {term}")])

    def _fixed_rows(self) -> list[int]:
        other, before = self._other, len(self._inference.estimate.names)
        more = [] if other is None or other.pivot is None else [before + other.pivot]
        return [*super()._fixed_rows(), *more]

    def _one_index_test(
        self, hypothesis: str, shifting: np.ndarray, tilting: np.ndarray
    ) -> HypothesisTest:
        """Fit the first index alone. Would some columns shift its link, or others tilt it?"""
        refits, sample = self._inference.estimate.refits, self._sample
        assert isinstance(refits, TwoIndexRefits)
        problem = refits.problem
        alone = replace(problem, z=problem.z * problem.owners[0], searched=1)
        point, at = converge(alone, refits.coords, float(refits.target.bandwidth))
        index = bounded_scores(alone.indices(point.coords)[0], problem.weights)
        unit = (at.fit * (1 - at.fit) if problem.binary else np.ones(len(index)))[:, None]
        shapes = polynomials(index, _LINK_DEGREE)
        controls = np.column_stack([sample.x, shapes]) if problem.binary else None
        slopes = np.column_stack([at.slopes, unit * shapes])
        near = problem.weights / sample.weights
        near = (near / near.max())[:, None]  # rows that count for little in the fit do so here
        fit = NullFit(problem.y, at.fit, near * slopes, sample.sampling, controls)
        added = near * unit * np.column_stack([shifting, tilting * index[:, None]])
        return score_test(hypothesis, fit, added, f"'{hypothesis}' cannot be tested on these rows.")
