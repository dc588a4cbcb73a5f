"""Why the score estimators can lie several standard errors from the probit on real data.

Outcomes are also redrawn from the fitted probit, so that the error's spread is known to be even.
"""

import re
from contextlib import suppress

import numpy as np
from common import generator, options, show
from real_data import CHOICES
from real_designs import load

import jaxsemi as js

FORMULAS = {name: formula for name, (formula, _) in CHOICES.items()}
FORMULAS["carData/Wells, in logs"] = "switch ~ np.log(arsenic) + distance + association"
LARGE_GAPS = "Titanic|Wells|401k|loanapp|crime1"
SCORES = ("smoothed_score", "max_score")
SIZE_SAMPLES = 1000


def redrawn(name, samples):
    """The formula and the real table first, then tables with a probit's outcomes."""
    data = load(name.split(",")[0])
    probit = js.probit(FORMULAS[name], data)
    chance = probit.predict()
    formula, data = "redrawn ~" + FORMULAS[name].split("~")[1], data.loc[chance.index]
    yield formula, data.assign(redrawn=probit._sample.y)
    for sample in range(samples):
        draws = generator("gaps", name, sample).random(len(chance))
        yield formula, data.assign(redrawn=draws < chance)


def gap(estimator, formula, data):
    """The largest gap in the usual errors, which bounded coefficients do not report; the share
    that are bounded; and the share of the probit's ratios inside the reported intervals."""
    fit, probit = getattr(js, estimator)(formula, data), js.probit(formula, data)
    free, lead = fit.bse.notna().to_numpy(), fit.bse.isna().idxmax()
    ratios = probit.delta_method(lambda b: {n: b[n] / abs(b[lead]) for n in fit.params.index})
    usual = np.maximum(fit._inference.uncertainty.std_error, ratios["std_error"])
    inside = ratios["estimate"].between(*fit.conf_int().to_numpy().T)
    gaps = (fit.params - ratios["estimate"]).abs()[free] / usual[free]
    return gaps.max(), np.isinf(fit.bse[free]).mean(), inside[free].mean()


def gap_row(name, estimator, samples):
    found = []
    for model in redrawn(name, samples):
        with suppress(js.DataError):
            found.append(gap(estimator, *model))
    (real, bounded, inside), again = found[0], np.array(found[1:])
    return {
        "data": name,
        "estimator": estimator,
        "gap": real,
        "bounded %": 100 * bounded,
        "probit inside %": 100 * inside,
        "redrawn: gap over 3 %": 100 * np.mean(again[:, 0] > 3),
        "redrawn: gap as large %": 100 * np.mean(again[:, 0] >= real),
        "redrawn: probit inside %": 100 * again[:, 2].mean(),
    }


def test_row(name, samples):
    found = []
    for model in redrawn(name, samples):
        with suppress(js.DataError):  # a rare dummy may separate a redrawn outcome
            found.append(js.probit(*model).heteroskedasticity_test().pvalue)
    rejected = 100 * np.mean(np.array(found[1:]) < 0.05)
    return {"data": name, "p": f"{found[0]:.4f}", "redrawn: rejects %": rejected}


if __name__ == "__main__":
    args = options(__doc__, 100, ("test", *SCORES), data="a pattern that picks data sets by name")
    pattern = args.data or ("Pima" if args.quick else None)
    if "test" in args.only:
        samples = args.chosen_samples or SIZE_SAMPLES
        rows = (test_row(name, samples) for name in FORMULAS if re.search(pattern or "", name))
        show(f"The probit's heteroskedasticity test, with {samples} redrawn samples", rows)
    names = [name for name in FORMULAS if re.search(pattern or LARGE_GAPS, name)]
    scores = [estimator for estimator in SCORES if estimator in args.only][: 1 if args.quick else 2]
    rows = (gap_row(name, estimator, args.samples) for estimator in scores for name in names)
    show(f"Gaps from the probit, with {args.samples} redrawn samples", rows)
