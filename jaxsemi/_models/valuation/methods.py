"""The methods of `valuation`, and choosing one that is valid for the survey's design."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jaxsemi._errors import DataError, require_choice
from jaxsemi._models.valuation.semiparametric import Semiparametric
from jaxsemi._models.valuation.weighted_masses import DensityWeighting, DesignWeighting, Spacings
from jaxsemi.pure._intervals.model import LocationScale, SmoothFamily, Spline

LEAST_SQUARES = ("least_squares", "one_step")
COEFFICIENTS = ("auto", "klein_spady", *LEAST_SQUARES)


@dataclass(frozen=True)
class Method:
    """As it stands, Turnbull's bounds: they assume nothing, and take no options."""

    options: ClassVar[tuple[str, ...]] = ()  # those that it has a use for
    needs_random_bids: ClassVar[bool] = False  # which a follow-up's is not
    name: str
    description: str
    weights_by_density: bool = False  # of the bids

    @property
    def takes_g(self) -> bool:
        return False

    @property
    def needs_continuous_bids(self) -> bool:
        return self.weights_by_density

    def __str__(self) -> str:
        return f"{self.name} ({self.description})"


@dataclass(frozen=True, kw_only=True)
class ByLikelihood(Method):
    options = "log", "optimizer", "max_steps"
    error: SmoothFamily
    in_logs: bool = False

    @property
    def takes_g(self) -> bool:
        return isinstance(self.error, Spline)


@dataclass(frozen=True, kw_only=True)
class ByCurve(Method):
    """First g, and then how acceptance varies with g - bid."""

    options = "log", "bandwidth", "coefficients"
    needs_random_bids = True
    estimator: type[Semiparametric]

    @property
    def takes_g(self) -> bool:
        return True


class ByKernel(Method):
    """With no model of the covariates."""

    options = "log", "bandwidth"
    needs_random_bids = True

    @property
    def needs_continuous_bids(self) -> bool:
        return True


_LOGISTIC, _NORMAL = LocationScale("logit"), LocationScale("probit")
_WEIGHTED = "answers weighted by"
CURVE = ByCurve("curve", "integral of the acceptance curve", estimator=Semiparametric)
TURNBULL = Method("turnbull", "Turnbull's bounds")
SPLINE = ByLikelihood("spline", "a smooth distribution of unknown shape", error=Spline())
_ALL = (
    CURVE,
    ByCurve(
        "design_weighting", f"{_WEIGHTED} the design's density", True, estimator=DesignWeighting
    ),
    ByCurve("density_weighting", f"{_WEIGHTED} an estimated density", estimator=DensityWeighting),
    ByCurve("spacings", f"{_WEIGHTED} the spacing between neighbours", estimator=Spacings),
    ByKernel("kernel_weighting", f"kernel regression of {_WEIGHTED} the bid's density", True),
    ByKernel("kernel_curve", "integral of a kernel regression on the bid and the covariates"),
    TURNBULL,
    SPLINE,
    ByLikelihood("logit", "logistic distribution", error=_LOGISTIC),
    ByLikelihood("probit", "normal distribution", error=_NORMAL),
    ByLikelihood("log_logistic", "log-logistic distribution", error=_LOGISTIC, in_logs=True),
    ByLikelihood("log_normal", "log-normal distribution", error=_NORMAL, in_logs=True),
    ByLikelihood(
        "weibull", "Weibull distribution", error=LocationScale("extreme_value"), in_logs=True
    ),
)
METHODS = {method.name: method for method in _ALL}
LIKELIHOODS = {method.name: method for method in _ALL if isinstance(method, ByLikelihood)}
IN_LOGS = [name for name, method in LIKELIHOODS.items() if method.in_logs]


class Survey(NamedTuple):
    levels: int
    continuous_bids: bool
    continuous_covariate: bool
    follow_ups: bool = False
    zeros: bool = False


def choose_method(name: str, coefficients: str, survey: Survey) -> tuple[Method, str]:
    """The method, and why it is used."""
    require_choice("method", name, ("auto", *METHODS))
    require_choice("coefficients", coefficients, COEFFICIENTS)
    asked = METHODS.get(name)
    if coefficients != "auto" and (
        survey.follow_ups or "coefficients" not in (asked or CURVE).options
    ):
        where = "follow-up answers" if survey.follow_ups else f"method={name!r}"
        raise DataError(f"coefficients= does not apply to {where}. Omit it.")
    if asked and not asked.needs_random_bids:
        return asked, "as asked"
    if asked and survey.follow_ups:
        raise DataError(
            f"method={name!r} needs bids drawn at random, and a follow-up bid depends on the "
            "first answer. Use the default, 'auto', or fit the first answer alone."
        )
    if name == coefficients == "auto" and (survey.follow_ups or survey.zeros):
        return SPLINE, "chosen because the answers place thresholds in intervals"
    few = f"the bids take only {survey.levels} levels"
    spread_out = survey.continuous_bids or survey.continuous_covariate
    needs_density = (asked or CURVE).needs_continuous_bids
    if not survey.continuous_bids and (needs_density or coefficients in LEAST_SQUARES):
        what = f"method={name!r}" if needs_density else f"coefficients={coefficients!r}"
        raise DataError(f"{what} needs continuous bids, but {few}. Use the default, 'auto'.")
    if asked:
        if not spread_out:
            raise DataError(
                f"method={name!r} needs continuous bids or a continuous covariate, but {few}. "
                "Use 'turnbull' for bounds, or 'logit' for a parametric answer."
            )
        return asked, "as asked"
    if survey.continuous_bids:
        return CURVE, "chosen because the bids are continuous; it needs no bid density"
    if spread_out:
        return CURVE, f"chosen because {few}, and the covariates fill the gaps between them"
    why = f"chosen because {few} and no continuous covariate fills the gaps, so only bounds are"
    return TURNBULL, f"{why} identified"
