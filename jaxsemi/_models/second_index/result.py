"""What the results of models with a second equation share."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.specification import NullFit, polynomials, score_test
from jaxsemi._models.second_index.other_equations import of_equation
from jaxsemi._report.baseline import ModelWithBaseline
from jaxsemi._report.result import Result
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
class SecondIndexResult(ModelWithBaseline):
    """A fitted model with two indices."""

    _other: Estimate | None = None  # the second equation's coefficients, if the summary has them
    _other_positions: np.ndarray | None = None  # among the values of the whole estimate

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
        self, hypothesis: str, sample: Sample, shifting: np.ndarray, tilting: np.ndarray
    ) -> HypothesisTest:
        """Fit the first index alone. Would some columns shift its link, or others tilt it?"""
        refits = self._inference.estimate.refits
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
