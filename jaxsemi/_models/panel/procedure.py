"""From a panel's fits to its result."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._errors import ConvergenceWarning, DataError, IdentificationWarning, warn
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Estimate, Influence
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.ratios import Scale
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.options import report_convergence, warn_of_rounding
from jaxsemi._models.panel.independence import independence_test
from jaxsemi._models.panel.result import PanelResult, PeopleResult, Posterior, RandomEffectsProbit
from jaxsemi._runtime import fetch, full_precision, many_hosts, single_precision, total, unsharded
from jaxsemi._solve.driver import Status
from jaxsemi.pure._panel import programs
from jaxsemi.pure._panel.fit import QUADRATURE_LIMIT, Fits
from jaxsemi.pure._panel.parameters import PanelRefits, Units, on_boundary
from jaxsemi.pure._panel.people import Blocks, People
from jaxsemi.pure._panel.search import Fitter, SieveFit, penalty
from jaxsemi.pure._panel.sieve import (
    PanelModel,
    PanelParams,
    slots_for,
)
from jaxsemi.pure._whitening import Whitening

VCOV_LABELS = {"outer_product": "outer product of scores", "hessian": "Hessian sandwich"}
_UNSEEN_LIMIT = 0.05
_AT_BOUNDARY = (
    "sd(U) is on the boundary, at zero: people differ no more than noise alone would make them. "
    "It has no standard error or interval there."
)


def _coordinate_estimate(fitter: Fitter, fit: SieveFit, vcov: str, rounded: bool) -> Estimate:
    """The penalty counts as a prior, which errs on the wide side."""
    people, prior = fitter.blocks.people, penalty(fit.coords, fit.sizes)
    resolution, shape = fitter.resolution_at(fit.sizes), fitter.shape(fit.sizes)
    scores, bread = (
        fitter.measure(fit.sizes, fit.coords) if rounded else (fit.scores, fit.information)
    )
    if rounded:
        gradient = total(people.sampling.weights @ scores) - prior @ fit.coords
        warn_of_rounding(float(np.sqrt(gradient @ np.linalg.solve(bread, gradient))))
    if vcov == "hessian":
        blocks, own = fitter.blocks, slice(fitter.blocks.idle, None)
        bread = fetch(programs.hessian(resolution, blocks.panel, shape, blocks.wide(fit.coords)))[
            own, own
        ]
    if (inverse := invert(bread)) is None:
        raise DataError(
            "The Hessian is not positive definite at the solution. Use the default vcov."
        )
    influence = Influence(scores * people.sampling.weights[:, None], inverse, prior)
    refits = PanelRefits(people, resolution, shape, fit.coords, fit.information)
    return Estimate([], fit.coords, influence, refits)


def _inference(
    fitter: Fitter, fit: SieveFit, names: list[str], units: Units, vcov: str, rounded: bool
) -> Inference:
    sampling = fitter.blocks.people.sampling
    found = _coordinate_estimate(fitter, fit, vcov, rounded).transformed(names, units)
    positions, boundary = np.arange(len(found.values)), None
    if on_boundary(fit):
        spread = (
            positions[-1] if units.pivot is None else PanelParams.of(positions, units.slots).spread
        )
        boundary = int(spread)
    label = VCOV_LABELS[vcov] + ", by person" * (sampling.clusters is None)
    inference = Inference.of(sampling, replace(found, pivot=units.pivot, boundary=boundary), label)
    return replace(inference, owners=fitter.blocks.people.person)


def _describe(people: People, fit: SieveFit) -> dict[str, str]:
    return {
        "People": f"{people.sampling.nobs:,}, with up to {people.longest} answers",
        "Log-likelihood": f"{fit.log_likelihood:.3f}",
    }


def _independence(inference: Inference) -> dict[str, str]:
    with suppress(DataError):  # the result's own method says why there is no test
        if not many_hosts():
            return {"U apart from x": independence_test(inference)._brief()}
    return {}


def _scale(named: PanelParams, baseline: PeopleResult) -> Scale:
    """As the probit measures the index's size, which does not hang on unseen tails."""
    slopes, covariance = baseline.params.to_numpy()[1:-1], baseline.cov_params().to_numpy()
    covariance = covariance[1:-1, 1:-1]
    units = Scale.of(slopes, covariance).weights @ named.coefficients
    scale = Scale.of(named.coefficients, covariance * units**2)
    moments = (named.mean, named.spread, named.noise)  # which are ratios too
    return scale._replace(weights=np.pad(scale.weights, (0, len(moments))))


