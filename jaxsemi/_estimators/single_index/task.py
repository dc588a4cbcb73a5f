"""A single-index problem on the host, and its passage to the compiled programs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsemi._estimators.single_index import core
from jaxsemi._estimators.single_index.index import Index
from jaxsemi._runtime import (
    bucket,
    cast,
    each_host,
    fetch,
    many_hosts,
    put_rows,
    single_precision,
    total,
)
from jaxsemi._smoothing.bandwidth import reference_bandwidth
from jaxsemi._smoothing.engine import adaptive_engine, plan_engine
from jaxsemi._smoothing.kernels import Kernel
from jaxsemi._smoothing.local import Smoother
from jaxsemi._solve.driver import Optimizer, Solution
from jaxsemi.objectives._single_index import RowLoss, textbook_floor


class Criterion(NamedTuple):
    name: str
    row_loss: RowLoss
    # The expected second derivative of the loss; the first is curvature * (fit - y).
    curvature: Callable[[np.ndarray, float], np.ndarray]
    bandwidth_constant: float


class Point(NamedTuple):
    """A solution, with its bandwidth in standard deviations of the index."""

    solution: Solution
    bandwidth: float

    @property
    def coords(self) -> np.ndarray:
        return self.solution.params


@dataclass(frozen=True)
class Task:
    criterion: Criterion
    index: Index
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    trim: np.ndarray
    kind: str
    kernel: Kernel
    engine: str
    ridge: float
    max_steps: int
    optimizer: Optimizer

    @property
    def effective_rows(self) -> float:
        return float(total(self.weights.sum()) ** 2 / total(self.weights @ self.weights))

    @property
    def reference_bandwidth(self) -> float:
        constant = self.criterion.bandwidth_constant
        return reference_bandwidth(constant, self.effective_rows, self.kind, self.kernel)

    def rows(self, chosen: Callable[[np.ndarray], np.ndarray]) -> "Task":
        x, y, weights, trim = (chosen(a) for a in (self.x, self.y, self.weights, self.trim))
        return replace(self, x=x, y=y, weights=weights, trim=trim)


class Placed:
    """A task whose rows are on the device."""

    def __init__(self, task: Task) -> None:
        self.task = task
        index = jax.tree.map(cast, task.index)
        # Padding repeats a real row, at which a user's index is sure to be defined.
        rows = (
            put_rows(task.x, "edge"),
            put_rows(task.y),
            put_rows(task.weights),
            put_rows(task.trim),
        )
        self._radii = np.sqrt(np.einsum("ij,ij->i", task.x, task.x))
        if many_hosts():
            self._radii = each_host(self._radii.max()).max(keepdims=True)
        self.floor = textbook_floor(task.kind, task.kernel, task.ridge)
        if task.kind == "linear":
            self.floor = min(0.15, 0.8 * task.effective_rows ** (-1 / 3))
        self.problem = core.Problem(index, *rows, cast(self.floor))

    def retrim(self, trim: np.ndarray) -> None:
        self.task = replace(self.task, trim=trim)
        self.problem = self.problem._replace(trim=put_rows(trim))

    def smoother(self, smallest: float) -> Smoother:
        """A smoother that is accurate at every bandwidth from `smallest` up."""
        task, rows = self.task, int(total(len(self.task.y)))
        rows = rows if rows > 2048 else bucket(rows)
        if task.index.function is None:
            engine = plan_engine(task.engine, rows, self._radii / smallest, task.kernel, task.ridge)
        else:
            engine = adaptive_engine(task.engine, rows, task.kernel, task.ridge)
        return Smoother(task.kind, task.kernel, engine, task.ridge)

    def method(self, smallest: float) -> core.Method:
        return core.Method(
            self.task.criterion.row_loss, self.smoother(smallest), self.task.optimizer
        )

    def target(
        self, relative: float, absolute: float = 0.0, smallest: float = 0.0, slack: float = 1.0
    ) -> core.Target:
        """Stop within about 1e-4 standard errors of the optimum, times `slack`."""
        rows = self.task.effective_rows
        tolerance = slack * (3e-3 if single_precision() else 3e-5 if rows < 50_000 else 1e-4)
        limits = cast(tolerance / np.sqrt(rows)), np.int32(self.task.max_steps)
        return core.Target(cast(relative), cast(absolute), cast(smallest), *limits)

    def solve(
        self, starts: np.ndarray, relative: float, absolute: float = 0.0, slack: float = 1.0
    ) -> list[Point]:
        """Solutions from each start, best first. With `absolute`, `relative` is only a guess."""
        smallest = relative / 2 if absolute else relative
        metric = cast(np.eye(starts.shape[1]))
        for _ in range(4):
            target = self.target(relative, absolute, smallest, slack)
            points = self._points(
                core.solve(self.method(smallest), self.problem, target, metric, cast(starts))
            )
            if not absolute or points[0].bandwidth > smallest * 1.001:
                break
            smallest /= 4  # the solution needs a finer grid than was planned
        return points

    def cross_validate(self, starts: np.ndarray, rule: float) -> list[Point]:
        method = self.method(rule / core.CV_BELOW)
        return self._points(
            core.cross_validate(method, self.problem, self.target(rule), cast(starts))
        )

    def _points(self, batch: Any) -> list[Point]:
        solutions, bandwidths = fetch(batch)
        coords = solutions.params.astype(np.float64)
        if self.task.index.function is None:
            coords /= np.linalg.norm(coords, axis=1, keepdims=True)
        rows = zip(coords, *solutions[1:], strict=True)
        return [Point(Solution(*row), float(h)) for row, h in zip(rows, bandwidths, strict=True)]
