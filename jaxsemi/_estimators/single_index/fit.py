"""The steps of a single-index fit, from a checked sample to a result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.sample import Sample
from jaxsemi._data.trimming import chosen_trimming, is_automatic
from jaxsemi._data.whiten import Whitening, whiten
from jaxsemi._errors import (
    DataError,
    require_choice,
    require_count,
)
from jaxsemi._estimators.common import (
    check_bandwidth,
    check_optimizer,
    choose_vcov,
    report_convergence,
)
from jaxsemi._estimators.parametric import baseline
from jaxsemi._estimators.single_index import covariance, review, search, weighting
from jaxsemi._estimators.single_index.index import (
    IndexFunction,
    Setup,
    linear_setup,
    nonlinear_setup,
)
from jaxsemi._estimators.single_index.refits import Refits
from jaxsemi._estimators.single_index.task import Criterion, Placed, Point, Task
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.sandwich import sandwich
from jaxsemi._progress import progress_bar
from jaxsemi._results.kernel_link import KernelLink, linear
from jaxsemi._results.single_index import SingleIndexResult
from jaxsemi._runtime import full_precision, single_precision, total
from jaxsemi._smoothing.engine import ENGINES, check_exact_size
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._smoothing.local import DEFAULT_RIDGE, check_smoother
from jaxsemi._solve.driver import Optimizer
from jaxsemi.objectives._single_index import squared_error

_VCOV_LABELS = {"gauss_newton": "Gauss-Newton sandwich", "hessian": "Hessian sandwich"}
_NOT_MONOTONE = "far from monotone, so signs do not read as in a probit; see plot()"


@dataclass(frozen=True)
class Options:
    normalize: str | None = None
    bandwidth: float | str = "auto"
    kernel: str = "gaussian"
    smoother: str | None = None
    ridge: float = DEFAULT_RIDGE
    trim: Any = "auto"
    vcov: str = "auto"
    engine: str = "auto"
    optimizer: Optimizer = None
    start: Any = None
    n_starts: int = 4
    max_steps: int | None = None
    seed: int = 0
    progress: bool = True
    index: IndexFunction | None = None
    efficient: bool = False
    one_step: bool = False  # take one scoring step from `start` instead of searching
    review_pivot: bool = True


def _task(
    criterion: Criterion,
    sample: Sample,
    white: Whitening,
    setup: Setup,
    kept: np.ndarray,
    options: Options,
) -> tuple[Task, float]:
    """The problem with its outcome standardised, and the variance that was divided out."""
    kernel = get_kernel(options.kernel)
    kind = options.smoother or ("linear" if kernel.order == 2 else "constant")
    check_smoother(kind, kernel, options.ridge)
    x, y, weights, variance = setup.x, sample.y, sample.weights, 1.0
    if is_automatic(options.trim):
        weights = weights * white.closeness
        if not weights.all():  # rows that count for nothing need no room on the grid
            x = np.where(weights[:, None] > 0, x, x[weights.argmax()])
    if criterion.row_loss is squared_error:
        mass = sample.weights * white.closeness
        mass /= total(mass.sum())
        y = y - total(mass @ y)
        variance = total(mass @ y**2)
        if not variance > 0:
            raise DataError(f"{sample.outcome!r} varies only in far-out rows. Check those rows.")
        y = y / np.sqrt(variance)
    steps = check_optimizer(options.optimizer, options.max_steps)
    settings = (kind, kernel, options.engine, float(options.ridge), steps, options.optimizer)
    return Task(criterion, setup.index, x, y, weights, kept, *settings), variance


def _metric(task: Task, at: covariance.Linearization) -> np.ndarray:
    values, vectors = np.linalg.eigh(at.bread / total(task.weights.sum()))
    half = at.tangents.T @ vectors
    return (half / np.sqrt(values)) @ half.T


def _search(
    task: Task,
    starts: np.ndarray,
    bandwidth: float | str,
    reweight: Callable[[Placed, Point], np.ndarray],
    options: Options,
) -> tuple[Placed, Point, float]:
    """The problem as finally trimmed and weighted, its solution, and the automatic bandwidth."""
    with progress_bar(2, "fitting", options.progress) as bar:
        placed = Placed(task)
        pilot = search.run_pilot(placed, starts, is_automatic(options.trim), options.one_step)
        bar.update()
        if options.efficient:
            precision = reweight(placed, placed.solve(pilot.starts, pilot.rule)[0])
            placed = Placed(replace(placed.task, weights=task.weights * precision))
        if options.one_step:
            return placed, search.scoring_step(placed, pilot), pilot.rule
        return placed, search.solve(placed, pilot, bandwidth, options.seed), pilot.rule


def _linearize(
    placed: Placed, point: Point, rule: float, vcov: str
) -> tuple[covariance.Linearization, np.ndarray]:
    """The fit to first order and each row's influence, in float64 whatever the solver used."""
    rounded = single_precision()
    with full_precision():
        placed = Placed(placed.task) if rounded else placed
        # At a narrow bandwidth the link's slope is mostly noise, and errors come out too small.
        smooth = point.bandwidth if vcov == "hessian" else max(point.bandwidth, rule)
        at = covariance.linearize(placed, point.coords, smooth)
        if rounded and smooth == point.bandwidth:
            covariance.check_single_precision(placed, at)
        elif rounded:
            own = covariance.linearize(placed, point.coords, point.bandwidth)
            covariance.check_single_precision(placed, own)
        return at, covariance.influence(placed, point, at, vcov)


