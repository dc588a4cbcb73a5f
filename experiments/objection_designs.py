"""Designs with fixed effects, selection and a chosen treatment. None served to tune a default."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr

_GRID = np.linspace(-9, 9, 9001)


class Bimodal:
    """Half near -1.2 and half near 1.2."""

    def cdf(self, t):
        return (ndtr((t + 1.2) / 0.55) + ndtr((t - 1.2) / 0.55)) / 2

    def ppf(self, shares):
        return np.interp(shares, self.cdf(_GRID), _GRID)


LAWS = {
    "normal": stats.norm(),
    "skewed": stats.lognorm(0.7, loc=-1.4, scale=1.1),
    "bimodal": Bimodal(),
    "heavy": stats.t(2.5, scale=0.6),
}
PANEL_LAWS = {
    "logistic": stats.logistic(scale=0.7),
    "skewed": stats.gumbel_l(scale=1.0),
    "own scale": stats.logistic(scale=0.7),
}
PANEL_SLOPES = pd.Series({"x1": 1.0, "x2": -0.8, "x3": 0.6, "t": 0.3})


def panel(people, periods, error, rng, correlated=True):
    """The data, and the true average effects of x1 to x3. The effect is not linear in the means."""
    shape, trait = (people, periods), rng.normal(size=(people, 1))
    x1, x2 = rng.normal(size=shape) * 1.2 + 0.6 * trait, rng.laplace(size=shape) * 0.7 + 0.4 * trait
    x3, t = 1.0 * (rng.normal(size=shape) > 0.5 * trait), np.linspace(0, 1, periods) + 0 * trait
    effect = rng.chisquare(3, (people, 1)) / 3 - 1
    if correlated:
        effect = effect + 0.9 * x2.mean(axis=1, keepdims=True) - 0.6 * trait + 0.2 * trait**2
    scale, law = np.exp(0.6 * trait * (error == "own scale")), PANEL_LAWS[error]
    index = np.tensordot(PANEL_SLOPES.to_numpy(), [x1, x2, x3, t], 1) + effect
    y = index > scale * law.rvs(size=shape, random_state=rng)
    slope, step = np.mean(law.pdf(index / scale) / scale), PANEL_SLOPES["x3"]
    change = law.cdf((index + step * (1 - x3)) / scale) - law.cdf((index - step * x3) / scale)
    columns = {"id": np.indices(shape)[0], "x1": x1, "x2": x2, "x3": x3, "t": t, "y": y}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data, np.array([*slope * PANEL_SLOPES[:2], change.mean()])


def ranks(copula, count, rng):
    """Two uniform variables. Kendall's tau is 0.4, but -0.3 for "negative" and 0 for "none"."""
    u, v = rng.random((2, count))
    if copula == "Clayton":
        theta = 4 / 3
        return u, (u**-theta * (v ** (-theta / (1 + theta)) - 1) + 1) ** (-1 / theta)
    if copula == "Frank":
        theta = 4.161
        return u, -np.log1p(v * np.expm1(-theta) / (v + (1 - v) * np.exp(-theta * u))) / theta
    rho = np.sin(np.pi / 2 * {"Gaussian": 0.4, "negative": -0.3, "none": 0.0}[copula])
    return u, ndtr(rho * stats.norm.ppf(u) + np.sqrt(1 - rho**2) * stats.norm.ppf(v))


class TwoEquations(NamedTuple):
    """d = 1{z's index > v} and y = 1{x1 - 0.7 x2 + 0.5 x3 - 0.5 + effect * d > u}."""

    law: str
    copula: str
    binary_instrument: bool = False

    def draw(self, count, rng, effect=0.8):
        law, (x1, z), x3 = LAWS[self.law], rng.normal(size=(2, count)), rng.random(count) < 0.4
        x1, x2 = 0.8 * x1, rng.uniform(-1.5, 1.5, count)
        z = 1.1 * ((z > 0) - 0.5) if self.binary_instrument else z
        u, v = (law.ppf(own) for own in ranks(self.copula, count, rng))
        index, d = x1 - 0.7 * x2 + 0.5 * x3 - 0.5, 0.2 + 1.2 * z + 0.6 * x1 + 0.3 * x2 > v
        columns = {"x1": x1, "x2": x2, "x3": 1.0 * x3, "z": z, "d": 1.0 * d}
        return pd.DataFrame({**columns, "y": 1.0 * (index + effect * d > u), "gap": index - u})


@cache
def population(design):
    return design.draw(4_000_000, np.random.default_rng(0), 0.0)


def treatment_effects(design):
    """On everyone, and on the treated."""
    everyone = population(design)
    moved = (everyone["gap"] + 0.8 > 0) & (everyone["gap"] <= 0)
    return np.array([moved.mean(), moved[everyone["d"] == 1].mean()])


def effects_on_selected(design):
    seen = population(design).query("d == 1")
    gap, x3 = seen["gap"], seen["x3"]
    slope = np.mean(abs(gap) < 0.05) / 0.1
    return np.array(
        [slope, -0.7 * slope, np.mean(gap + 0.5 * (1 - x3) > 0) - np.mean(gap > 0.5 * x3)]
    )


def instrumented(count, instruments, binary, rng, invalid=0.0):
    """An endogenous w and skewed errors. The last instrument has the direct effect `invalid`."""
    (x1, v), z = rng.normal(size=(2, count)), rng.normal(size=(count, instruments))
    z[:, 0], x2 = 2.0 * (z[:, 0] > 0), rng.uniform(-1.5, 1.5, count)
    w = z @ np.full(instruments, instruments**-0.5) + 0.4 * x2 + v
    latent = x1 - 0.6 * x2 + 0.5 * w + invalid * z[:, -1] - 0.8 * v + rng.gumbel(size=count) * 0.7
    y = 1.0 * (latent > 0.8) if binary else np.logaddexp(0, latent)
    return pd.DataFrame(z).add_prefix("z").assign(x1=x1, x2=x2, w=w, y=y)
