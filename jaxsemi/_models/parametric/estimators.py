"""Probit and logit: the baselines, and starting values for other models."""

from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import Options, estimate, is_classical, report_convergence
from jaxsemi._models.parametric.likelihood import maximize
from jaxsemi._models.parametric.result import KnownLink, ParametricResult
from jaxsemi._report.result import Result
from jaxsemi._solve.driver import Optimizer, check_optimizer
from jaxsemi._types import Data


@dataclass(frozen=True, kw_only=True)
class ParametricOptions(Options):
    intercept = True
    link: str

    def fit(self, sample: Sample) -> ParametricResult:
        sampling = sample.sampling
        classical = is_classical(self.vcov, sampling.is_simple, sample)
        steps = check_optimizer(self.optimizer, self.max_steps)
        found, solution = maximize(self.link, sample, classical, self.optimizer, steps)
        return ParametricResult(
            model=self.link.capitalize(),
            converged=report_convergence(solution),
            objective=float(solution.value),
            _sample=sample,
            _inference=Inference.of(
                sampling, found, "inverse Hessian" if classical else "Hessian sandwich"
            ),
            _response=ParametricResponse(KnownLink(self.link), found.values, self.link),
            _details={"Log-likelihood": f"{-float(solution.value) * sampling.nobs:.3f}"},
        )

    def for_refits(self, result: Result) -> Self:
        return replace(super().for_refits(result), vcov="auto")


def with_intercept(sample: Sample, x: np.ndarray, names: list[str]) -> Sample:
    """The sample with a constant and `x` as its regressors."""
    encoder = replace(sample.encoder, names=[INTERCEPT, *names])
    return replace(sample, x=np.column_stack([np.ones(len(x)), x]), encoder=encoder)


def baseline(
    link: str, sample: Sample, x: np.ndarray, names: list[str], **solver: Any
) -> ParametricResult:
    """The probit or logit of the sample's outcome on a constant and `x`."""
    return ParametricOptions(link=link, **solver).fit(with_intercept(sample, x, names))


@with_shared_keywords
def probit(
    formula: str,
    data: Data,
    *,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    **shared: Unpack[Keywords],
) -> ParametricResult:
    """Fit a probit by maximum likelihood. Coefficients are not normalised.

    `vcov` is "classical" (the inverse Hessian) or "hessian" (its sandwich); the sandwich is
    the default with `weights`, `cluster` or `strata`. Other arguments are those of `sls`.
    """
    options = ParametricOptions(link="probit", vcov=vcov, optimizer=optimizer, max_steps=max_steps)
    return estimate(probit, options, formula, data, **shared)


@with_shared_keywords
def logit(
    formula: str,
    data: Data,
    *,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    **shared: Unpack[Keywords],
) -> ParametricResult:
    """Fit a logit by maximum likelihood. The arguments are those of `probit`."""
    options = ParametricOptions(link="logit", vcov=vcov, optimizer=optimizer, max_steps=max_steps)
    return estimate(logit, options, formula, data, **shared)
