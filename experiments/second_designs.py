"""Designs with a second index, on simulated regressors and on real ones drawn with replacement.

Each has regressors x1, x2 and x3 of the main equation, and z1 and z2 outside it. Only TUNING may
be used to choose a default.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import generator
from pandas.api.types import is_numeric_dtype
from real_designs import load
from scipy import stats
from scipy.special import ndtr

COLUMNS = ["x1", "x2", "x3", "z1", "z2"]
TUNING = {
    "uniform": None,
    "mroz": ["exper", "educ", "city", "huswage", "age"],
    "MASS/Pima.te": ["glu", "bmi", "npreg", "ped", "bp"],
}
SET_ASIDE = {
    "normal": None,
    "skewed": None,
    "AER/SwissLabor": ["income", "youngkids", "foreign", "age", "education"],
    "AER/CreditCard": ["income", "dependents", "owner", "age", "months"],
}
HALVES = {"tuning": TUNING, "set_aside": SET_ASIDE}
FIRST = pd.Series({"x1": 0.8, "x2": -0.5, "x3": 0.6})
SECOND = pd.Series({"z1": 0.8, "z2": -0.6})
_POPULATION = 400_000
_QUANTILES = (np.arange(2000) + 0.5) / 2000


@cache
def population(name):
    """Columns have mean zero and variance one, but dummies stay as they are."""
    rng, size = generator("population", name), (_POPULATION, 5)
    if name == "normal":
        values = rng.normal(size=size) + 0.5 * rng.normal(size=(_POPULATION, 1))
    elif name == "uniform":
        values = rng.uniform(size=size) + 0.3 * rng.uniform(size=(_POPULATION, 1))
    elif name == "skewed":
        values = rng.gamma(2, size=size) + 0.5 * rng.gamma(2, size=(_POPULATION, 1))
        values[:, 2] = values[:, 2] > 3.5
    else:
        table = load(name)[{**TUNING, **SET_ASIDE}[name]]
        values = table.apply(lambda c: c if is_numeric_dtype(c) else c == "yes")
    table = pd.DataFrame(np.asarray(values, float), columns=COLUMNS)
    return table.apply(lambda c: c if c.nunique() == 2 else (c - c.mean()) / c.std())


def regressors(name, n, rng):
    table = population(name)
    return table.iloc[rng.integers(len(table), size=n)].reset_index(drop=True)


def average_effects(mean, table, names):
    """Of a function of the table: a derivative, or for a dummy a change."""
    found = {}
    for name in names:
        dummy = table[name].nunique() == 2
        low, high = (0, 1) if dummy else (table[name] - 1e-3, table[name] + 1e-3)
        change = mean(table.assign(**{name: high})) - mean(table.assign(**{name: low}))
        found[name] = np.mean(change) / (1 if dummy else 2e-3)
    return pd.Series(found)


def index(table, slopes):
    return table[slopes.index].to_numpy() @ slopes.to_numpy()


def _skewed(quantiles):
    return (stats.gamma.ppf(quantiles, 2) - 2) / 2**0.5


def _bimodal(t):
    return (ndtr((t - 0.9) / 0.45) + ndtr((t + 0.9) / 0.45)) / 2


def _outcome(mean, binary, rng):
    if binary:
        return 1.0 * (rng.random(len(mean)) < mean)
    return mean + rng.normal(size=len(mean))


class ControlFunction(NamedTuple):
    """w = 0.3 x2 + z1 + v, and E[y | x, v] = surface(index, v)."""

    residual: object  # the quantile function of v
    surface: object
    binary: bool = True
    estimator = "control_function"
    arguments = ("y ~ x1 + x2 + x3 + w", {"first_stage": "w ~ z1"})
    slopes = pd.concat([FIRST, pd.Series({"w": 0.5})])

    def _with_w(self, table, rng):
        v = self.residual(rng.random(len(table)))
        return table.assign(v=v, w=0.3 * table["x2"] + table["z1"] + v)

    def draw(self, name, n, rng):
        table = self._with_w(regressors(name, n, rng), rng)
        mean = self.surface(index(table, self.slopes), table["v"].to_numpy())
        return table.assign(y=_outcome(mean, self.binary, rng))

    @cache  # noqa: B019
    def _structural(self):
        grid = np.linspace(-15, 15, 3001)
        return grid, self.surface(grid[:, None], self.residual(_QUANTILES)).mean(axis=1)

    def mean(self, table):
        return np.interp(index(table, self.slopes), *self._structural())

    def truth(self, name):
        rng = generator("truth", name)
        table = self._with_w(regressors(name, _POPULATION, rng), rng)
        effects = average_effects(self.mean, table, self.slopes.index)
        return {"coefficients": self.slopes[1:] / self.slopes["x1"], "effects": effects}


class DoubleIndex(NamedTuple):
    """E[y] = surface(first index, second index)."""

    surface: object
    binary: bool = True
    shares: bool = False  # whether x2 is in both
    estimator = "double_index"

    @property
    def second(self):
        return pd.concat([SECOND, pd.Series({"x2": 0.4})]) if self.shares else SECOND

    @property
    def arguments(self):
        return "y ~ x1 + x2 + x3", {"second": " + ".join(self.second.index)}

    def mean(self, table):
        return self.surface(index(table, FIRST), index(table, self.second))

    def draw(self, name, n, rng):
        table = regressors(name, n, rng)
        return table.assign(y=_outcome(self.mean(table), self.binary, rng))

    def truth(self, name):
        return {
            "coefficients": FIRST[1:] / FIRST["x1"],
            "effects": average_effects(self.mean, population(name), FIRST.index),
            "z effects": average_effects(self.mean, population(name), SECOND.index),
            "second": self.second[1:] / self.second["z1"],
        }


class Selection(NamedTuple):
    """Rows are selected where 0.3 + index > e, and the outcome's error is shift(e) + noise."""

    error: object  # the quantile function of e
    shift: object
    estimator = "selection"
    arguments = ("y ~ x1 + x2 + x3", {"selected": "seen ~ z1 + x1 + x2 + x3"})
    selecting = pd.Series({"z1": 0.8, "x1": 0.6, "x2": 0.3, "x3": -0.4})

    def draw(self, name, n, rng):
        table, e = regressors(name, n, rng), self.error(rng.random(n))
        seen = 0.3 + index(table, self.selecting) > e
        y = index(table, FIRST) + self.shift(e) + 0.7 * rng.normal(size=n)
        return table.assign(seen=seen, y=np.where(seen, y, np.nan))

    def mean(self, table):
        """Of those who are selected."""
        errors = self.error(_QUANTILES)
        shifts = np.cumsum(self.shift(errors)) / np.arange(1, len(errors) + 1)
        return index(table, FIRST) + np.interp(0.3 + index(table, self.selecting), errors, shifts)

    def truth(self, name):
        return {"coefficients": FIRST, "second": self.selecting[1:] / self.selecting["z1"]}


