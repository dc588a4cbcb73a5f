"""What the help says of each estimator. A test holds this to the functions' signatures.

It is written out so that the help need not import JAX.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Usage(NamedTuple):
    summary: str
    example: str  # FORMULA, FILE and any required option
    options: str  # those that some other estimator lacks, with spaces between
    meanings: Mapping[str, str] = {}  # in place of an option's general help


_PLACE = "dtype device"
_INDEX = "normalize bandwidth kernel smoother trim monotone engine vcov max_steps trials effects"
_INDEX_VCOV = {"vcov": "gauss_newton (the default) or hessian; both are sandwiches."}
_EFFICIENT = {"weights": "A column of sampling weights, or 'efficient'."}
_PARAMETRIC = f"vcov max_steps trials effects {_PLACE}"
_PARAMETRIC_VCOV = {"vcov": "classical, or hessian for the sandwich."}
_SCORE_METHOD = {"method": "auto, search, or exact to prove that the score is the highest."}
_SCORE_VCOV = {"vcov": "subsampling (the default), reshaped or none."}
_ITERATIVE = f"normalize engine vcov draws max_steps trials effects {_PLACE}"
_ITERATIVE_VCOV = {"vcov": "bootstrap (the default) or none."}
_SECOND_INDEX = f"normalize bandwidth max_steps effects {_PLACE}"
_IN_DEVIATIONS = {"bandwidth": "'auto', or a number of standard deviations."}
_LAWS = "logit, probit, log_logistic, log_normal or weibull"
_WORKS = '"works ~ experience + age" survey.csv'

ESTIMATORS = {
    "sls": Usage(
        "A numeric or binary outcome with an unknown link (Ichimura).",
        '"wage ~ experience + age" survey.csv',
        f"{_INDEX} {_PLACE}",
        _INDEX_VCOV | _EFFICIENT,
    ),
    "klein-spady": Usage(
        "A binary outcome with an unknown link.", _WORKS, f"{_INDEX} {_PLACE}", _INDEX_VCOV
    ),
    "probit": Usage("The usual probit.", _WORKS, _PARAMETRIC, _PARAMETRIC_VCOV),
    "logit": Usage("The usual logit.", _WORKS, _PARAMETRIC, _PARAMETRIC_VCOV),
    "smoothed-score": Usage(
        "A binary outcome whose noise may be uneven (Horowitz).",
        _WORKS,
        f"normalize bandwidth kernel vcov draws max_steps trials {_PLACE}",
        {"vcov": "hessian (the default) or bootstrap_t."},
    ),
    "max-score": Usage(
        "The index that classifies the most rows correctly (Manski).",
        _WORKS,
        f"normalize method bounds time_limit vcov draws trials {_PLACE}",
        _SCORE_METHOD | _SCORE_VCOV,
    ),
    "two-stage-score": Usage(
        "A choice that responds to its expected consequences.",
        f'{_WORKS} --outcomes "income ~ school"',
        "outcomes first_stage second_stage kernel bandwidth trim normalize method bounds "
        f"time_limit vcov draws {_PLACE}",
        {
            "first_stage": "kernel or ols.",
            "kernel": "Of the first stage: gaussian or order12.",
            "bandwidth": "Of the first stage: 'cv', or a number of standard deviations.",
            "trim": "A share of each tail, or a true/false column.",
            **_SCORE_METHOD,
            **_SCORE_VCOV,
        },
    ),
    "valuation": Usage(
        "Willingness to pay, from yes/no answers to bids.",
        '"yes ~ income" survey.csv --bid offer',
        f"bid log zero top method coefficients bandwidth max_steps trials effects {_PLACE}",
        {
            "method": "auto, spline, curve, turnbull, design_weighting, density_weighting, "
            f"spacings, kernel_weighting, kernel_curve, {_LAWS}.",
            **_EFFICIENT,
        },
    ),
    "valuation-intervals": Usage(
        "The same from intervals, such as a payment card's.",
        '"low + high ~ income" cards.csv',
        f"log zero top method max_steps effects {_PLACE}",
        {"method": f"auto, spline, {_LAWS}."},
    ),
    "turnbull": Usage(
        "Bounds on willingness to pay, with no covariates.",
        '"yes ~ bid" survey.csv',
        "zero top trials",
    ),
    "turnbull-intervals": Usage("The same from intervals.", '"low ~ high" cards.csv', "zero top"),
    "panel-sieve": Usage(
        "Repeated choices, with unknown tastes and noise.",
        '"slower ~ bid + changes" trips.csv --group person',
        f"group sizes degree normalize vcov max_steps trials effects {_PLACE}",
        {"vcov": "outer_product (the default) or hessian."},
    ),
    "wang-zhou": Usage(
        "A binary outcome, and the distribution of its error.", _WORKS, _ITERATIVE, _ITERATIVE_VCOV
    ),
    "varying-coefficients": Usage(
        "Coefficients that change with another variable.",
        f"{_WORKS} --by school",
        f"by varying method bandwidth {_ITERATIVE}",
        {"method": "scoring (the default), probit, paper or paper_probit.", **_ITERATIVE_VCOV},
    ),
    "control-function": Usage(
        "An endogenous regressor, with an instrument.",
        '"works ~ age + income" survey.csv --first-stage "income ~ spouse_school"',
        f"first_stage trials {_SECOND_INDEX}",
        _IN_DEVIATIONS,
    ),
    "selection": Usage(
        "A numeric outcome that only some people show.",
        '"wage ~ school" survey.csv --selected "works ~ age + school + children"',
        f"selected {_SECOND_INDEX}",
        _IN_DEVIATIONS,
    ),
    "double-index": Usage(
        "A second index that moves the noise or the link.",
        f'{_WORKS} --second "income + children"',
        f"second method trials {_SECOND_INDEX}",
        {"method": "auto, or probit for the heteroskedastic probit alone.", **_IN_DEVIATIONS},
    ),
}
NOT_FOR_ALL = {name for usage in ESTIMATORS.values() for name in usage.options.split()}
