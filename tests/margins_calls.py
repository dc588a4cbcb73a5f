"""Calls that R's marginaleffects answers too, each beside its own.

experiments/versus_marginaleffects.py runs both, and writes R's numbers to REFERENCE. Those
stored are from marginaleffects 0.32.0 and sandwich 3.1.3 on R 4.5.3.
"""

from functools import cache
from pathlib import Path

import numpy as np

import jaxsemi as js

REFERENCE = Path(__file__).parent / "files" / "marginaleffects.csv"
PLAIN = "inlf ~ educ + exper + age + kidslt6 + city"
RICH = "inlf ~ educ * city + exper + I(exper ** 2) + np.log(faminc) + age + husband"
MODELS = {
    "probit": ("probit", PLAIN, {}),
    "logit": ("logit", PLAIN, {}),
    "rich probit": ("probit", RICH, {}),
    "rich logit": ("logit", RICH, {}),
    "weighted probit": ("probit", RICH, {"weights": "w"}),
    "clustered logit": ("logit", RICH, {"cluster": "town"}),
    "weighted, clustered probit": ("probit", PLAIN, {"weights": "w", "cluster": "town"}),
}
AGES, EDUC = {"age": [30, 50]}, {"variables": "educ"}
# The model, our call, and R's. There `m` is the model.
CALLS = {
    "mean": ("probit", lambda f: f.margins(), "avg_predictions(m)"),
    "by a column not in the model": (
        "logit", lambda f: f.margins(by="husband"), "avg_predictions(m, by = 'husband')",
    ),
    "grid": (
        "rich probit",
        lambda f: f.margins({**AGES, "city": [0, 1]}),
        "avg_predictions(m, variables = list(age = c(30, 50), city = 0:1), by = c('age', 'city'))",
    ),
    "levels by group": (
        "rich logit",
        lambda f: f.margins({"husband": ["college", "high", "low"]}, by="city"),
        "avg_predictions(m, variables = 'husband', by = c('husband', 'city'))",
    ),
    "at the means": (
        "probit",
        lambda f: f.margins(AGES, others="mean"),
        "predictions(m, newdata = datagrid(model = m, age = c(30, 50), FUN = mean))",
    ),
    "pairwise": (
        "rich logit",
        lambda f: f.margins(by="husband", hypothesis="pairwise"),
        "avg_predictions(m, by = 'husband', hypothesis = ~pairwise)",
    ),
    "matrix": (
        "logit",
        lambda f: f.margins(by="husband", hypothesis=[[1, -0.5, -0.5]]),
        "avg_predictions(m, by = 'husband', hypothesis = c(1, -0.5, -0.5))",
    ),
    "contrast": (
        "rich probit",
        lambda f: f.contrasts({"exper": (5, 15)}),
        "avg_comparisons(m, variables = list(exper = c(5, 15)))",
    ),
    "contrast of a log, by group": (
        "rich logit",
        lambda f: f.contrasts({"faminc": (15000, 30000)}, by="city"),
        "avg_comparisons(m, variables = list(faminc = c(15000, 30000)), by = 'city')",
    ),
    "category": (
        "rich probit",
        lambda f: f.contrasts("husband"),
        "avg_comparisons(m, variables = 'husband')",
    ),
    "effects": (
        "rich probit",
        lambda f: f.marginal_effects(variables=["age", "city", "educ", "exper"]),
        "avg_slopes(m, variables = c('age', 'city', 'educ', 'exper'))",
    ),
    "effects by two columns": (
        "rich logit",
        lambda f: f.marginal_effects(**EDUC, by=["city", "husband"]),
        "avg_slopes(m, variables = 'educ', by = c('city', 'husband'))",
    ),
    "interaction effect": (
        "rich logit",
        lambda f: f.marginal_effects({"city": [0, 1]}, **EDUC, hypothesis="reference"),
        "avg_slopes(m, variables = 'educ', by = 'city', hypothesis = ~reference, "
        "newdata = rbind(transform(d, city = 0), transform(d, city = 1)))",
    ),
    **{
        method: (
            "rich probit",
            lambda f, method=method: f.marginal_effects(variables=["age", "faminc"], method=method),
            f"avg_slopes(m, variables = c('age', 'faminc'), slope = '{method}')",
        )
        for method in ("eyex", "dyex")
    },
    "eydx": (
        "logit",
        lambda f: f.marginal_effects(**EDUC, method="eydx", by="city"),
        "avg_slopes(m, variables = 'educ', slope = 'eydx', by = 'city')",
    ),
    "weighted margins": (
        "weighted probit",
        lambda f: f.margins(AGES),
        "avg_predictions(m, variables = list(age = c(30, 50)), wts = 'w')",
    ),
    "weighted effects": (
        "weighted probit",
        lambda f: f.marginal_effects(**EDUC, by="city"),
        "avg_slopes(m, variables = 'educ', by = 'city', wts = 'w')",
    ),
    "clustered margins": (
        "clustered logit",
        lambda f: f.margins(by="husband", hypothesis="sequential"),
        "avg_predictions(m, by = 'husband', hypothesis = ~sequential)",
    ),
    "clustered effects": (
        "clustered logit",
        lambda f: f.marginal_effects(variables="exper", by="city", regressors="fixed"),
        "avg_slopes(m, variables = 'exper', by = 'city')",
    ),
    "weighted, clustered contrast": (
        "weighted, clustered probit",
        lambda f: f.contrasts({"age": (30, 50)}, by="city"),
        "avg_comparisons(m, variables = list(age = c(30, 50)), by = 'city', wts = 'w')",
    ),
}  # fmt: skip


@cache
def data():
    mroz = js.datasets.load("mroz")
    husband = np.array(["low", "high", "college"])[np.searchsorted([11, 12], mroz["huseduc"])]
    return mroz.assign(husband=husband, w=0.5 + mroz.index % 5 / 2, town=mroz.index % 60)


@cache
def fitted(model):
    estimator, formula, options = MODELS[model]
    return getattr(js, estimator)(formula, data(), **options)
