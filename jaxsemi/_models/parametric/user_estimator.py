"""A formula estimator from a user's loss: an M-estimator (Huber, 1967) with a linear index."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.whiten import whiten_with_intercept
from jaxsemi._errors import DataError, NoEstimateError, quoted
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import Options, choose_vcov, estimate, report_convergence
from jaxsemi._models.parametric.likelihood import estimate_of
from jaxsemi._models.parametric.user_functions import extra_names, extra_starts, held
from jaxsemi._models.parametric.user_result import EstimatorResult, MeanOfIndex, UserResponse
from jaxsemi._solve.driver import Optimizer, Status, check_optimizer
from jaxsemi._types import Data, Start
from jaxsemi._user_functions import RowFunction
from jaxsemi.pure._known_link import KnownLinkFit, fit_known_link, has_information


def _start(start: Start, defaults: pd.Series) -> np.ndarray:
    """A dict may name only some of the parameters."""
    if isinstance(start, Mapping | pd.Series):
        start = list({**defaults, **start}.values())
    try:
        values = np.array(defaults if start is None else start, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != defaults.shape or not np.isfinite(values).all():
        raise DataError(
            f"start= must be a list with a finite number for each of {quoted(defaults.index)}, or "
            "a dict with some of those names."
        )
    return values


def _refuse_start(
    loss: RowFunction, sample: Sample, extra: np.ndarray, columns: np.ndarray
) -> None:
    """Called once the search has failed at its start, to say where."""
    losses = ParametricResponse(loss, extra).mean(columns)
    bad = np.flatnonzero(~np.isfinite(losses))
    what = "has a first or second derivative that is not finite at the start"
    if len(bad):
        what = (
            f"is not finite at the start in {len(bad):,} of {len(losses):,} rows: it is "
            f"{losses[bad[0]]} in row {sample.frame.index[bad[0]]}, where the index is "
            f"{columns[bad[0], 0]:.4g} and {sample.outcome!r} is {columns[bad[0], 1]:.4g}"
        )
    raise DataError(
        f"The loss {what}. Check the outcome's values, or pass start= and extra= at which the loss "
        "is defined, as in start={'Intercept': 1.0}."
    )


def _flattest(
    hessian: np.ndarray, basis: np.ndarray, sample: Sample, names: list[str]
) -> list[str]:
    """The parameters that move most along the direction of least curvature."""
    count = len(sample.names)
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    sizes[:count] = sizes[:count].max()  # whitened coordinates share one unit
    sizes[sizes == 0] = 1
    direction = np.linalg.eigh(hessian / np.outer(sizes, sizes))[1][:, 0] / sizes
    spreads = sample.x.std(axis=0)
    moves = np.abs(basis @ direction) * sizes
    moves[:count] *= np.where(spreads > 0, spreads, 1)
    return [name for name, move in zip(names, moves, strict=True) if move > 0.05 * moves.max()]


def _require_minimum(
    fit: KnownLinkFit, basis: np.ndarray, sample: Sample, names: list[str]
) -> None:
    hessian, status = fit.hessian, Status(int(fit.solution.status))
    curved = invert(hessian) is not None and has_information(hessian, len(sample.names))
    if curved and status is not Status.SEPARATED:
        return
    if not hessian[: len(sample.names), : len(sample.names)].any():
        raise DataError(
            "The loss has no curvature in the index, so there are no standard errors. It must be "
            "twice differentiable, and have a minimum: smooth a kink, as in sqrt(u**2 + c**2) for "
            "abs(u), and check that no regressors predict the outcome without error."
        )
    flat = quoted(_flattest(hessian, basis, sample, names))
    raise NoEstimateError(
        f"The search found no minimum of the loss in {flat}: it is flat there, or goes on falling. "
        "Check that the loss is to be minimised, as minus a log-likelihood is, and that it uses "
        f"every parameter. Remove a term that predicts {sample.outcome!r} without error in some "
        "rows, or try another start= or a larger max_steps=."
    )


@dataclass(frozen=True, kw_only=True)
class LossOptions(Options):
    loss: Callable[..., Any]
    mean: Callable[..., Any] | None
    extra: dict[str, np.ndarray]
    name: str
    start: Start = None

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        return build_sample(formula, data, rows, intercept=True, binary=False)

    def _is_classical(self, sample: Sample) -> bool:
        independent = sample.sampling.is_simple
        vcov = "hessian" if self.vcov == "robust" else self.vcov
        return choose_vcov(vcov, ["hessian", *["classical"] * independent], sample) == "classical"

    def _defaults(self, sample: Sample) -> pd.Series:
        further = extra_names(self.extra)
        if shared := [name for name in further if name in sample.names]:
            raise DataError(f"{quoted(shared)} is a term and is in extra= too. Rename one of them.")
        if not sample.names:
            raise DataError("The formula has no regressors and no intercept. Add one.")
        values = np.hstack([np.zeros(len(sample.names)), *self.extra.values()])
        return pd.Series(values, [*sample.names, *further])

    def fit(self, sample: Sample) -> EstimatorResult:
        classical, defaults = self._is_classical(sample), self._defaults(sample)
        steps, names = check_optimizer(self.optimizer, self.max_steps), list(defaults.index)
        design = whiten_with_intercept(sample.x, sample.sampling, sample.names)
        start, count = _start(self.start, defaults), len(sample.names)
        extra, columns = start[count:], np.column_stack([sample.x @ start[:count], sample.y])
        loss = held("loss", self.loss, self.extra, extra, columns)
        basis = block_diag(design.basis, np.eye(len(extra)))
        search = np.linalg.solve(basis, start), self.optimizer, steps
        fit = fit_known_link(loss, design.z, sample.y, sample.sampling, *search)
        if fit.solution.status == Status.NOT_FINITE and not fit.solution.steps:
            _refuse_start(loss, sample, extra, columns)
        if fit.solution.status != Status.NOT_FINITE:
            _require_minimum(fit, basis, sample, names)
        converged = report_convergence(fit.solution)

        found, mean = estimate_of(fit, loss, sample, names, basis, classical), None
        if self.mean is not None:
            index = sample.x @ found.values[:count, None]
            mean = held("mean", self.mean, self.extra, found.values[count:], index)
        label = "inverse Hessian" if classical else "Hessian sandwich"
        return EstimatorResult(
            model=self.name,
            converged=converged,
            objective=float(fit.solution.value),
            _sample=sample,
            _inference=Inference.of(sample.sampling, found, label),
            _response=UserResponse(MeanOfIndex(mean), found.values),
            _details={"Mean loss": f"{float(fit.solution.value):.6g}"},
        )


def estimator(
    loss: Callable[..., Any],
    *,
    mean: Callable[..., Any] | None = None,
    extra: Mapping[str, Any] | None = None,
    name: str = "M-estimator",
) -> Callable[..., EstimatorResult]:
    """Make a formula estimator that minimises the weighted mean of a loss.

    The estimator takes the arguments of `probit`, and `start`. Its outcome may be any numbers.
    Its results pickle if `loss` and `mean` are JAX's own functions, or are defined with `def` at
    the top of a module that can be imported where they are opened.

    Args:
        loss: `loss(index, y, **extra)`, a twice differentiable JAX function that gives each row's
            loss from that row alone. For maximum likelihood it is minus the log-likelihood.
        mean: `mean(index, **extra)`, for predictions and effects. It may leave out `extra`.
        extra: Further parameters by name, each with its start: a number or a list. They are not
            bounded, so take the logarithm of a scale. They follow the coefficients in `params`.
        name: The title of summaries, and the heading in `compare`.
    """
    if not callable(loss) or not (mean is None or callable(mean)):
        raise DataError(
            "estimator takes a function loss(index, y), and mean= a function of the index, as in "
            "estimator(lambda index, y: jnp.exp(index) - y * index, mean=jnp.exp)."
        )
    model = LossOptions(loss=loss, mean=mean, extra=extra_starts(extra), name=str(name))

    @with_shared_keywords
    def fit(
        formula: str,
        data: Data,
        *,
        start: Start = None,
        vcov: str = "auto",
        optimizer: Optimizer = None,
        max_steps: int | None = None,
        **shared: Unpack[Keywords],
    ) -> EstimatorResult:
        """Minimise the weighted mean of the loss. Coefficients are not normalised.

        `start` is a list, or a dict of some parameters; coefficients otherwise start at zero.
        `vcov` is "hessian" (the sandwich, by default) or "classical" (the inverse Hessian, which
        is right only for minus a log-likelihood). Other arguments are those of `jaxsemi.sls`.
        """
        options = replace(model, start=start, vcov=vcov, optimizer=optimizer, max_steps=max_steps)
        return estimate(fit, options, formula, data, **shared)

    return fit
