"""Every estimator, with its defaults, on real data sets: an answer, or a reason for none."""

import re
import warnings

import numpy as np
from common import options, show
from real_designs import load

import jaxsemi as js

BINARY = (
    "probit",
    "logit",
    "sls",
    "klein_spady",
    "smoothed_score",
    "max_score",
    "wang_zhou",
    "varying_coefficients",
)
# data set: (formula, the z of the varying model)
CHOICES = {
    "AER/SwissLabor": ("participation ~ income + education + youngkids + oldkids + foreign", "age"),
    "AER/HMDA": ("deny ~ pirat + lvrat + chist + phist + insurance + afam", "unemp"),
    "MASS/Pima.te": ("type ~ glu + bmi + ped + npreg", "age"),
    "ISLR/Default": ("default ~ balance + student", "income"),
    "carData/TitanicSurvival": ("survived ~ age + sex + passengerClass", "age"),
    "carData/Wells": ("switch ~ arsenic + distance + association", "education"),
    "401ksubs": ("e401k ~ inc + nettfa + male + marr", "age"),
    "loanapp": ("approve ~ obrat + loanprc + white + pubrec", "appinc"),
    "crime1": ("I(narr86 > 0) ~ inc86 + pcnv + ptime86 + black + hispan", "qemp86"),
    "affairs": ("affair ~ yrsmarr + ratemarr + relig + male", "age"),
}
OTHERS = [
    ("hprice2", "sls", "lprice ~ rooms + lnox + crime + stratio + dist", {}),
    ("ceosal1", "sls", "salary ~ sales + roe + finance", {}),
    ("wagepan", "panel_sieve", "union ~ lwage + educ + married + black", {"group": "nr"}),
    ("lme4/VerbAgg", "panel_sieve", "r2 ~ Anger + Gender + btype + situ", {"group": "id"}),
    ("HSAUR/respiratory", "panel_sieve", "status ~ age + treatment + sex", {"group": "subject"}),
    ("MASS/bacteria", "panel_sieve", "y ~ week + trt", {"group": "ID"}),
    (
        "card",
        "two_stage_score",
        "I(educ > 12) ~ IQ + nearc4",
        {"outcomes": "lwage ~ age + black + south"},
    ),
    ("jtrain3", "two_stage_score", "train ~ re75 + black", {"outcomes": "re78 ~ educ + age"}),
    ("apple", "valuation", "I(ecolbs > 0) ~ regprc + faminc + educ", {"bid": "ecoprc"}),
    ("apple", "turnbull", "I(ecolbs > 0) ~ ecoprc", {}),
    (
        "carData/Wells",
        "valuation",
        "switch ~ arsenic + education",
        {"bid": "distance", "log": True},
    ),
    ("carData/Wells", "turnbull", "switch ~ distance", {}),
]


def distance_from_probit(fit, formula, data):
    """The largest gap from the probit's ratios, in the larger of the two standard errors."""
    lead, names = fit.bse.isna().idxmax(), fit.bse.dropna().index
    probit = js.probit(formula, data).delta_method(
        lambda b: {n: b[n] / abs(b[lead]) for n in names}
    )
    return (
        (fit.params[names] - probit["estimate"]).abs()
        / np.maximum(fit.bse[names], probit["std_error"])
    ).max()


def attempt(name, estimator, formula, settings):
    row, data = {"data": name, "estimator": estimator, "gap from probit": None}, load(name)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            fit = getattr(js, estimator)(formula, data, **settings)
            fit.summary(), fit.predict()
    except js.DataError as error:
        return {**row, "outcome": f"refused: {error}"}
    if name in CHOICES and estimator in BINARY[2:] and fit.bse.notna().any():
        row["gap from probit"] = distance_from_probit(fit, formula, data)
    return {
        **row,
        "outcome": " ".join(("fitted." if fit.converged else "NOT CONVERGED.", *fit.notes)),
    }


def cases():
    for name, (formula, z) in CHOICES.items():
        for estimator in BINARY:
            yield name, estimator, formula, {"by": z} if estimator == "varying_coefficients" else {}
    yield from OTHERS


if __name__ == "__main__":
    args = options(__doc__, data="a pattern that picks data sets by name")
    chosen = [case for case in cases() if re.search(args.data or "", case[0])]
    show("Defaults on real data", (attempt(*case) for case in chosen[: 2 if args.quick else None]))
    kakadu = load("Ecdat/Kakadu")
    print(js.turnbull_intervals(kakadu["lower"], kakadu["upper"].replace(999, np.inf)).summary())
