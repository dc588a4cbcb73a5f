"""Refitting a solved regression on two indices under other weights."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxsemi._inference.estimate import Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._runtime import fetch, full_precision, pad, widen
from jaxsemi._solve.driver import Status
from jaxsemi.pure._second_index import programs
from jaxsemi.pure._second_index.fit import Normalized, TwoIndexFit
from jaxsemi.pure._second_index.problem import TwoIndexProblem

_BOOTSTRAP_PRECISION = 0.01  # standard errors


@dataclass(frozen=True)
class TwoIndexRefits(Refits):
    """The bandwidth and the weights of far rows stay as they were fitted."""

    deletes_units = True
    problem: TwoIndexProblem
    coords: np.ndarray
    target: programs.Target
    normalized: Normalized
    order: np.ndarray  # of the coefficients among the estimate's values

    @classmethod
    def of(cls, fit: TwoIndexFit, *more: Any) -> Self:
        problem = replace(fit.problem, optimizer=None)
        with full_precision():
            target = problem.target(fit.at, fit.point.bandwidth, _BOOTSTRAP_PRECISION)
        return cls(problem, fit.point.coords, target, *more)

    def starts(self, multipliers: np.ndarray) -> np.ndarray:
        return np.tile(self.coords, (len(multipliers), 1))

    def solved(self, multipliers: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, rows = self.problem, self.problem.rows
        smoother = problem.smoother(float(self.target.bandwidth))
        draws = pad(multipliers, len(rows.y), axis=1), widen(starts, problem.width)
        found = fetch(programs.refit(smoother, rows, self.target, *draws))
        values = self.normalized.params(found.params[:, : len(self.coords)])
        return values[:, self.order], found.status == Status.CONVERGED

    def resampler(self) -> Resampler:
        nodes = self.problem.smoother(float(self.target.bandwidth)).nodes
        cells = 8 * max(len(self.problem.rows.y), nodes**2)
        return Resampler(lambda factors: self.solved(factors, self.starts(factors)), cells)
