"""Coverage of margins, group effects, contrasts and their differences, on real regressors.

A data set is the population: each sample draws as many of its rows, and redraws their outcomes.
The groups are those of its most evenly split dummy, which is in the model. Under the true null
they are drawn at random, so that their effects are equal.
"""

import re

import numpy as np
import pandas as pd
from common import covers, generator, options, show
from real_designs import design

import jaxsemi as js

HALVES = {
    "tuning": ("mroz", "AER/HMDA", "carData/TitanicSurvival"),
    "set_aside": ("AER/SwissLabor", "loanapp", "ISLR/Carseats", "bwght"),
}
LINKS = ("probit", "skewed")


def difference(fit, table):
    """What hypothesis="pairwise" gives, without computing the table again."""
    signs = np.array([-1, 1])
    value, error = signs @ table["estimate"], np.sqrt(signs @ fit.cov_params(table) @ signs)
    ends = {"lower": value - 1.959964 * error, "upper": value + 1.959964 * error}
    return pd.DataFrame([{"estimate": value, "std_error": error, **ends}])


class Questions:
    """About the continuous regressor that moves the index most."""

    def __init__(self, name, link):
        self.model = model = design(name)
        table, self.link = model.table[model.slopes.index], link
        dummies = table.loc[:, table.nunique() == 2]
        # Without a dummy, the last regressor is split at its median.
        groups = (table.iloc[:, -1] > table.iloc[:, -1].median()) * 1.0
        self.groups = dummies[dummies.std().idxmax()] if dummies.shape[1] else groups
        self.variable = (table.std() * abs(model.slopes))[table.nunique() > 10].idxmax()
        self.ends = tuple(table[self.variable].quantile([0.25, 0.75]))

    def truths(self):
        model, slope = self.model, self.model.slopes[self.variable]
        own = model.table[self.variable].to_numpy()

        def in_groups(value):
            chances = model.mean(self.link, model.index + slope * (value - own))
            return pd.Series(chances).groupby(self.groups.to_numpy()).mean().to_numpy()

        effects = (in_groups(own + 1e-6) - in_groups(own - 1e-6)) / 2e-6
        low, high = map(in_groups, self.ends)
        return {
            "margins": np.append(low, high),
            "effects": effects,
            "contrasts": high - low,
            "difference of effects": np.diff(effects),
            "difference of contrasts": np.diff(high - low),
        }

    def draw(self, rng):
        rows = rng.integers(len(self.groups), size=len(self.groups))
        population = self.model._replace(table=self.model.table.iloc[rows].reset_index(drop=True))
        data = population.draw(self.link, rng).assign(group=self.groups.to_numpy()[rows])
        return data.assign(
            two=rng.integers(2, size=len(rows)), four=rng.integers(4, size=len(rows))
        )

    def tables(self, fit):
        effects = fit.marginal_effects(variables=self.variable, by="group")
        contrasts = fit.contrasts({self.variable: self.ends}, by="group")
        return {
            "margins": fit.margins({self.variable: self.ends}, by="group"),
            "effects": effects,
            "contrasts": contrasts,
            "difference of effects": difference(fit, effects),
            "difference of contrasts": difference(fit, contrasts),
        }

    def rejections(self, fit):
        tables = (
            fit.marginal_effects(variables=self.variable, by=by, hypothesis="pairwise")
            for by in ("two", "four")
        )
        return [fit.wald_test(table).pvalue < 0.05 for table in tables]


def cell(estimator, name, link, samples):
    """Each coverage is followed by the median error over the estimates' actual deviation."""
    questions = Questions(name, link)
    truths, tables, rejected = questions.truths(), [], []
    for sample in range(samples):
        data = questions.draw(generator("margins", name, link, sample))
        try:
            fit = getattr(js, estimator)(questions.model.formula, data)
        except js.DataError:
            continue
        tables.append(questions.tables(fit))
        rejected.append(questions.rejections(fit))
    row = {"estimator": estimator, "data": name, "link": link, "samples": len(tables)}
    for kind, truth in truths.items():
        hits = np.mean([covers(found[kind], truth) for found in tables])
        values, errors = np.array([found[kind].to_numpy()[:, :2] for found in tables]).T
        ratio = np.mean(np.median(errors, axis=1) / values.std(axis=1))
        row[kind] = f"{100 * hits:.1f} ({ratio:.2f})"
    two, four = 100 * np.mean(rejected, axis=0)
    return row | {"size, 2 groups": two, "size, 4 groups": four}


if __name__ == "__main__":
    args = options(
        __doc__,
        samples=400,
        parts=("klein_spady", "sls"),
        half="tuning or set_aside; by default set_aside",
        cells="a pattern that picks cells by their data set and link",
    )
    cells = [(name, link) for name in HALVES[args.half or "set_aside"] for link in LINKS]
    cells = [c for c in cells if re.search(args.cells or "", " ".join(c))][
        : 1 if args.quick else None
    ]
    rows = (cell(estimator, *c, args.samples) for estimator in args.only for c in cells)
    show("Coverage of 95% intervals, and size of 5% tests", rows)
