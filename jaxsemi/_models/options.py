"""What every estimator does around its own work: from its arguments to its result."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.survey_design import warn_of_few_clusters
from jaxsemi._errors import (
    ConvergenceWarning,
    DataError,
    quoted,
    recorded_warnings,
    require_choice,
    require_count,
    require_positive,
    warn,
    warn_unused,
)
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.sampling import Sampling
from jaxsemi._progress import notices
from jaxsemi._report.checked_fit import checked_fit
from jaxsemi._report.result import Result
from jaxsemi._runtime import keeping_rows, placed, total
from jaxsemi._settings import in_float64
from jaxsemi._solve.driver import Optimizer, Solution, Status
from jaxsemi._types import Data, Device, Start
from jaxsemi._user_functions import snapshot

_SINGLE_PRECISION_LIMIT = 0.05  # standard errors


@dataclass(frozen=True, kw_only=True)
class Options:
    """An estimator's arguments, each in a field of its name, and what it does with them."""

    intercept: ClassVar[bool] = False
    placement = staticmethod(placed)  # the precisions and devices that it runs on

    vcov: str = "auto"
    optimizer: Optimizer = None
    max_steps: int | None = None
    seed: int = 0
    progress: bool = True
    changed: frozenset[str] = frozenset()  # the arguments that the user moved from their defaults

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        return build_sample(formula, data, rows, intercept=self.intercept)

    def fit(self, sample: Sample) -> Result:
        raise NotImplementedError

    def for_refits(self, result: Any) -> Self:
        """What a result keeps, to fit again before it resamples. An optimiser does not pickle."""
        steps = self.max_steps if self.optimizer is None else None
        return replace(self, optimizer=None, max_steps=steps, changed=frozenset())

    def unused(self, when: str, *names: str) -> None:
        warn_unused([name for name in names if name in self.changed], when)


def _differs(value: object, default: object) -> bool:
    return value is not default and not (np.isscalar(value) and value == default)


@in_float64
def estimate(
    function: Callable[..., Any],
    options: Options,
    formula: str,
    data: Data,
    dtype: DTypeLike = "float64",
    device: Device = None,
    **rows: Any,
) -> Any:
    """Fit as the public `function` was asked to, and keep the warnings in the result."""
    given, parameters = vars(options), inspect.signature(function).parameters
    changed = {k for k in given.keys() & parameters if _differs(given[k], parameters[k].default)}
    # The optimiser stays the very same object, by which its compiled programs are found.
    copies = {name: snapshot(given[name]) for name in given.keys() - {"optimizer", "changed"}}
    options = replace(options, **copies, changed=frozenset(changed))
    require_count("seed", options.seed, 0)
    with recorded_warnings() as notes, options.placement(dtype, device), notices(options.progress):
        sample = options.sample(formula, data, RowOptions(**rows))
        sample = replace(sample, notes=tuple(notes))
        warn_of_few_clusters(sample.sampling, sample.extras.get("cluster"))
        with keeping_rows(len(sample.y)):
            result = checked_fit(options, sample)
    return replace(result, notes=tuple(notes), _procedure=options.for_refits(result))


def check_bandwidth(bandwidth: Any, rules: Sequence[str]) -> float | str:
    if isinstance(bandwidth, str) and bandwidth in rules:
        return bandwidth
    if getattr(bandwidth, "shape", None) == ():
        bandwidth = bandwidth.item()
    return require_positive("bandwidth", bandwidth, " or " + " or ".join(map(repr, rules)))


def start_vector(start: Start, names: list[str] | None) -> np.ndarray:
    try:
        if isinstance(start, Mapping | pd.Series):
            start = [start[name] for name in names or start.keys()]
        values = np.array(start, float)
    except (KeyError, TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not np.isfinite(values).all() or len(values) != len(names or values):
        values = np.empty(0)
    if not len(values) or (names and not values.any()):
        wanted = f"each of {quoted(names)}, not all zero" if names else "each parameter of index="
        raise DataError(f"start= must be a list or dict with a finite number for {wanted}.")
    return values


def start_names(start: Start) -> list[str]:
    if isinstance(start, Mapping | pd.Series):
        return [str(name) for name in dict(start)]
    return [f"theta{position}" for position in range(len(np.asarray(start)))]


def choose_vcov(vcov: str, kinds: Sequence[str], sample: Sample) -> str:
    """One of `kinds`; "auto" and "cluster" mean the first."""
    vcov = str(vcov).replace("-", "_")
    require_choice("vcov", vcov, ("auto", *kinds, "cluster"))
    if vcov == "cluster" and sample.sampling.clusters is None:
        raise DataError("vcov='cluster' needs the clusters. Pass cluster='name of a column'.")
    return vcov if vcov in kinds else kinds[0]


def is_classical(vcov: str, allowed: bool, sample: Sample) -> bool:
    """Whether a likelihood's errors are its inverse Hessian, which is the default if `allowed`."""
    kinds = ["classical", "hessian"] if allowed else ["hessian"]
    return choose_vcov("hessian" if vcov == "robust" else vcov, kinds, sample) == "classical"


def warn_if_unclustered(vcov: str, sample: Sample) -> None:
    """For the estimators that have always taken vcov="cluster" without clusters."""
    if vcov == "cluster" and sample.sampling.clusters is None:
        warn_unused(["vcov"], "as 'cluster' without cluster=, so the errors are not clustered")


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


def check_single_precision(scores: np.ndarray, sampling: Sampling) -> None:
    """Warn if one float64 step would move the float32 solution noticeably."""
    gradient, inverse = total(scores.sum(axis=0)), invert(sampling.covariance(scores))
    if inverse is not None:
        warn_of_rounding(float(np.sqrt(gradient @ inverse @ gradient)))
