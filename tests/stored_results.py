"""Small results of every estimator, on made-up data, and the numbers that they report.

Run as a script with a released jaxsemi on the path, it stores them for test_stored.py:

    PYTHONPATH=<that release> python tests/stored_results.py tests/stored/format1 [NAME ...]

Use the lowest declared versions of the dependencies, whose pickles later versions can read.
"""

import json
import lzma
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import samples
from samples import FORMULA

import jaxsemi as js

ROWS = 200


def curved(params, x):
    return x[:, 0] + params[0] * x[:, 1] + params[1] * x[:, 2] ** 3


def halve(x):
    return x / 2


def plain():
    data = samples.single_index(ROWS)
    return data.assign(w=1 + data.index % 3, c=data.index // 4, k=(data.index % 4).astype("int8"))


def survey(**options):
    return samples.survey(2 * ROWS, **options)


def cells():
    return survey(levels=[5, 9, 12, 18]).assign(rich=lambda d: (d["x1"] > 0) * 1)


def intervals():
    low = np.random.default_rng(0).integers(0, 4, ROWS)
    return pd.DataFrame({"low": low, "high": low + 1 + np.arange(ROWS) % 2, "bid": 1.0 + low})


def fit(name, formula, **options):
    return lambda data: getattr(js, name)(formula, data, **options)


TWO_STAGE = {"outcomes": "y ~ x + C(dummy)", "draws": 32}
# name: (its data, how it is fitted)
CASES = {
    "sls": (plain, fit("sls", "level ~ x1 + x2 + x3")),
    "sls-index": (plain, fit("sls", "level ~ x1 + x2 + x3", index=curved, start=[-1, 0.1])),
    "klein_spady": (plain, fit("klein_spady", FORMULA, weights="w", cluster="c")),
    "probit": (plain, fit("probit", "y ~ halve(x1) + bs(x2, df=4) + scale(x3) + g + C(k):d")),
    "logit": (plain, lambda data: js.logit(FORMULA, data).bootstrap(32)),
    "smoothed_score": (plain, fit("smoothed_score", FORMULA)),
    "max_score": (plain, fit("max_score", FORMULA, draws=32)),
    "two_stage_score": (
        lambda: samples.two_stage(ROWS),
        fit("two_stage_score", "d ~ z", **TWO_STAGE),
    ),
    "valuation": (survey, fit("valuation", "yes ~ x1 + x2")),
    "valuation-logit": (survey, fit("valuation", "yes ~ x1", method="log_logistic")),
    "valuation-kernel": (survey, fit("valuation", "yes ~ x1", method="kernel_curve")),
    "valuation-cells": (cells, fit("valuation", "yes ~ rich")),
    "turnbull": (cells, fit("turnbull", "yes ~ bid")),
    "turnbull_intervals": (intervals, lambda data: js.turnbull_intervals("low", "high", data)),
    "panel_sieve": (
        lambda: samples.panel(80, 4),
        fit("panel_sieve", FORMULA, sizes=3, n_starts=1),
    ),
    "wang_zhou": (plain, fit("wang_zhou", FORMULA, draws=32)),
    "varying_coefficients": (
        lambda: samples.varying(ROWS),
        fit("varying_coefficients", FORMULA, bandwidth=0.3, draws=32),
    ),
}
# Formulas that a later release reads in another way. The stored result keeps its own reading.
CASES["probit-operators"] = (plain, fit("probit", "y ~ x1 + I((x2 > 0) + (x3 > 0))"))
CASES["valuation-clusters"] = (
    lambda: survey().assign(c=lambda d: d.index // 8),
    fit("valuation", "yes ~ x1 + x2", cluster="c"),
)
# What 0.1.0 could not fit.
SECOND = partial(samples.second_index, 2 * ROWS)
LATER_CASES = {
    "control_function": (SECOND, fit("control_function", FORMULA, first_stage="x3 ~ z1")),
    "double_index": (SECOND, fit("double_index", "uneven ~ x1 + x2 + x3", second="z1 + z2")),
    "selection": (SECOND, fit("selection", "level ~ x1 + x2", selected="seen ~ z2 + x1 + x2")),
    "valuation-double": (
        partial(samples.double_bounded, ROWS, zeros=True),
        fit("valuation", "yes + again ~ x1", bid=["bid", "second"], zero="none"),
    ),
}
# What format 6 added: a survey's left-out rows, a bootstrap's draws, and isotonic contrasts.
DOMAIN = {"weights": "w", "cluster": "psu", "strata": "stratum", "lonely_psu": "adjust"}
ALL_CASES = CASES | LATER_CASES
ALL_CASES["logit-domain"] = (
    lambda: samples.domain_survey().assign(y=lambda d: d["y"].where(d["inside"])),
    lambda data: js.logit(FORMULA, data, **DOMAIN).bootstrap(32),
)
ALL_CASES["valuation-spacings"] = (survey, fit("valuation", "yes ~ 1", method="spacings"))
ALL_CASES["double_index-least-squares"] = (
    SECOND,
    lambda data: js.double_index("level ~ x1 + x2", data, second="z1 + x2").baseline,
)
ALL_CASES["wang_zhou-dummy"] = (plain, fit("wang_zhou", FORMULA + " + d", draws=32))

LATENT = partial(samples.latent, ROWS)
ALL_CASES["ordered"] = (LATENT, fit("ordered", "rating ~ x1 + x2 + x3"))
ALL_CASES["censored"] = (LATENT, fit("censored", "level ~ x1 + x2 + x3"))
ALL_CASES["duration"] = (LATENT, fit("duration", "spell ~ x1 + x2 + x3", event="ended"))

FIXED = partial(samples.fixed_effects, 160, 4)
ALL_CASES["fixed_effects"] = (FIXED, fit("fixed_effects", FORMULA))
ALL_CASES["fixed_effects-logit"] = (FIXED, fit("fixed_effects", FORMULA, method="logit"))
ALL_CASES["endogenous_treatment"] = (
    partial(samples.chosen_treatment, ROWS),
    fit("endogenous_treatment", FORMULA, first_stage="x3 ~ z1"),
)
for kind, method in (("binary", "auto"), ("probit", "probit")):
    options = {"selected": "seen ~ z2 + x1 + x2", "method": method}
    ALL_CASES[f"selection-{kind}"] = (SECOND, fit("selection", FORMULA, **options))


def poisson_loss(index, y):
    return jnp.exp(index) - y * index


ALL_CASES["poisson"] = (
    plain,
    lambda data: js.estimator(poisson_loss, mean=jnp.exp)("k ~ x1 + g", data, cluster="c"),
)


def reports(result, data):
    """What to ask of a result, by name. Some results refuse some of these."""
    method = {"method": "subsampling"} if "aximum score" in result.model else {}
    method = {} if "Smoothed" in result.model else method
    return {
        "tidy": lambda: result.tidy(),
        "predict": lambda: result.predict(data[:5]),
        "interval": lambda: result.predict(data[:5], interval=True),
        "effects": lambda: result.marginal_effects(),
        "margins": lambda: result.margins(by="d"),
        "mean": lambda: result.mean(),
        "mean at": lambda: result.mean(data[:2]),
        "median": lambda: result.median(),
        "moments": lambda: result.moments(),
        "curve": lambda: result.curve([0.3, 0.6]),
        "expectations": lambda: result.expectations(data[:5]),
        "baseline": lambda: result.baseline.tidy(),
        "specification": lambda: result.specification_test().pvalue,
        "bootstrap": lambda: result.bootstrap(16, **method).bse,
    }


def store(folder, names):
    warnings.simplefilter("ignore", js.JaxsemiWarning)
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / "numbers.json"
    numbers = json.loads(file.read_text()) if file.exists() else {}
    for name in names or CASES:
        make_data, make_fit = ALL_CASES[name]
        result, numbers[name] = make_fit(make_data()), {}
        (folder / f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(result, 4)))
        for label, report in reports(result, make_data()).items():
            try:
                numbers[name][label] = np.asarray(report(), float).tolist()
            except (js.DataError, AttributeError, TypeError):
                continue
        numbers[name]["summary"] = str(result.summary())
    file.write_text(json.dumps(numbers) + "\n")


if __name__ == "__main__":
    # By this name, so that the pickles refer to stored_results.curved and not to __main__.
    import stored_results

    stored_results.store(Path(sys.argv[1]), sys.argv[2:])
