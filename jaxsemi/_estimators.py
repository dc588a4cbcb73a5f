"""The one list of estimators: for the exports, the command line, the reference and the tests.

It holds text and not the functions, so that the command line's help need not import JAX. A test
holds it to their signatures.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxsemi._models.iterative.varying_coefficients import (
        varying_coefficients as varying_coefficients,
    )
    from jaxsemi._models.iterative.wang_zhou import wang_zhou as wang_zhou
    from jaxsemi._models.outcomes.censored import censored as censored
    from jaxsemi._models.outcomes.duration import duration as duration
    from jaxsemi._models.outcomes.ordered import ordered as ordered
    from jaxsemi._models.panel.estimator import panel_sieve as panel_sieve
    from jaxsemi._models.panel.fixed_effects import fixed_effects as fixed_effects
    from jaxsemi._models.parametric.estimators import logit as logit, probit as probit
    from jaxsemi._models.score.maximum import max_score as max_score
    from jaxsemi._models.score.smoothed import smoothed_score as smoothed_score
    from jaxsemi._models.score.two_stage import two_stage_score as two_stage_score
    from jaxsemi._models.second_index.control_function import control_function as control_function
    from jaxsemi._models.second_index.double_index import double_index as double_index
    from jaxsemi._models.second_index.endogenous_treatment import (
        endogenous_treatment as endogenous_treatment,
    )
    from jaxsemi._models.second_index.selection import selection as selection
    from jaxsemi._models.single_index.estimators import klein_spady as klein_spady, sls as sls
    from jaxsemi._models.valuation.estimator import valuation as valuation
    from jaxsemi._models.valuation.intervals import valuation_intervals as valuation_intervals
    from jaxsemi._models.valuation.turnbull import turnbull as turnbull
    from jaxsemi._models.valuation.turnbull_intervals import (
        turnbull_intervals as turnbull_intervals,
    )


class Entry(NamedTuple):
    module: str  # below `_models`
    summary: str
    example: str  # on the command line: FORMULA, FILE and any required option
    options: str  # its flags that some other estimator lacks, with spaces between
    meanings: Mapping[str, str] = {}  # in place of a flag's general help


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
_LATENT = f"method vcov max_steps effects predict {_PLACE}"
_LATENT_VCOV = {"vcov": "For a parametric law: classical, or hessian for the sandwich."}
_LAWS = "logit, probit, log_logistic, log_normal or weibull"
_WORKS = '"works ~ experience + age" survey.csv'

ESTIMATORS = {
    "sls": Entry(
        "single_index.estimators",
        "A numeric or binary outcome with an unknown link (Ichimura).",
        '"wage ~ experience + age" survey.csv',
        f"{_INDEX} {_PLACE}",
        _INDEX_VCOV | _EFFICIENT,
    ),
    "klein_spady": Entry(
        "single_index.estimators",
        "A binary outcome with an unknown link.",
        _WORKS,
        f"{_INDEX} {_PLACE}",
        _INDEX_VCOV,
    ),
    "probit": Entry(
        "parametric.estimators", "The usual probit.", _WORKS, _PARAMETRIC, _PARAMETRIC_VCOV
    ),
    "logit": Entry(
        "parametric.estimators", "The usual logit.", _WORKS, _PARAMETRIC, _PARAMETRIC_VCOV
    ),
    "smoothed_score": Entry(
        "score.smoothed",
        "A binary outcome whose noise may be uneven (Horowitz).",
        _WORKS,
        f"normalize bandwidth kernel vcov draws max_steps trials {_PLACE}",
        {"vcov": "hessian (the default) or bootstrap_t."},
    ),
    "max_score": Entry(
        "score.maximum",
        "The index that classifies the most rows correctly (Manski).",
        _WORKS,
        f"normalize method bounds time_limit vcov draws trials {_PLACE}",
        _SCORE_METHOD | _SCORE_VCOV,
    ),
    "two_stage_score": Entry(
        "score.two_stage",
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
    "valuation": Entry(
        "valuation.estimator",
        "Willingness to pay, from yes/no answers to bids.",
        '"yes ~ income" survey.csv --bid offer',
        f"bid log zero top method coefficients bandwidth max_steps trials effects {_PLACE}",
        {
            "method": "auto, spline, curve, turnbull, design_weighting, density_weighting, "
            f"spacings, kernel_weighting, kernel_curve, {_LAWS}.",
            **_EFFICIENT,
        },
    ),
    "valuation_intervals": Entry(
        "valuation.intervals",
        "The same from intervals, such as a payment card's.",
        '"low + high ~ income" cards.csv',
        f"log zero top method max_steps effects {_PLACE}",
        {"method": f"auto, spline, {_LAWS}."},
    ),
    "turnbull": Entry(
        "valuation.turnbull",
        "Bounds on willingness to pay, with no covariates.",
        '"yes ~ bid" survey.csv',
        "zero top trials",
    ),
    "turnbull_intervals": Entry(
        "valuation.turnbull_intervals",
        "The same from intervals.",
        '"low ~ high" cards.csv',
        "zero top",
    ),
    "panel_sieve": Entry(
        "panel.estimator",
        "Repeated choices, with unknown tastes and noise.",
        '"slower ~ bid + changes" trips.csv --group person',
        f"group sizes degree normalize vcov max_steps trials effects {_PLACE}",
        {"vcov": "outer_product (the default) or hessian."},
    ),
    "fixed_effects": Entry(
        "panel.fixed_effects",
        "Repeated choices, whose tastes may follow the regressors.",
        '"works ~ income + children" panel.csv --group person',
        f"group method normalize bandwidth vcov draws max_steps trials effects {_PLACE}",
        {
            "method": "auto, score, or logit for the conditional logit.",
            "vcov": "For the score: hessian or bootstrap_t. For the logit: classical or hessian.",
        },
    ),
    "wang_zhou": Entry(
        "iterative.wang_zhou",
        "A binary outcome, and the distribution of its error.",
        _WORKS,
        _ITERATIVE,
        _ITERATIVE_VCOV,
    ),
    "varying_coefficients": Entry(
        "iterative.varying_coefficients",
        "Coefficients that change with another variable.",
        f"{_WORKS} --by school",
        f"by varying method bandwidth {_ITERATIVE}",
        {"method": "scoring (the default), probit, paper or paper_probit.", **_ITERATIVE_VCOV},
    ),
    "control_function": Entry(
        "second_index.control_function",
        "An endogenous regressor, with an instrument.",
        '"works ~ age + income" survey.csv --first-stage "income ~ spouse_school"',
        f"first_stage trials {_SECOND_INDEX}",
        _IN_DEVIATIONS,
    ),
    "endogenous_treatment": Entry(
        "second_index.endogenous_treatment",
        "A chosen yes/no treatment, with an instrument.",
        '"works ~ age + trained" survey.csv --first-stage "trained ~ distance"',
        f"first_stage method normalize vcov max_steps trials effects {_PLACE}",
        {"method": "auto, spline, or probit for the bivariate probit.", **_LATENT_VCOV},
    ),
    "selection": Entry(
        "second_index.selection",
        "A numeric or binary outcome that only some people show.",
        '"wage ~ school" survey.csv --selected "works ~ age + school + children"',
        f"selected method {_SECOND_INDEX}",
        {"method": "For a binary outcome: auto, linear or probit.", **_IN_DEVIATIONS},
    ),
    "double_index": Entry(
        "second_index.double_index",
        "A second index that moves the noise or the link.",
        f'{_WORKS} --second "income + children"',
        f"second method trials {_SECOND_INDEX}",
        {"method": "auto, or probit for the heteroskedastic probit alone.", **_IN_DEVIATIONS},
    ),
    "ordered": Entry(
        "outcomes.ordered",
        "Ordered answers, with an unknown error law.",
        '"rating ~ income + age" survey.csv',
        f"levels normalize {_LATENT}",
        {
            "method": "auto, spline, probit or logit.",
            "predict": "level (the default), at_most or at_least; then any =LEVELS.",
            **_LATENT_VCOV,
        },
    ),
    "censored": Entry(
        "outcomes.censored",
        "A censored or truncated outcome, likewise.",
        '"hours ~ school + age" survey.csv --lower 0',
        f"lower upper truncated {_LATENT}",
        {
            "method": "auto, spline, normal for the tobit, or logistic.",
            "predict": "observed (the default), latent, within, at_limit, at_lower or at_upper.",
            **_LATENT_VCOV,
        },
    ),
    "duration": Entry(
        "outcomes.duration",
        "Spells, some of them cut short, likewise.",
        '"weeks ~ benefit + age" spells.csv --event ended',
        f"event {_LATENT}",
        {
            "method": "auto, spline, weibull, log_normal or log_logistic.",
            "predict": "median (the default), mean, latent, survival=TIMES, "
            "restricted_mean=TIMES or quantile=SHARES.",
            **_LATENT_VCOV,
        },
    ),
}
