"""The steps of a panel fit: the probit, the sieves, and the result."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import Whitening, some_rows
from jaxsemi._errors import (
    ConvergenceWarning,
    IdentificationWarning,
    warn,
)
from jaxsemi._estimators.common import report_convergence
from jaxsemi._estimators.panel import core, report, search
from jaxsemi._estimators.panel.people import Blocks, People
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._progress import progress_bar
from jaxsemi._results.base import Result
from jaxsemi._results.panel import PanelResult, Posterior
from jaxsemi._results.response import ParametricResponse
from jaxsemi._runtime import full_precision, single_precision, total, unsharded
from jaxsemi._solve.driver import Status
from jaxsemi.objectives._sieve import MAX_SIZE, PanelModel

VCOV_LABELS = {"outer_product": "outer product of scores", "hessian": "Hessian sandwich"}
_QUADRATURE_LIMIT = 2e-3  # in a person's log-likelihood
_UNSEEN_LIMIT = 0.05


class Fits(NamedTuple):
    probit: search.Fit
    tried: list[search.Fit]
    best: search.Fit
    quadrature_error: float


def _fit_probit(fitter: search.Fitter) -> search.Fit:
    """The random-effects probit, on grids fine enough for the heterogeneity that it finds."""
    people = fitter.blocks.people
    share = total(people.y.sum()) / total(len(people.y))
    slopes = 4 * total(people.y @ people.z) / total(len(people.y))
    start = np.concatenate([slopes, [3.5 * (0.5 - share), 1.0], np.zeros(2 * MAX_SIZE)])
    probit = fitter.fit(search.NORMAL, start[None], search.TIGHT / 10)
    return _refined(fitter, probit, _QUADRATURE_LIMIT)[0]


def _refined(fitter: search.Fitter, fit: search.Fit, limit: float) -> tuple[search.Fit, float]:
    while (
        error := fitter.quadrature_error(fit)
    ) > limit and fitter.resolution.fineness < search.FINEST:
        fitter.refine(2 * fitter.resolution.fineness)
        fit = fitter.fit(fit.sizes, fit.coords[None], search.TIGHT, fit.information)
    return fit, error


def fit_sieves(
    fitter: search.Fitter, sizes: search.Sizes | None, n_starts: int, seed: int, progress: bool
) -> Fits:
    """Fit at the given sizes, or at those that the data choose."""
    fitter.refine(1)
    with progress_bar(None, "sieves", progress) as bar:
        probit, tried = _fit_probit(fitter), []
        if sizes is None:
            for fit in fitter.climb(probit):
                tried.append(fit)
                bar.update()
        else:
            tried.append(fitter.fit(sizes, fitter.resized(probit, sizes)[None], search.ROUGH))
        best = fitter.polish(search.chosen(tried), n_starts, seed)
        return Fits(probit, tried, *_refined(fitter, best, _QUADRATURE_LIMIT))


def _shared_fields(
    sample: Sample,
    fitter: search.Fitter,
    fit: search.Fit,
    units: report.Units,
    vcov: str,
    rounded: bool,
) -> dict[str, Any]:
    in_coords = report.covariance(fitter, fit, vcov, rounded)
    people, jacobian = fitter.blocks.people, units.jacobian(fit.coords)
    label = f"{VCOV_LABELS[vcov]}, by {'person' if people.clusters is None else 'cluster'}"
    return {
        "objective": -fit.log_likelihood / people.count,
        "_sample": replace(
            sample, clusters=people.person if sample.clusters is None else sample.clusters
        ),
        "_estimate": units(fit.coords),
        "_uncertainty": Uncertainty(jacobian @ in_coords @ jacobian.T, label),
        "_refits": report.Refits(
            people, fitter.resolution, fitter.shape(fit.sizes), fit.coords, fit.information, units
        ),
    }


def _describe(people: People, fit: search.Fit) -> dict[str, str]:
    return {
        "People": f"{people.count:,}, with up to {people.longest} answers",
        "Log-likelihood": f"{fit.log_likelihood:.3f}",
    }


def _review(
    sample: Sample, response: ParametricResponse, spread_ratio: float, error: float
) -> None:
    x = some_rows(sample.x)
    index = x @ response.params[: x.shape[1]]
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
    if spread_ratio < 0.1:
        warn(
            "People hardly differ, so the shape of U means little. Consider klein_spady.",
            IdentificationWarning,
        )
    if error > _QUADRATURE_LIMIT:
        warn(
            f"The quadrature is off by {error:.1e} in a person's log-likelihood even at its "
            "finest, as the noise is tiny beside the heterogeneity. Try smaller sizes= or "
            "degree=3.",
            ConvergenceWarning,
        )


def _posterior(fitter: search.Fitter, fit: search.Fit, mean: float, noise: float) -> Posterior:
    """Given U's mean and the error's sd in the units of the index."""
    blocks, people = fitter.blocks, fitter.blocks.people
    nodes, masses, _ = core.posterior(
        fitter.resolution, blocks.panel, fitter.shape(fit.sizes), fit.coords
    )
    in_index_units = mean + noise * (np.asarray(nodes) - fit.coords[people.z.shape[1]])
    return Posterior(people.ids, people.person, in_index_units, blocks.collected(masses))


def panel_result(
    sample: Sample, white: Whitening, pivot: int, fitter: search.Fitter, fits: Fits, vcov: str
) -> PanelResult:
    probit, tried, best, error = fits
    people, degree, rounded = fitter.blocks.people, fitter.resolution.degree, single_precision()
    with full_precision():
        fitter.blocks = Blocks(people) if rounded else fitter.blocks
        baseline = Result(
            model="Random-effects probit",
            converged=bool(probit.solution.status == Status.CONVERGED),
            _names=["Intercept", *sample.names, "sd(U)"],
            _details=_describe(people, probit),
            **_shared_fields(sample, fitter, probit, report.Units.of(white, None), vcov, False),
        )
        fields = _shared_fields(sample, fitter, best, report.Units.of(white, pivot), vcov, rounded)
        mean, spread, noise = fields["_estimate"][len(sample.names) :][:3]
        posterior = _posterior(fitter, best, mean, noise)
    response = ParametricResponse(
        PanelModel(degree, best.sizes, fitter.symmetric), fields["_estimate"]
    )
    _review(sample, response, spread / noise, error)
    kind = "symmetric error" if fitter.symmetric else "error"
    sieve = f"degree {degree}, {best.sizes[0]} splines for U, {best.sizes[1]} for the {kind}"
    compared = [probit, *(best if fit.sizes == best.sizes else fit for fit in tried)]
    return PanelResult(
        model="Panel sieve maximum likelihood",
        converged=report_convergence(best.solution),
        baseline=baseline,
        sizes=best.sizes,
        quadrature_error=error,
        _names=sample.names,
        _pivot=pivot,
        _details={
            **_describe(people, best),
            "Sieve": sieve + (", by AIC" if len(tried) > 1 else ""),
            "Quadrature": f"error {error:.0e} per person",
        },
        _response=response,
        _comparison=search.comparison_table(compared, best),
        _posterior=posterior,
        **fields,
    )
