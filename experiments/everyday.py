"""What a user with a thousand rows waits for in a warm call. See benchmark.py."""

import warnings
from functools import partial

import numpy as np
from common import seconds
from real_designs import load

import jaxsemi as js

CHOICES = {
    "carData/TitanicSurvival": "survived ~ age + sex + passengerClass",
    "AER/SwissLabor": "participation ~ income + education + youngkids + oldkids + foreign",
}
ESTIMATORS = ("sls", "klein_spady", "smoothed_score", "wang_zhou", "max_score")


def beside_probit(call, formula, data, repeats):
    """Timed in turns with statsmodels' formula probit, each with its summary."""
    import statsmodels.formula.api as smf

    calls = call, lambda: str(smf.probit(formula, data).fit(disp=0).summary())
    turns = [[*map(seconds, calls)] for _ in range(1 + repeats)][1:]
    ours, probit = np.median(turns, axis=0)
    return {"rows": f"{len(data):,}", "seconds": ours, "probit": probit, "ratio": ours / probit}


def summary(estimator, *arguments, **options):
    return str(getattr(js, estimator)(*arguments, **options).summary())


def tutorial(wells):
    """All of docs/varying.md's, but for writing the figure to a file."""
    import matplotlib.pyplot as plt

    summary("wang_zhou", "switch ~ distance + doublings + education", wells)
    fit = js.varying_coefficients(
        "switch ~ distance + doublings", wells, by="education", varying=["Intercept", "doublings"]
    )
    str(fit.curve([0, 5, 10])), str(fit.constancy_test("doublings", draws=199))
    plt.close(fit.plot()[0].figure)


def with_binary_outcome(name, formula):
    data, outcome = load(name), formula.split()[0]
    data = data[[outcome, *formula.split()[2::2]]].dropna()
    return data.assign(**{outcome: (data[outcome] == "yes").astype(int)})


def warm_calls(repeats):
    warnings.simplefilter("ignore", js.JaxsemiWarning)
    rows = []

    def add(label, name, *timed):
        rows.append({"call": label, "data": name.split("/")[-1], **beside_probit(*timed, repeats)})

    for name, formula in CHOICES.items():
        data = with_binary_outcome(name, formula)
        for estimator in ESTIMATORS:
            add(f"`{estimator}`", name, partial(summary, estimator, formula, data), formula, data)
    apple = load("apple").assign(buys=lambda d: (d["ecolbs"] > 0).astype(int))
    formula = "buys ~ regprc + faminc + educ + male + inseason"
    call = partial(summary, "valuation", formula, apple, bid="ecoprc")
    add("`valuation`", "apple", call, f"{formula} + ecoprc", apple)
    wells = with_binary_outcome("carData/Wells", "switch ~ distance + arsenic + education")
    wells["doublings"] = np.log2(wells["arsenic"])
    formula = "switch ~ distance + doublings + education"
    add("the varying tutorial", "Wells", partial(tutorial, wells), formula, wells)
    return rows
