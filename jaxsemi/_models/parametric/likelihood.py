"""A probit or logit of a sample: the checks around its pure fit."""

import numpy as np

from jaxsemi._data.checks import refuse_separation
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten_with_intercept
from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.response import cdf_and_density
from jaxsemi._models.options import check_single_precision
from jaxsemi._runtime import single_precision, total
from jaxsemi._solve.driver import Optimizer, Solution
from jaxsemi.pure._known_link import IndexLoss, KnownLinkFit, ParametricRefits, fit_known_link


def maximize(
    link: str, sample: Sample, classical: bool, optimizer: Optimizer, max_steps: int
) -> tuple[Estimate, Solution]:
    design = whiten_with_intercept(sample.x, sample.sampling, sample.names)
    refuse_separation(sample, design.white, design.slopes, design.constant)
    z, start = design.z, np.zeros(len(sample.names))
    fit = fit_known_link(link, z, sample.y, sample.sampling, start, optimizer, max_steps)
    coords = fit.solution.params
    if sample.sampling.strata is not None:  # the expected information, as R's survey has it
        cdf, density = cdf_and_density(link, -np.abs(z @ coords))
        information = sample.weights * density**2 / np.maximum(cdf * (1 - cdf), 1e-300)
        fit = fit._replace(hessian=total((z.T * information) @ z))
    if invert(fit.hessian) is None:
        raise DataError(
            f"The {link} has no standard errors: some regressors predict {sample.outcome!r} almost "
            "perfectly. Remove them, or merge rare categories."
        )
    return estimate_of(fit, link, sample, sample.names, design.basis, classical), fit.solution


def estimate_of(
    fit: KnownLinkFit,
    loss: IndexLoss,
    sample: Sample,
    names: list[str],
    basis: np.ndarray,
    classical: bool,
) -> Estimate:
    if single_precision():
        check_single_precision(fit.scores, sample.sampling)
    coords = fit.solution.params
    refits = ParametricRefits(loss, fit.z, basis, sample.y, sample.weights, coords)
    return Estimate(names, basis @ coords, fit.influence(basis, classical), refits)
