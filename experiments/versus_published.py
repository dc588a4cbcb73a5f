"""Ordered, censored and conditional logit fits on real data, against published values and R's.

The tests hold every parametric law to R's survreg, truncreg and polr on simulated data.
"""

import numpy as np
from common import options, show
from real_designs import load

import jaxsemi as js

INCOMES = " + ".join(f"finc{top}" for top in (25, 35, 50, 75, 100, 101))
PENSION = f"choice + age + educ + female + black + married + {INCOMES} + wealth89 + prftshr"
WORK = "nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"


def comparisons():
    """Each has a name, a fit, its numbers beside theirs, and their log-likelihood."""
    fit = js.ordered(f"pctstck ~ {PENSION}", load("pension"), method="probit")
    ours = [fit.params["choice"], fit.bse["choice"], *fit.cuts]
    yield (
        "Ordered probit, pension",
        fit,
        ours,
        [0.371171, 0.184112, -3.087373, -2.053553],
        -201.9865,
    )

    steps, housing = ["Low", "Medium", "High"], load("MASS/housing")
    housing["Infl"] = housing["Infl"].map(steps.index)
    housing["Cont"] = housing["Cont"] == "High"
    formula = "Sat ~ C(Infl) + C(Type, Treatment('Tower')) + Cont"
    fit = js.ordered(formula, housing, levels=steps, frequencies="Freq", method="logit")
    ours = [fit.params.iloc[0], *fit.cuts]
    yield "Ordered logit, housing", fit, ours, [0.5663937, -0.4961353, 0.6907083], -3479.149 / 2

    formula = "poverty ~ religion + degree + country + age + gender"
    views = ["Too Little", "About Right", "Too Much"]
    fit = js.ordered(formula, load("carData/WVS"), levels=views, method="logit")
    yield "Ordered logit, WVS", fit, [fit.params["age"]], [0.011141], -5201.2962

    mroz = js.datasets.load("mroz")
    fit = js.censored(f"hours ~ {WORK}", mroz, method="normal")
    ours = [fit.params["educ"], fit.bse["educ"], fit.params["scale"]]
    yield "Tobit, mroz", fit, ours, [80.64561, 21.58322, 1122.022], -3819.0946

    formula = "I(hours / 1000) ~ nwifeinc + educ + exper + age + kidslt6"
    fit = js.censored(formula, mroz[mroz["hours"] > 0], truncated=True, method="normal")
    ours = [fit.params["kidslt6"], fit.bse["kidslt6"], fit.params["scale"]]
    yield "truncreg 0.2-5, mroz", fit, ours, [-0.491113, 0.156012, 0.860982], -438.46151

    men, panel = load("wagepan"), {"group": "nr", "method": "logit"}
    early = "union ~ exper + married", men[men["year"] < 1986]
    fit, robust = (js.fixed_effects(*early, vcov=vcov, **panel) for vcov in ("auto", "robust"))
    theirs = [-0.061209, 0.159964, 0.039286, 0.218259, 0.048053, 0.233567]
    yield (
        "Conditional logit, to 1985",
        fit,
        [*fit.params, *fit.bse, *robust.bse],
        theirs,
        -473.50204,
    )

    fit = js.fixed_effects("union ~ lwage + married + exper", men, **panel)
    ours = [fit.params["lwage"], fit.bse["lwage"]]
    yield "Conditional logit, all years", fit, ours, [0.677308, 0.165639], -729.5589


if __name__ == "__main__":
    options(__doc__)
    rows = (
        {
            "model": name,
            "largest relative gap": np.max(abs(np.divide(ours, theirs) - 1)),
            "log-likelihood's gap": abs(likelihood + fit.objective * fit._inference.sampling.nobs),
        }
        for name, fit, ours, theirs, likelihood in comparisons()
    )
    show("Parametric fits", rows)
