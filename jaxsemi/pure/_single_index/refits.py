"""Refitting a solved single-index model under other weights or bandwidths."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsemi._inference.algebra import inverse_root
from jaxsemi._inference.estimate import BandwidthPath, Refits, along_path
from jaxsemi._inference.resampling import Resampler
from jaxsemi._runtime import fetch, pad, total
from jaxsemi._solve.driver import Point, Solution, Status
from jaxsemi.pure._single_index import programs
from jaxsemi.pure._single_index.fit import IndexFit
from jaxsemi.pure._single_index.problem import IndexProblem, PlacedProblem

# A resampled estimate need only be placed well within its own sampling error.
_BOOTSTRAP_SLACK = 100


@dataclass(frozen=True)
class IndexRefits(Refits):
    deletes_units = True
    problem: IndexProblem
    point: Point
    sign: float
    scale: float  # the index's standard deviation
    variance: float  # of the outcome, by which the loss was divided
    metric: np.ndarray  # makes the Gauss-Newton Hessian the identity

    @classmethod
    def of(cls, fit: IndexFit) -> "IndexRefits":
        problem, at = replace(fit.placed.problem, optimizer=None), fit.at
        metric = at.tangents.T @ inverse_root(at.bread / total(problem.weights.sum())) @ at.tangents
        return cls(problem, fit.point, fit.sign, at.scale, fit.variance, metric)

    def _cells(self, criterion: programs.Criterion) -> int:
        engine, rows = criterion.smoother.engine, len(self.problem.y)
        return rows * 8 if engine.layout == "exact" else max(rows, engine.nodes)

    def _params(self, placed: PlacedProblem, found: Solution) -> np.ndarray:
        return self.problem.index.params(found.params[:, : placed.columns], self.sign)

    def resampler(self) -> Resampler:
        """The bandwidth, trimming and any efficient weights stay as they were fitted."""
        placed = PlacedProblem(self.problem)
        criterion = placed.criterion(self.point.bandwidth)
        target = placed.target(self.point.bandwidth, slack=_BOOTSTRAP_SLACK)
        start = placed.square(self.metric), placed.wide(self.point.coords)

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            multipliers = pad(multipliers, len(placed.rows.y), axis=1)
            found = fetch(programs.refit(criterion, placed.rows, target, *start, multipliers))
            return self._params(placed, found), found.status == Status.CONVERGED

        return Resampler(refit, self._cells(criterion))

    def path(self, bandwidths: np.ndarray, progress: bool) -> BandwidthPath:
        placed, smallest = PlacedProblem(self.problem), bandwidths.min() / self.scale / 2
        criterion = placed.criterion(smallest)
        target = placed.target(self.point.bandwidth, smallest=smallest, slack=3)
        start = placed.square(self.metric), placed.wide(self.point.coords)

        def solve(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found, relative = fetch(programs.path(criterion, placed.rows, target, *start, batch))
            converged = (found.status == Status.CONVERGED) & (relative > smallest * 1.001)
            return self._params(placed, found), found.value * self.variance, converged

        cells = max(self._cells(criterion), 2**13)
        return along_path(solve, bandwidths, cells, progress)
