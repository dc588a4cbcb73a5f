"""Heteroskedastic designs with a known truth, for the maximum score estimators."""

import numpy as np
import pandas as pd

# name: the error's scale given the regressors and the index
SCALES = {
    "Horowitz": lambda x, t: 0.25 * (1 + t**2) ** 2,
    "fanning in x2": lambda x, t: np.exp(x[:, 1]),
    "skewed error, dummy": lambda x, t: 0.5 + x[:, -1],
    "weak signal, dummy": lambda x, t: 4 + x[:, -1],
}


def truth(regressors):
    return np.resize([1.0, -1.0, 0.5], regressors), 0.5


def draw(name, rng, n, regressors=2):
    """The data, the formula, and the true free coefficients."""
    x, (beta, intercept) = rng.normal(size=(n, regressors)), truth(regressors)
    noise = rng.logistic(size=n) * np.sqrt(3) / np.pi
    if name.endswith("dummy"):
        x[:, -1] = x[:, -1] > 0
    if name.startswith("skewed"):
        noise = rng.exponential(size=n) - np.log(2)
    index = intercept + x @ beta
    names = [f"x{j + 1}" for j in range(regressors)]
    data = pd.DataFrame(x, columns=names).assign(y=index > SCALES[name](x, index) * noise)
    return (
        data,
        "y ~ " + " + ".join(names),
        pd.Series([intercept, *beta[1:]], ["Intercept", *names[1:]]),
    )


def draw_two_stage(rng, n, curved=True):
    """A choice that depends strongly on G(x), with coefficients 0 (intercept), 1 and 1."""
    z, x1, x2 = rng.logistic(size=n), rng.uniform(-1, 1, n), rng.beta(2, 2, n)
    gain = 2 * x1 + (np.sin(2 * np.pi * x2) if curved else 2 - 4 * x2)
    choice = z + gain > np.sqrt(0.3 + 0.3 * z**2 + x1**2) * rng.normal(size=n)
    outcome = 0.5 * x2 + choice * gain + rng.normal(size=n)
    return pd.DataFrame({"d": choice, "z": z, "x1": x1, "x2": x2, "y": outcome})
