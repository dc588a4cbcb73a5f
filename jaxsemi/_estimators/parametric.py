"""Probit and logit: the baselines, and starting values for other models."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._data.checks import refuse_separation
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.whiten import Design, whiten_with_intercept
from jaxsemi._errors import DataError
from jaxsemi._estimators.common import (
    check_optimizer,
    choose_vcov,
    estimator,
    report_convergence,
    warn_of_rounding,
)
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.resampling import Refit
from jaxsemi._inference.sandwich import invert, sandwich
from jaxsemi._results.parametric import ParametricResult, known_link
from jaxsemi._runtime import (
    cast,
    fetch,
    fetch_rows,
    full_precision,
    pad,
    placed,
    put_rows,
    single_precision,
    total,
)
from jaxsemi._solve.driver import Optimizer, Solution, Status, minimize, over_batch
from jaxsemi.objectives._parametric import binary_loss


@program(static=2)
def _solve(
    link: str,
    optimizer: Optimizer,
    z: Array,
    y: Array,
    weights: Array,
    start: Array,
    tolerance: Array,
    max_steps: Array,
) -> Solution:
    """One fit for each column of `weights`."""

    def solve(weights: Array) -> Solution:
        return minimize(
            lambda coords: weights @ binary_loss(link, z @ coords, y) / weights.sum(),
            start,
            tolerance=tolerance,
            max_steps=max_steps,
            optimizer=optimizer,
        )

    return over_batch(solve, weights.T)


@program(static=1)
def _derivatives(link: str, index: Array, y: Array) -> tuple[Array, Array]:
    """Each row's first and second derivative of its loss in the index."""
    first = jax.grad(lambda index: binary_loss(link, index, y).sum())
    return jax.jvp(first, (index,), (jax.numpy.ones_like(index),))


@dataclass(frozen=True)
class _Refits:
    link: str
    design: Design
    y: np.ndarray
    weights: np.ndarray
    coords: np.ndarray

    def resampler(self) -> tuple[Refit, int]:
        z, y = put_rows(self.design.z), put_rows(self.y)

        def refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights = pad((counts * self.weights).T, len(y))
            found = fetch(_solve(self.link, None, z, y, weights, self.coords, 1e-9, 200))
            # Under separation the gradient vanishes too, but the information goes with it.
            ok = found.status == Status.CONVERGED
            for draw, coords in enumerate(found.params):
                second = np.asarray(_derivatives(self.link, np.asarray(z) @ coords, y)[1])
                information = (np.asarray(z).T * second * weights[:, draw]) @ np.asarray(z)
                ok[draw] = ok[draw] and np.linalg.eigvalsh(information)[0] > 1e-7 * len(y)
            return found.params @ self.design.basis.T, ok

        return refit, len(y)


def fit_parametric(
    link: str,
    sample: Sample,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
) -> ParametricResult:
    independent = not sample.weighted and sample.clusters is None
    kinds = ["classical", "hessian"] if independent else ["hessian"]
    vcov = choose_vcov("hessian" if vcov == "robust" else vcov, kinds, sample)
    steps = np.int32(check_optimizer(optimizer, max_steps))
    design = whiten_with_intercept(sample.x, sample.weights, sample.names)
    refuse_separation(sample, design.white, design.slopes, design.constant)

    rounded = single_precision()
    tolerance = 3e-3 / np.sqrt(sample.nobs) if rounded else 1e-10 if optimizer is None else 1e-7
    rows = put_rows(design.z), put_rows(sample.y), put_rows(sample.weights[:, None])
    start = cast(np.zeros(len(sample.names)))
    solutions = fetch(_solve(link, optimizer, *rows, start, cast(tolerance), steps))
    solution = Solution(*(leaf[0] for leaf in solutions))
    coords = np.asarray(solution.params, np.float64)

    with full_precision():
        derivatives = _derivatives(link, put_rows(design.z @ coords), put_rows(sample.y))
        first, second = (sample.weights * fetch_rows(d, len(sample.y)) for d in derivatives)
    inverse = invert(total((design.z.T * second) @ design.z))
    if inverse is None:
        raise DataError(
            f"The {link} has no standard errors: some regressors predict {sample.outcome!r} almost "
            "perfectly. Remove them, or merge rare categories."
        )
    if rounded:
        gradient = total(first @ design.z)
        warn_of_rounding(float(np.sqrt(gradient @ inverse @ gradient)))
    if vcov == "classical":
        covariance, label = inverse, "inverse Hessian"
    else:
        covariance = sandwich(design.z @ inverse * first[:, None], sample.clusters)
        label = sample.errors_label("Hessian sandwich")
    params = design.basis @ coords
    return ParametricResult(
        model=link.capitalize(),
        converged=report_convergence(solution),
        objective=float(solution.value),
        _sample=sample,
        _names=sample.names,
        _estimate=params,
        _uncertainty=Uncertainty(design.basis @ covariance @ design.basis.T, label),
        _response=known_link(link, params),
        _refits=_Refits(link, design, sample.y, sample.weights, coords),
        _details={"Log-likelihood": f"{-float(solution.value) * sample.nobs:.3f}"},
    )


def baseline(link: str, sample: Sample, x: np.ndarray, names: list[str]) -> ParametricResult:
    """The probit or logit of the sample's outcome on a constant and `x`."""
    encoder = replace(sample.encoder, names=[INTERCEPT, *names])
    return fit_parametric(
        link, replace(sample, x=np.column_stack([np.ones(len(x)), x]), encoder=encoder)
    )


@estimator
def probit(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    cluster: Any = None,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
) -> ParametricResult:
    """Fit a probit by maximum likelihood. Coefficients are not normalised.

    `vcov` is "classical" (the inverse Hessian) or "hessian" (its sandwich); the sandwich is
    the default with `weights` or `cluster`. The other arguments are those of `sls`.
    """
    with placed(dtype, device):
        rows = {"weights": weights, "cluster": cluster, "missing": missing}
        sample = build_sample(formula, data, intercept=True, **rows)
        return fit_parametric("probit", sample, vcov, optimizer, max_steps)


@estimator
def logit(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    cluster: Any = None,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
) -> ParametricResult:
    """Fit a logit by maximum likelihood. The arguments are those of `probit`."""
    with placed(dtype, device):
        rows = {"weights": weights, "cluster": cluster, "missing": missing}
        sample = build_sample(formula, data, intercept=True, **rows)
        return fit_parametric("logit", sample, vcov, optimizer, max_steps)
