"""Sieve maximum likelihood for panels of binary choices (Fosgerau and Nielsen, 2010)."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.whiten import some_rows, whiten
from jaxsemi._errors import (
    ConvergenceWarning,
    DataError,
    IdentificationWarning,
    require_count,
    warn,
)
from jaxsemi._estimators.common import check_optimizer, choose_vcov, estimator, report_convergence
from jaxsemi._estimators.panel import core, report, search
from jaxsemi._estimators.panel.people import Blocks, People, group_rows
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._progress import progress_bar
from jaxsemi._results.base import Result
from jaxsemi._results.panel import PanelResult, Posterior
from jaxsemi._results.response import ParametricResponse
from jaxsemi._runtime import full_precision, placed, single_precision, total, unsharded
from jaxsemi._solve.driver import Optimizer, Status
from jaxsemi.objectives._sieve import MAX_SIZE, PanelModel

_VCOV_LABELS = {"outer_product": "outer product of scores", "hessian": "Hessian sandwich"}
_QUADRATURE_LIMIT = 2e-3  # in a person's log-likelihood
_UNSEEN_LIMIT = 0.05


def _check_sizes(sizes: Any) -> search.Sizes | None:
    if isinstance(sizes, str) and sizes == "auto":
        return None
    pair = tuple(sizes) if isinstance(sizes, tuple | list) else (sizes, sizes)
    if len(pair) != 2 or not all(
        isinstance(size, Integral) and 3 <= int(size) <= MAX_SIZE for size in pair
    ):
        raise DataError(
            f"sizes={sizes!r} must be 'auto', or one or two whole numbers from 3 to {MAX_SIZE}."
        )
    return int(pair[0]), int(pair[1])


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


def _shared_fields(
    sample: Sample,
    fitter: search.Fitter,
    fit: search.Fit,
    units: report.Units,
    in_coords: np.ndarray,
    vcov: str,
) -> dict[str, Any]:
    people, jacobian = fitter.blocks.people, units.jacobian(fit.coords)
    label = f"{_VCOV_LABELS[vcov]}, by {'person' if people.clusters is None else 'cluster'}"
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


@estimator
def panel_sieve(
    formula: str,
    data: Any,
    *,
    group: Any = "id",
    sizes: Any = "auto",
    degree: int = 3,
    weights: Any = None,
    normalize: str | None = None,
    cluster: Any = None,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = 3,
    max_steps: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
) -> PanelResult:
    """Fit y = 1{index > U + error}, with U fixed within a person and both distributions unknown.

    Arguments not listed are those of `sls`.

    Args:
        data: One row per answer, in any order.
        group: The column or array that identifies people.
        sizes: The number of splines for U and for the error, from 3 to 16: a pair, one
            number for both, or "auto" to choose by AIC.
        degree: Of the splines: 3, 2, or 0 for the paper's piecewise-constant sieve.
        weights: One value per person, repeated on each of their rows.
        cluster: Groups of people, for errors that allow dependence between people.
        vcov: "outer_product" (the default) or "hessian".
    """
    given = _check_sizes(sizes)
    require_count("n_starts", n_starts, 1)
    require_count("seed", seed, 0)
    if degree not in (0, 2, 3) or group is None:
        raise DataError("degree= must be 0, 2 or 3, and group= must identify the people.")
    with placed(dtype, device), progress_bar(None, "sieves", progress) as bar:
        sample = build_sample(
            formula,
            data,
            intercept=False,
            weights=weights,
            cluster=cluster,
            missing=missing,
            extras={"group": group},
        )
        vcov, pivot = (
            choose_vcov(vcov, list(_VCOV_LABELS), sample),
            find_pivot(sample.names, normalize),
        )
        white = whiten(sample.x, sample.weights, sample.names)
        people = group_rows(sample, white.z)
        distinct = require_continuous(sample.x, sample.names)
        refuse_separation(sample, white, sample.names)
        steps = check_optimizer(optimizer, max_steps, 1000)
        fitter = search.Fitter(
            Blocks(people), core.Resolution(int(degree), 1), people.longest <= 2, optimizer, steps
        )
        fitter.refine(1)

        probit, tried = _fit_probit(fitter), []
        for fit in (
            fitter.climb(probit)
            if given is None
            else [fitter.fit(given, fitter.resized(probit, given)[None], search.ROUGH)]
        ):
            tried.append(fit)
            bar.update()
        best = fitter.polish(search.chosen(tried), n_starts, seed)
        best, error = _refined(fitter, best, _QUADRATURE_LIMIT)

        rounded = single_precision()
        with full_precision():
            fitter.blocks = Blocks(people) if rounded else fitter.blocks
            in_coords, probit_coords = (
                report.covariance(fitter, fit, vcov, rounded and fit is best)
                for fit in (best, probit)
            )
            nodes, masses, _ = core.posterior(
                fitter.resolution, fitter.blocks.panel, fitter.shape(best.sizes), best.coords
            )
            masses = fitter.blocks.collected(masses)
        baseline = Result(
            model="Random-effects probit",
            converged=bool(probit.solution.status == Status.CONVERGED),
            _names=["Intercept", *sample.names, "sd(U)"],
            _details=_describe(people, probit),
            **_shared_fields(
                sample, fitter, probit, report.Units.of(white, None), probit_coords, vcov
            ),
        )
        fields = _shared_fields(
            sample, fitter, best, report.Units.of(white, pivot), in_coords, vcov
        )
        count, params = len(sample.names), fields["_estimate"]
        response = ParametricResponse(PanelModel(int(degree), best.sizes, fitter.symmetric), params)
        if count > 1:
            review_pivot(
                sample.names, pivot, distinct, np.array(baseline.params / baseline.bse)[1:-1]
            )
        _review(sample, response, params[count + 1] / params[count + 2], error)
        noise = "symmetric error" if fitter.symmetric else "error"
        sieve = f"degree {degree}, {best.sizes[0]} splines for U, {best.sizes[1]} for the {noise}"
        details = {
            **_describe(people, best),
            "Sieve": sieve + (", by AIC" if given is None else ""),
            "Quadrature": f"error {error:.0e} per person",
        }
        in_index_units = (
            params[count] + (np.asarray(nodes) - best.coords[count]) * params[count + 2]
        )
        return PanelResult(
            model="Panel sieve maximum likelihood",
            converged=report_convergence(best.solution),
            baseline=baseline,
            sizes=best.sizes,
            quadrature_error=error,
            _names=sample.names,
            _pivot=pivot,
            _details=details,
            _response=response,
            _comparison=search.comparison_table(
                [probit, *(best if fit.sizes == best.sizes else fit for fit in tried)], best
            ),
            _posterior=Posterior(people.ids, people.person, in_index_units, masses),
            **fields,
        )
