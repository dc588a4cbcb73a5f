"""What every estimator does around its own work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._errors import (
    ConvergenceWarning,
    DataError,
    quoted,
    recorded_warnings,
    require_choice,
    require_count,
    require_positive,
    warn,
)
from jaxsemi._results.base import Result
from jaxsemi._runtime import in_float64
from jaxsemi._solve.driver import Optimizer, Solution, Status

P = ParamSpec("P")
R = TypeVar("R", bound=Result)

_SINGLE_PRECISION_LIMIT = 0.05  # standard errors


def estimator(function: Callable[P, R]) -> Callable[P, R]:
    """Run in float64, and keep the warnings for the result's summary."""

    @wraps(function)
    def noted(*args: P.args, **kwargs: P.kwargs) -> R:
        with recorded_warnings() as notes:
            result = function(*args, **kwargs)
        return replace(result, notes=tuple(notes))

    return in_float64(noted)


def check_bandwidth(bandwidth: Any, rules: Sequence[str]) -> float | str:
    if isinstance(bandwidth, str) and bandwidth in rules:
        return bandwidth
    if getattr(bandwidth, "shape", None) == ():
        bandwidth = bandwidth.item()
    return require_positive("bandwidth", bandwidth, " or " + " or ".join(map(repr, rules)))


def check_optimizer(optimizer: Optimizer, max_steps: int | None, default: int = 500) -> int:
    """The limit on evaluations; first-order optimisers need many more."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise DataError("optimizer= must be an optax optimiser, such as optax.adam(0.01).")
    if max_steps is None:
        return default if optimizer is None else 10 * default
    require_count("max_steps", max_steps, 1)
    return max_steps


def start_vector(start: Any, names: list[str] | None) -> np.ndarray:
    named = isinstance(start, Mapping | pd.Series)
    try:
        values = np.array(
            [start[name] for name in names or start.keys()] if named else start, float
        )
    except (KeyError, TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not np.isfinite(values).all() or len(values) != len(names or values):
        values = np.empty(0)
    if not len(values) or (names and not values.any()):
        wanted = f"each of {quoted(names)}, not all zero" if names else "each parameter of index="
        raise DataError(f"start= must be a list or dict with a finite number for {wanted}.")
    return values


def start_names(start: Any) -> list[str]:
    if isinstance(start, Mapping | pd.Series):
        return [str(name) for name in dict(start)]
    return [f"theta{position}" for position in range(len(start))]


def choose_vcov(vcov: str, kinds: Sequence[str], sample: Sample) -> str:
    """One of `kinds`; "auto" and "cluster" mean the first."""
    vcov = str(vcov).replace("-", "_")
    require_choice("vcov", vcov, ("auto", *kinds, "cluster"))
    if vcov == "cluster" and sample.clusters is None:
        raise DataError("vcov='cluster' needs the clusters. Pass cluster='name of a column'.")
    return vcov if vcov in kinds else kinds[0]


def report_convergence(solution: Solution) -> bool:
    status = Status(int(solution.status))
    if status is Status.NOT_FINITE:
        raise DataError(f"The fit failed: {status.advice}.")
    if status is not Status.CONVERGED:
        warn(
            f"The fit did not converge (gradient {float(solution.gradient_norm):.1e} after "
            f"{int(solution.steps)} evaluations): {status.advice}.",
            ConvergenceWarning,
        )
    return status is Status.CONVERGED


def warn_of_rounding(distance: float) -> None:
    if not distance <= _SINGLE_PRECISION_LIMIT:
        warn(
            f"In float32 the estimates stopped about {distance:.2f} standard errors from the "
            "float64 solution. Use dtype='float64'.",
            ConvergenceWarning,
        )
