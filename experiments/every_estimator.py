"""A default call of every estimator, on one simulated table of any length and width."""

import numpy as np
import pandas as pd
from common import generator

import jaxsemi as js

ANSWERS = 4  # of each person in a panel


def table(rows, regressors, seed=0):
    """Regressors x0, x1, ..., instruments z0 and z1, and an outcome of each kind."""
    rng = generator("every estimator", rows, regressors, seed)
    x, z = rng.normal(size=(rows, regressors)), rng.normal(size=(rows, 2))
    index = x @ np.resize([1, -0.8, 0.5, 0.25, -0.5], regressors) * np.sqrt(4 / regressors)
    shared, person = rng.normal(size=rows), np.arange(rows) // ANSWERS
    latent = index + 0.5 * shared + rng.logistic(size=rows)
    bid, dose = rng.uniform(2, 22, rows), z[:, 0] + shared
    yes, treated, worth = 12 + latent > bid, dose > 0, 12 + latent
    follow_up = np.where(yes, bid + 2, bid - 1.5)
    outcomes = {
        "y": latent > 0,
        "level": latent,
        "rating": np.digitize(latent, [-1.5, 0, 1.5]),
        "spent": np.maximum(latent + 1, 0),
        "spell": np.exp(np.minimum(latent, 2.5) / 2),
        "ended": latent < 2.5,
        "repeated": index + rng.normal(size=rows)[person] + rng.logistic(size=rows) > 0,
        "after_dose": latent + 0.5 * dose > 0,
        "after_treatment": latent + treated > 0.5,
        "gain": (2 * (latent > 0) - 1) * z[:, 0] + rng.normal(size=rows),
        "yes": yes,
        "again": worth > follow_up,
        "low": np.maximum(3 * np.floor(worth / 3), 0),
        "high": np.maximum(3 * np.floor(worth / 3), 0) + 3,
    }
    design = {"bid": bid, "follow_up": follow_up, "card": 4 * np.ceil(bid / 4), "person": person}
    causes = {"z0": z[:, 0], "z1": z[:, 1], "dose": dose, "treated": treated}
    return pd.DataFrame(x).add_prefix("x").assign(**outcomes, **design, **causes).astype(float)


# The estimator is the label's first word. X stands for the regressors.
CALLS = {
    **dict.fromkeys(("probit", "logit", "klein_spady"), ("y ~ X", {})),
    "sls": ("level ~ X", {}),
    **dict.fromkeys(("smoothed_score", "max_score", "wang_zhou"), ("y ~ X", {})),
    "two_stage_score": ("y ~ X", {"outcomes": "gain ~ z0"}),
    "varying_coefficients": ("y ~ X", {"by": "z0", "varying": ["Intercept", "x1"]}),
    "valuation": ("yes ~ X", {}),
    "valuation, double-bounded": ("yes + again ~ X", {"bid": ["bid", "follow_up"]}),
    "valuation_intervals": ("low + high ~ X", {}),
    "turnbull": ("yes ~ card", {}),
    "panel_sieve": ("repeated ~ X", {"group": "person"}),
    "fixed_effects": ("repeated ~ X", {"group": "person"}),
    "control_function": ("after_dose ~ X + dose", {"first_stage": "dose ~ z0"}),
    "selection": ("level ~ X", {"selected": "treated ~ z0 + X"}),
    "double_index": ("after_dose ~ X", {"second": "z0 + z1"}),
    "endogenous_treatment": ("after_treatment ~ X + treated", {"first_stage": "treated ~ z0"}),
    "ordered": ("rating ~ X", {}),
    "censored": ("spent ~ X", {}),
    "duration": ("spell ~ X", {"event": "ended"}),
}


def fit(label, data, **more):
    terms = " + ".join(data.filter(regex=r"^x\d+$"))

    def spelled(value):
        return value.replace("X", terms) if isinstance(value, str) else value

    formula, options = CALLS[label]
    options = {name: spelled(value) for name, value in options.items()}
    return getattr(js, label.split(",")[0])(spelled(formula), data, **options, **more)
