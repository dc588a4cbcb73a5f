"""Each estimator's parametric laws, by their `method`. The first is the usual one."""

from typing import NamedTuple

from jaxsemi.pure._intervals.model import LocationScale, Spline
from jaxsemi.pure._intervals.smoothness import knot_count


class Law(NamedTuple):
    standard: str  # of the error
    name: str


ORDERED = {"probit": Law("probit", "probit"), "logit": Law("logit", "logit")}
CENSORED = {"normal": Law("probit", "normal"), "logistic": Law("logit", "logistic")}
DURATION = {
    "weibull": Law("extreme_value", "Weibull"),
    "log_normal": Law("probit", "log-normal"),
    "log_logistic": Law("logit", "log-logistic"),
}


def family(law: Law | None, size: float) -> LocationScale | Spline:
    """The free one if there is no `law`, with knots for so many rows."""
    return LocationScale(law.standard) if law else Spline(knot_count(size), robust=True)
