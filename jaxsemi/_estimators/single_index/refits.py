"""Refitting a solved single-index model under other weights or bandwidths."""

from dataclasses import dataclass

import numpy as np

from jaxsemi._estimators.single_index import core
from jaxsemi._estimators.single_index.task import Placed, Point, Task
from jaxsemi._inference.resampling import Refit, in_batches
from jaxsemi._runtime import fetch, pad
from jaxsemi._solve.driver import Status

# A resampled estimate need only be placed well within its own sampling error.
_BOOTSTRAP_SLACK = 100


@dataclass(frozen=True)
class Refits:
    task: Task
    point: Point
    sign: float
    scale: float  # the index's standard deviation
    variance: float  # of the outcome, by which the loss was divided
    metric: np.ndarray  # makes the Gauss-Newton Hessian the identity

    def _cells(self, method: core.Method) -> int:
        engine, rows = method.smoother.engine, len(self.task.y)
        return rows * 8 if engine.layout == "exact" else max(rows, engine.nodes)

    def resampler(self) -> tuple[Refit, int]:
        """The bandwidth, trimming and any efficient weights stay as they were fitted."""
        placed = Placed(self.task)
        method = placed.method(self.point.bandwidth)
        target = placed.target(self.point.bandwidth, slack=_BOOTSTRAP_SLACK)

        def refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            counts = pad(counts, len(placed.problem.y), axis=1)
            found = fetch(
                core.refit(method, placed.problem, target, self.metric, self.point.coords, counts)
            )
            return self.task.index.params(found.params, self.sign), found.status == Status.CONVERGED

        return refit, self._cells(method)

    def path(self, bandwidths: np.ndarray, progress: bool) -> list[np.ndarray]:
        placed, smallest = Placed(self.task), bandwidths.min() / self.scale / 2
        method = placed.method(smallest)
        target = placed.target(self.point.bandwidth, smallest=smallest, slack=3)

        def solve(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found, relative = fetch(
                core.path(method, placed.problem, target, self.metric, self.point.coords, batch)
            )
            converged = (found.status == Status.CONVERGED) & (relative > smallest * 1.001)
            params = self.task.index.params(found.params, self.sign)
            return params, found.value * self.variance, converged

        cells = max(self._cells(method), 2**13)
        return in_batches(solve, iter(bandwidths), len(bandwidths), cells, "bandwidths", progress)
