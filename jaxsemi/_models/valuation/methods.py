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
    "spline": "a smooth distribution of unknown shape",
    "logit": "logistic distribution",
    "probit": "normal distribution",
    "log_logistic": "log-logistic distribution",
    "log_normal": "log-normal distribution",
    "weibull": "Weibull distribution",
}
# Each one's error, on the model's scale.
PARAMETRIC = {
    "logit": "logit",
    "probit": "probit",
    "log_logistic": "logit",
    "log_normal": "probit",
    "weibull": "extreme_value",
}
IN_LOGS = ("log_logistic", "log_normal", "weibull")
BY_LIKELIHOOD = ("spline", *PARAMETRIC)
NONPARAMETRIC = ("kernel_weighting", "kernel_curve")
COEFFICIENTS = ("auto", "klein_spady", "least_squares", "one_step")


class Survey(NamedTuple):
    levels: int
    continuous_bids: bool
    continuous_covariate: bool
    follow_ups: bool = False
    zeros: bool = False


def choose_method(method: str, coefficients: str, survey: Survey) -> tuple[str, str]:
    """The method, and why it is used."""
    require_choice("method", method, ("auto", *DESCRIPTIONS))
    require_choice("coefficients", coefficients, COEFFICIENTS)
    if coefficients != "auto" and (
        survey.follow_ups or method in (*BY_LIKELIHOOD, *NONPARAMETRIC, "turnbull")
    ):
        where = "follow-up answers" if survey.follow_ups else f"method={method!r}"
        raise DataError(f"coefficients= does not apply to {where}. Omit it.")
    if method in (*BY_LIKELIHOOD, "turnbull"):
        return method, "as asked"
    if survey.follow_ups and method != "auto":
        raise DataError(
            f"method={method!r} needs bids drawn at random, and a follow-up bid depends on the "
            "first answer. Use the default, 'auto', or fit the first answer alone."
        )
    if method == coefficients == "auto" and (survey.follow_ups or survey.zeros):
        return "spline", "chosen because the answers place thresholds in intervals"
    few = f"the bids take only {survey.levels} levels"
    spread_out = survey.continuous_bids or survey.continuous_covariate
    needs_density = method in (*NONPARAMETRIC, "design_weighting")
    if not survey.continuous_bids and (
        needs_density or coefficients in ("least_squares", "one_step")
    ):
        asked = f"method={method!r}" if needs_density else f"coefficients={coefficients!r}"
        raise DataError(f"{asked} needs continuous bids, but {few}. Use the default, 'auto'.")
    if method != "auto":
        if not spread_out:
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