def _review(sample: Sample, response: ParametricResponse, named: PanelParams, error: float) -> None:
    x = sample.counts.some(sample.x)
    index = x @ named.coefficients
    ends = np.argsort(index)[[len(x) // 200, -1 - len(x) // 200]]
    with unsharded():
        below, within = response.mean(x[ends])
    if below + 1 - within > _UNSEEN_LIMIT:
        warn(
            f"The index spans {index[ends[0]]:.4g} to {index[ends[1]]:.4g}, but about {below:.0%} "
            f"of U + error lies below that and {1 - within:.0%} above. Those tails are not "
            "identified, and neither are the moments that depend on them.",
            IdentificationWarning,
        )
    if named.spread < 0.1 * named.noise:
        warn(
            "People hardly differ, so the shape of U means little. Consider klein_spady.",
            IdentificationWarning,
        )
    if error > QUADRATURE_LIMIT:
        warn(
            f"The quadrature is off by {error:.1e} in a person's log-likelihood even at its "
            "finest, as the noise is tiny beside the heterogeneity. Try smaller sizes= or "
            "degree=3.",
            ConvergenceWarning,
        )


def _posterior(fitter: Fitter, fit: SieveFit, mean: float, noise: float) -> Posterior:
    """Given U's mean and the error's sd in the units of the index."""
    blocks, people = fitter.blocks, fitter.blocks.people
    nodes, masses, _ = programs.posterior(
        fitter.resolution_at(fit.sizes),
        blocks.panel,
        fitter.shape(fit.sizes),
        blocks.wide(fit.coords),
    )
    in_index_units = mean + noise * (np.asarray(nodes) - fit.named.mean)
    return Posterior(people.ids, people.person, in_index_units, blocks.collected(masses))


def _comparison_table(fits: list[SieveFit], best: SieveFit) -> pd.DataFrame:
    rows = [
        {
            "heterogeneity_size": fit.sizes[0],
            "error_size": fit.sizes[1],
            "log_likelihood": fit.log_likelihood,
            "parameters": fit.parameters,
            "aic": fit.aic,
            "converged": fit.solution.status == Status.CONVERGED,
            "chosen": fit.sizes == best.sizes,
        }
        for fit in fits
    ]
    return pd.DataFrame(rows)


def panel_result(
    sample: Sample, white: Whitening, pivot: int, fitter: Fitter, fits: Fits, vcov: str
) -> PanelResult:
    probit, tried, best, error = fits
    people, degree, rounded = fitter.blocks.people, fitter.resolution.degree, single_precision()
    with full_precision():
        fitter.blocks = Blocks(people) if rounded else fitter.blocks
        names = [INTERCEPT, *sample.names, "sd(U)"]
        units = Units(white.center, white.transform, None)
        inference = _inference(fitter, probit, names, units, vcov, False)
        baseline = PeopleResult(
            model="Random-effects probit",
            converged=bool(probit.solution.status == Status.CONVERGED),
            objective=-float(probit.log_likelihood) / people.sampling.nobs,
            notes=(_AT_BOUNDARY,) * on_boundary(probit),
            _sample=sample,
            _inference=inference,
            _response=ParametricResponse(RandomEffectsProbit(), inference.estimate.values),
            _details=_describe(people, probit),
        )
        units = replace(units, pivot=pivot, slots=slots_for(best.sizes))
        inference = _inference(fitter, best, sample.names, units, vcov, rounded)
        named = PanelParams.of(inference.estimate.values, units.slots)
        scale = _scale(named, baseline)
        inference = replace(inference, estimate=replace(inference.estimate, scale=scale))
        posterior = _posterior(fitter, best, named.mean, named.noise)
    model = PanelModel(degree, best.sizes, fitter.symmetric)
    response = ParametricResponse(model, inference.estimate.values)
    if on_boundary(probit) or on_boundary(best):
        warn(_AT_BOUNDARY, IdentificationWarning)
    _review(sample, response, named, error)
    kind = "symmetric error" if fitter.symmetric else "error"
    sieve = f"degree {degree}, {best.sizes[0]} splines for U, {best.sizes[1]} for the {kind}"
    compared = [probit, *(best if fit.sizes == best.sizes else fit for fit in tried)]
    return PanelResult(
        model="Panel sieve maximum likelihood",
        converged=report_convergence(best.solution),
        baseline=baseline,
        sizes=best.sizes,
        quadrature_error=error,
        objective=-float(best.log_likelihood) / people.sampling.nobs,
        _sample=sample,
        _inference=inference,
        _details={
            **_describe(people, best),
            "Sieve": sieve + (", by AIC" if len(tried) > 1 else ""),
            "Quadrature": f"error {error:.0e} per person",
            **_independence(inference),
        },
        _response=response,
        _comparison=_comparison_table(compared, best),
        _posterior=posterior,
    )
