"""Ordered, censored, truncated and duration outcomes with a known truth.

None of these errors or regressors was used to choose a default, but for the normal and Weibull
errors, which are the parametric models'. The index and each error have a deviation of one.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from real_designs import design
from scipy import integrate, stats

import jaxsemi as js

GRID = np.sinh(np.linspace(-7, 7, 40_001))
REAL = ("AER/SwissLabor", "loanapp", "bwght")
KINDS = ("ordered", "censored", "truncated", "duration")
USUAL = {"ordered": "probit", "censored": "normal", "truncated": "normal", "duration": "log_normal"}
CUTS = np.array([-np.inf, -1.3, -0.2, 0.6, 1.7, np.inf])
LIMIT, HORIZON = -0.6, 2.0  # about a third of rows lie below the limit; a spell's time


def _standard(law):
    return law.cdf(law.mean() + law.std() * GRID)


ERRORS = {
    "normal": _standard(stats.norm()),
    "skewed": _standard(stats.chi2(6)),
    "heavy": _standard(stats.t(3)),
    "bimodal": 0.6 * stats.norm.cdf(GRID, -0.72, 0.47) + 0.4 * stats.norm.cdf(GRID, 1.08, 0.47),
    "weibull": _standard(stats.gumbel_l()),
}


@cache
def population(name):
    """Its regressors, the strongest continuous one first, and their slopes."""
    if name in REAL:
        table, slopes = design(name).table.drop(columns="y"), design(name).slopes
    else:
        rng, rows = np.random.default_rng(0), 200_000
        a, b, c = rng.multivariate_normal(np.zeros(3), 0.3 + 0.7 * np.eye(3), rows).T
        table = pd.DataFrame({"x1": a, "x2": np.exp(b / 2), "x3": 1.0 * (c > 0.5)})
        table, slopes = table.assign(x4=rng.poisson(2, rows)), np.array([1, -1, 0.6, 0.2])
    slopes = pd.Series(slopes / np.std(table.to_numpy() @ slopes), table.columns)
    first = (table.std() * abs(slopes))[table.nunique() > 10].idxmax()
    order = [first, *table.columns.drop(first)]
    return table[order], slopes[order]


class Design(NamedTuple):
    kind: str
    error: str
    regressors: str

    def _index(self, table):
        everyone, slopes = population(self.regressors)
        return (table - everyone.mean()).to_numpy() @ slopes.to_numpy()

    def draw(self, rows, rng):
        everyone, cdf = population(self.regressors)[0], ERRORS[self.error]
        count = 3 * rows if self.kind == "truncated" else rows
        table = everyone.iloc[rng.integers(len(everyone), size=count)].reset_index(drop=True)
        w = self._index(table) + np.interp(rng.random(count), cdf, GRID)
        if self.kind == "ordered":
            return table.assign(y=np.searchsorted(CUTS, w))
        if self.kind == "duration":
            cut_short = np.log(rng.uniform(0.1, 6, count))
            return table.assign(y=np.exp(np.minimum(w, cut_short)), ended=w < cut_short)
        table = table.assign(y=np.maximum(w - LIMIT, 0))
        return table if self.kind == "censored" else table[table["y"] > 0][:rows]

    def fit(self, data, **options):
        formula = "y ~ " + " + ".join(population(self.regressors)[1].index)
        if self.kind == "ordered":
            return js.ordered(formula, data, **options)
        if self.kind == "duration":
            fit = js.duration(formula, data, event="ended", **options)
            return fit.predicting("restricted_mean", HORIZON)
        return js.censored(formula, data, truncated=self.kind == "truncated", **options)

    @property
    def usual(self):
        return "weibull" if self.error == "weibull" else USUAL[self.kind]

    @property
    def slopes(self):
        """An ordered model's are ratios to the first."""
        slopes = population(self.regressors)[1]
        return slopes[1:] / abs(slopes.iloc[0]) if self.kind == "ordered" else slopes

    def _predictions(self, index):
        """(predictions, rows), by the trapezoid rule on the error's distribution function."""
        lasting = 1 - ERRORS[self.error]
        if self.kind == "ordered":
            return -np.diff(np.interp(CUTS[:, None] - index, GRID, lasting), axis=0)
        if self.kind == "duration":
            heights = lasting * np.exp(np.minimum(GRID, 50))
            areas = integrate.cumulative_trapezoid(heights, GRID, initial=0)
            return np.exp(index[None]) * np.interp(np.log(HORIZON) - index, GRID, areas)
        areas = -integrate.cumulative_trapezoid(lasting[::-1], GRID[::-1], initial=0)[::-1]
        means = np.interp(LIMIT - index[None], GRID, areas)
        return means if self.kind == "censored" else means / np.maximum(self._seen(index), 1e-300)

    def _seen(self, index):
        return np.interp(LIMIT - index, GRID, 1 - ERRORS[self.error])

    def effects(self):
        """Averaged over those who could be sampled, in the order of `marginal_effects`."""
        (table, slopes), step, found = population(self.regressors), 0.01, []
        index = self._index(table)
        shares = self._seen(index) if self.kind == "truncated" else None
        for name, b in slopes.items():
            x = table[name].to_numpy()
            is_dummy = np.isin(x, (0, 1)).all()
            up, down = ((1 - x) * b, x * b) if is_dummy else (step, step)
            change = self._predictions(index + up) - self._predictions(index - down)
            found.append(np.average(change, 1, shares) * (1 if is_dummy else b / step / 2))
        return np.transpose(found).ravel()
