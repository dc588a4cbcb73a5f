"""What the constant and the varying model share, from a solution to a result's fields."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtr

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import Whitening, whiten
from jaxsemi._errors import DataError, require_choice, require_count, require_positive
from jaxsemi._estimators.common import start_vector
from jaxsemi._estimators.iterative.task import Solved, Task
from jaxsemi._estimators.parametric import baseline
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.resampling import Refit
from jaxsemi._results.iterative import ErrorDistribution, MonotoneLink
from jaxsemi._results.single_index import LinkModel
from jaxsemi._smoothing.binned import robust_spread
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._smoothing.local import DEFAULT_RIDGE

R = TypeVar("R", bound=LinkModel)


def check(
    sample: Sample,
    columns: int,
    normalize: str | None,
    kappa: Any,
    max_steps: Any,
    vcov: str,
    engine: str,
) -> tuple[int, Whitening]:
    """Check the options and the first `columns` regressors; find the pivot, and whiten."""
    require_choice("vcov", vcov, ("auto", "bootstrap", "cluster", "none"))
    require_choice("engine", engine, ("auto", "exact", "grid"))
    if kappa is not None:
        require_positive("kappa", kappa)
    if max_steps is not None:
        require_count("max_steps", max_steps, 1)
    x, names = sample.x[:, :columns], sample.names[:columns]
    pivot, white = find_pivot(names, normalize), whiten(x, sample.weights, names)
    distinct = require_continuous(x, names)
    refuse_separation(sample, white, names)
    if columns > 1:  # the linear probability model's z statistics
        slopes = white.transform @ (
            (sample.weights * white.closeness * (sample.y - sample.y.mean())) @ white.z
        )
        errors = (
            np.linalg.norm(white.transform, axis=1)
            * sample.y.std()
            * np.linalg.norm(sample.weights)
        )
        review_pivot(names, pivot, distinct, slopes / errors)
    return pivot, white


@dataclass(frozen=True)
class Refits:
    task: Task
    solved: Solved

    def resampler(self) -> tuple[Refit, int]:
        return self.task.resampler(self.solved)

    def path(self, bandwidths: np.ndarray, progress: bool) -> list[np.ndarray]:
        params, losses, settled = self.task.path(bandwidths, progress)
        return [params[:, : self.task.layout.columns], losses, settled]

    def at(self, bandwidth: float, scoring: bool = False) -> tuple["Refits", np.ndarray]:
        """The model solved at another bandwidth, and its parameters there."""
        task = self.task.with_scoring() if scoring else self.task
        solved = task.solve(bandwidth)
        return Refits(task, solved), task.layout.params(solved.solution.params)


def _normal_error(index: np.ndarray, task: Task, state: Any) -> ErrorDistribution:
    scale = abs(state.coefficients.constants @ task.layout.constant_basis[0])
    mean = np.mean(index - (state.coefficients.index_of(task.rows) + state.offset) / scale)
    standard = np.linspace(-8, 8, 3201)
    return ErrorDistribution(mean + standard / scale, ndtr(standard))


def result_fields(
    sample: Sample, task: Task, solved: Solved, pivot: int, index_function: Any
) -> dict[str, Any]:
    converged, how = task.report(solved.solution)
    state: Any = solved.solution.params
    params = task.layout.params(state)
    index = np.asarray(index_function(params, sample.x))
    normal = task.variant.method == "probit"
    error = (
        _normal_error(index, task, state)
        if normal
        else ErrorDistribution.fit(index, sample.y, sample.weights)
    )
    width, chance = (
        1.5 * robust_spread(index) * len(index) ** -0.2,
        np.clip(error.cdf(index), 1e-6, 1 - 1e-6),
    )
    return {
        "converged": converged,
        "stopped": how,
        "objective": sample.log_loss(chance),
        "_sample": sample,
        "_names": sample.names[: task.layout.columns],
        "_estimate": params,
        "_pivot": pivot,
        "_uncertainty": Uncertainty(np.full((len(params),) * 2, np.nan), "not computed"),
        "_response": MonotoneLink(
            sample,
            index_function,
            params,
            width,
            "linear",
            get_kernel("gaussian"),
            DEFAULT_RIDGE,
            True,
            error,
        ),
        "_refits": Refits(task, solved),
        "_baseline": baseline,
    }


def with_errors(result: R, vcov: str, draws: int | None, seed: int, progress: bool) -> R:
    """Bootstrap errors. A large sample needs few draws, since its estimates are then normal."""
    if vcov == "none":
        return result
    count = int(np.clip(4e6 // result.nobs, 40, 199)) if draws is None else draws
    uncertainty = result._bootstrapped(count, None, seed, progress)
    if draws is None and count < 199:
        uncertainty = replace(uncertainty, shape="normal", errors=None)
    return replace(result, _uncertainty=uncertainty)


def start_state(task: Task, start: Any, names: list[str]) -> Any:
    if start is None:
        return None
    coefficients = start_vector(start, names)
    if not coefficients[task.layout.constant[0]]:
        raise DataError("start= must give the normalising term a coefficient other than zero.")
    return task.layout.state(coefficients)
