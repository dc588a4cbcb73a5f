"""Choosing an estimator that is valid for the survey's design."""

from typing import NamedTuple

from jaxsemi._errors import DataError, require_choice

DESCRIPTIONS = {
    "curve": "integral of the acceptance curve",
    "design_weighting": "answers weighted by the design's density",
    "density_weighting": "answers weighted by an estimated density",
    "spacings": "answers weighted by the spacing between neighbours",
    "kernel_weighting": "kernel regression of answers weighted by the bid's density",
    "kernel_curve": "integral of a kernel regression on the bid and the covariates",
    "turnbull": "Turnbull's bounds",
    "logit": "logistic distribution",
    "probit": "normal distribution",
    "log_logistic": "log-logistic distribution",
}
PARAMETRIC = ("logit", "probit", "log_logistic")
NONPARAMETRIC = ("kernel_weighting", "kernel_curve")
COEFFICIENTS = ("auto", "klein_spady", "least_squares", "one_step")


class Survey(NamedTuple):
    levels: int
    continuous_bids: bool
    continuous_covariate: bool


def choose_method(method: str, coefficients: str, survey: Survey) -> tuple[str, str]:
    """The method, and why it is used."""
    require_choice("method", method, ("auto", *DESCRIPTIONS))
    require_choice("coefficients", coefficients, COEFFICIENTS)
    few = f"the bids take only {survey.levels} levels"
    spread_out = survey.continuous_bids or survey.continuous_covariate
    needs_density = method in (*NONPARAMETRIC, "design_weighting")
    if not survey.continuous_bids and (
        needs_density or coefficients in ("least_squares", "one_step")
    ):
        asked = f"method={method!r}" if needs_density else f"coefficients={coefficients!r}"
        raise DataError(f"{asked} needs continuous bids, but {few}. Use the default, 'auto'.")
    if coefficients != "auto" and method in (*PARAMETRIC, *NONPARAMETRIC, "turnbull"):
        raise DataError(f"coefficients= does not apply to method={method!r}. Omit it.")
    if method != "auto":
        if not spread_out and method not in (*PARAMETRIC, "turnbull"):
            raise DataError(
                f"method={method!r} needs continuous bids or a continuous covariate, but {few}. "
                "Use 'turnbull' for bounds, or 'logit' for a parametric answer."
            )
        return method, "as asked"
    if survey.continuous_bids:
        return "curve", "chosen because the bids are continuous; it needs no bid density"
    if spread_out:
        return "curve", f"chosen because {few}, and the covariates fill the gaps between them"
    return (
        "turnbull",
        f"chosen because {few} and no continuous covariate fills the gaps, so only bounds are "
        "identified",
    )
