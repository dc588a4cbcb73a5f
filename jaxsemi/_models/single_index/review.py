"""What a single-index fit says about its own reliability."""

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._data.trimming import is_automatic
from jaxsemi._errors import DataError, DataWarning, IdentificationWarning, NoEstimateError, warn
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.options import check_single_precision
from jaxsemi._runtime import each_host, full_precision, single_precision
from jaxsemi._smoothing.local import GUIDED_BY_LOGIT
from jaxsemi._solve.driver import Status
from jaxsemi._types import PerRow
from jaxsemi.pure._single_index.fit import IndexFit, SingleIndexModel, is_narrow
from jaxsemi.pure._single_index.influence import linearize
from jaxsemi.pure._single_index.problem import IndexProblem, PlacedProblem
from jaxsemi.pure._single_index.programs import CV_BELOW
from jaxsemi.pure._whitening import Whitening


def require_variation(model: SingleIndexModel, sample: Sample, white: Whitening) -> None:
    if not model.likelihood and model.kind != GUIDED_BY_LOGIT:
        near = sample.y[white.closeness > 0]
        if each_host(near.min(initial=np.inf)).min() >= each_host(near.max(initial=-np.inf)).max():
            raise DataError(f"{sample.outcome!r} varies only in far-out rows. Check those rows.")


def require_errors(model: SingleIndexModel, fit: IndexFit) -> None:
    if fit.point.solution.status == Status.NO_NEIGHBOURS:
        raise DataError(
            f"bandwidth={model.bandwidth:g} leaves a typical row with no neighbours, as the index "
            f"has a standard deviation of about {fit.at.scale:.3g}. Use a larger one, or 'auto'."
        )
    assert fit.influence.rows is not None
    if not np.isnan(fit.influence.rows[0]).any():
        return
    if model.vcov == "hessian" and invert(fit.at.bread) is not None:
        raise DataError(
            "The Hessian is not positive definite at the solution, so vcov='hessian' has no "
            "answer. Use the default vcov."
        )
    raise NoEstimateError(
        "The coefficients are not identified: the fitted link is flat in some direction of "
        "the regressors. Remove regressors that trimming has left constant, or trim less."
    )


def _review_rounding(fit: IndexFit) -> None:
    problem, at = fit.placed.problem, fit.at
    if fit.point.bandwidth < fit.rule:  # `at` may then be at the rule's bandwidth
        with full_precision():
            at = linearize(PlacedProblem(problem), fit.point.coords, fit.point.bandwidth)
    scores = at.slopes * (at.curvature * (problem.y - at.fit))[:, None]
    check_single_precision(scores, problem.sampling)


def warn_of_doubts(model: SingleIndexModel, fit: IndexFit) -> None:
    if model.bandwidth == "cv" and fit.point.bandwidth < 1.02 * fit.rule / CV_BELOW:
        warn(
            "Cross-validation ran to the smallest bandwidth it may try, which tied index values "
            "can cause. Use bandwidth='auto'.",
            IdentificationWarning,
        )
    if single_precision():
        _review_rounding(fit)
    if fit.is_noise:
        _warn_of_noise(fit.placed.problem.sampling)
    warn_if_narrow(fit.point.bandwidth, fit.rule)


def warn_if_narrow(bandwidth: float, rule: float) -> None:
    if is_narrow(bandwidth, rule):
        warn(
            "The bandwidth is under half the automatic one. Estimates are then noisier than their "
            "standard errors show; bandwidth='auto' gives intervals that cover.",
            IdentificationWarning,
        )


def _warn_of_noise(sampling: Sampling) -> None:
    if sampling.weighted and sampling.effective_size(sampling.weights) < sampling.size / 5:
        warn(
            "The weights leave so few effective rows that the direction of the index and its "
            "standard errors mean little. Trim the largest weights.",
            IdentificationWarning,
        )
    else:
        warn(
            "The regressors explain no more of the outcome than chance would, so the direction "
            "of the index and its standard errors mean little. Add regressors that matter, or "
            "narrow the bandwidth.",
            IdentificationWarning,
        )


def describe_trimming(problem: IndexProblem, closeness: np.ndarray, trim: PerRow) -> str:
    count = problem.sampling.counts.count
    if not is_automatic(trim):
        isolated = count((problem.trim > 0) & (problem.trim < 0.5))
        more = f", and {isolated:,} isolated rows under half weight" if isolated else ""
        return f"{count(problem.trim == 0):,} rows{more}"
    reduced = count(closeness * problem.trim < 0.5)
    if count(closeness < 0.5) > 0.25 * problem.sampling.nobs:
        warn(
            "Over a quarter of the rows lie far from the rest in some regressor, and count for "
            "little. Take logs of skewed regressors, or pass trim=None.",
            DataWarning,
        )
    return f"automatic, {reduced:,} far or isolated rows under half weight"


def warn_of_forced_link() -> None:
    warn(
        "The link is far from monotone, so monotone=True distorts its predictions and effects. "
        "Look at plot() without it.",
        IdentificationWarning,
    )