def _thick_tailed(quantiles):
    return 0.5 * stats.t.ppf(quantiles, 2)


NORMAL = stats.norm.ppf
# The baseline is right in "normal" and "linear", and the test's hypothesis holds in "null".
DESIGNS = {
    "control_function": {
        "normal": ControlFunction(NORMAL, lambda a, v: ndtr((a - 0.6 * v) / 0.8)),
        "curved": ControlFunction(
            _skewed, lambda a, v: 0.25 + 0.75 * ndtr(2 * (a - 1 - np.tanh(v)))
        ),
        "linear": ControlFunction(NORMAL, lambda a, v: a - 0.6 * v, binary=False),
        "convex": ControlFunction(
            _skewed, lambda a, v: np.logaddexp(0, 3 * (a - 0.8 * v)), binary=False
        ),
        "null": ControlFunction(_skewed, lambda a, v: _bimodal(a + 0 * v)),
    },
    "double_index": {
        "normal": DoubleIndex(lambda a, s: ndtr((0.3 + 1.5 * a) / np.exp(0.7 * s))),
        "curved": DoubleIndex(
            lambda a, s: _bimodal(a * (1 + 0.5 * np.tanh(s)) + np.tanh(s)), shares=True
        ),
        "product": DoubleIndex(lambda a, s: (1 + a) * (1 + np.tanh(s)), False, shares=True),
        "null": DoubleIndex(lambda a, s: _bimodal(a), shares=True),
    },
    "selection": {
        "normal": Selection(NORMAL, lambda e: 0.7 * e),
        "curved": Selection(_thick_tailed, lambda e: 3 * np.tanh(2 * e) ** 2),
        "null": Selection(_skewed, lambda e: 0 * e),
    },
}