def fit_single_index(criterion: Criterion, sample: Sample, options: Options) -> SingleIndexResult:
    bandwidth = check_bandwidth(options.bandwidth, ("auto", "cv"))
    vcov = choose_vcov(options.vcov, list(_VCOV_LABELS), sample)
    require_choice("engine", options.engine, ENGINES)
    require_count("n_starts", options.n_starts, 1)
    require_count("seed", options.seed, 0)
    if options.engine == "exact":
        check_exact_size(sample.nobs)
    find_pivot(sample.names, None)
    white = whiten(sample.x, sample.weights, sample.names)
    distinct = require_continuous(sample.x, sample.names)
    binary = sample.success is not None or not total(np.sum((sample.y != 0) & (sample.y != 1)))
    searching = (options.normalize, options.start, options.n_starts, options.seed)
    if options.index is None:
        if binary:
            refuse_separation(sample, white, sample.names)
        setup = linear_setup(sample, white, *searching)
    else:
        setup = nonlinear_setup(sample, options.index, *searching)
    kept = chosen_trimming(sample, sample.x, options.trim)
    task, variance = _task(criterion, sample, white, setup, kept, options)

    def efficient_weights(placed: Placed, first: Point) -> np.ndarray:
        return weighting.inverse_variances(placed, first, sample.x, white, binary)

    placed, point, rule = _search(task, setup.starts, bandwidth, efficient_weights, options)
    task, (at, influence) = placed.task, _linearize(placed, point, rule, vcov)
    trend, sign = review.trend(task, at), 1.0
    if options.index is None and trend * np.sign(task.index.lead @ point.coords) < -0.3:
        sign = -1.0  # +1 would make the link clearly decreasing
    params = task.index.params(point.coords, sign)
    along_tangents = sandwich(influence, sample.clusters)
    jacobian = task.index.jacobian(point.coords, sign) @ at.tangents.T
    review.warn_if_noise(task, at, len(params))
    review.warn_if_narrow(point.bandwidth, rule)
    if options.review_pivot and options.index is None and len(params) > 1:
        ratios = review.scale_free_ratios(task, point, at, along_tangents)
        review_pivot(setup.names, setup.pivot or 0, distinct, ratios)

    width = point.bandwidth * at.scale if isinstance(bandwidth, str) else bandwidth
    engine = placed.smoother(point.bandwidth).engine.name
    link = KernelLink(
        sample, options.index or linear, params, width, task.kind, task.kernel, task.ridge, binary
    )
    label = sample.errors_label(_VCOV_LABELS[vcov])
    refits = Refits(
        replace(task, optimizer=None), point, sign, at.scale, variance, _metric(task, at)
    )
    return SingleIndexResult(
        model=criterion.name + (", efficiently weighted" if options.efficient else ""),
        converged=report_convergence(point.solution),
        objective=float(point.solution.value) * variance,
        bandwidth=width,
        engine=engine,
        _sample=sample,
        _names=setup.names,
        _estimate=params,
        _pivot=setup.pivot,
        _uncertainty=Uncertainty(jacobian @ along_tangents @ jacobian.T, label),
        _influence=(influence, jacobian),
        _response=link,
        _refits=refits,
        _baseline=baseline,
        _details={
            "Smoother": f"local {task.kind}, {options.kernel} kernel, {engine} engine",
            "Bandwidth": f"{width:.4g}" + (f" ({bandwidth})" if isinstance(bandwidth, str) else ""),
            "Trimming": review.describe_trimming(task, white, options.trim),
            **({"Link": _NOT_MONOTONE} if abs(trend) < 0.7 else {}),
        },
    )
