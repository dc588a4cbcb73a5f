"""Coverage under clusters of unequal size, and under sampling weights that depend on the outcome.

A sample has 1,000 units: rows, or people in the panel. In the clustered designs, half of each
regressor's variance and 30% of the error's lie between clusters. In the weighted design, a unit's
chance of being sampled depends on its outcome and on a regressor, and varies by a factor of four.
"""

import numpy as np
import pandas as pd
from common import SAMPLES, Tally, covers, generator, options, show
from scipy import stats

import jaxsemi as js

UNITS, ANSWERS = 1000, 4
BETA = pd.Series({"x1": 1.0, "x2": -1.0, "x3": 0.5})
FORMULA = "y ~ x1 + x2 + x3"
DESIGNS = {"50 clusters": 50, "200 clusters": 200, "weights": None}
LEVELS = np.array([4.0, 7, 9, 11, 13, 17])


def effects(noise_variance):
    """Of a probit with normal regressors."""
    return BETA / np.sqrt(2 * np.pi * (noise_variance + BETA @ BETA))


def population(rng, clusters, panel):
    """Units whose variables are standard normal however they are clustered."""
    size = UNITS if clusters else 4 * UNITS
    group = np.arange(size)
    if clusters:
        shares = np.exp(0.6 * stats.norm.ppf((np.arange(clusters) + 0.5) / clusters))
        group = np.searchsorted(np.cumsum(shares) / shares.sum(), (group + 0.5) / size)
    unit = np.repeat(np.arange(size), ANSWERS if panel else 1)

    def normal(between, per=unit):
        own = rng.normal(size=per.max() + 1)[per]
        return between**0.5 * rng.normal(size=size)[group[unit]] + (1 - between) ** 0.5 * own

    rows = np.arange(len(unit))
    data = pd.DataFrame({name: normal(0.5 * bool(clusters), rows) for name in BETA.index})
    index, error = data @ BETA, normal(0.3)
    noise = error + rng.normal(size=len(unit)) if panel else error
    threshold = 10 + data["x1"] - 0.5 * data["x2"] + 1.5 * error
    bid, level = rng.uniform(2, 18, len(unit)), rng.choice(LEVELS, len(unit))
    return data.assign(
        id=unit, c=group[unit], y=index > noise, amount=np.tanh(index) + 0.5 * error,
        bid=bid, yes=threshold > bid, level=level,
        accepts=threshold > level,
    )  # fmt: skip


def sample(rng, design, outcome, panel):
    clusters = DESIGNS[design]
    data = population(rng, clusters, panel)
    if clusters:
        return data, {"cluster": "c"}
    first = data.groupby("id").first()
    chance = np.where(first[outcome] > 0, 1, 0.4) * np.where(first["x3"] > 0, 1, 0.625)
    drawn = np.flatnonzero(rng.random(len(chance)) < chance)[:UNITS]
    return data.assign(w=1 / chance[data["id"]])[data["id"].isin(drawn)], {"weights": "w"}


def ratios(fit):
    return fit.conf_int().loc[["x2", "x3"]], BETA[1:]


def with_effects(fit, noise_variance=1):
    table = fit.marginal_effects(variables=list(BETA.index))
    return {"coefficients": ratios(fit), "effects": (table, effects(noise_variance))}


def probit(data, **rows):
    fit = js.probit(FORMULA, data, **rows)
    return {**with_effects(fit), "coefficients": (fit.conf_int()[1:], BETA)}


def sls(data, **rows):
    fit = js.sls("amount ~ x1 + x2 + x3", data, **rows)
    slope = stats.norm(0, 1.5).expect(lambda t: 1 - np.tanh(t) ** 2)
    return {"coefficients": ratios(fit), "effects": (fit.marginal_effects(), slope * BETA)}


def valuation(data, **rows):
    fit = js.valuation("yes ~ x1 + x2", data, **rows)
    return {"coefficients": (fit.conf_int(), [10, 1, -0.5]), "mean": (fit.mean(), 10)}


def turnbull(data, **rows):
    fit, above = js.turnbull("accepts ~ level", data, **rows), stats.norm(10, 3.5**0.5).sf(LEVELS)
    return {"mean": (fit.mean(), np.diff(LEVELS, prepend=0) @ above)}


# name: (the outcome that selection depends on, from data to intervals and their truths)
STUDIES = {
    "probit": ("y", probit),
    "klein_spady": ("y", lambda d, **rows: with_effects(js.klein_spady(FORMULA, d, **rows))),
    "sls": ("amount", sls),
    "smoothed_score": (
        "y",
        lambda d, **rows: {"coefficients": ratios(js.smoothed_score(FORMULA, d, **rows))},
    ),
    "max_score": (
        "y",
        lambda d, **rows: {"coefficients": ratios(js.max_score(FORMULA, d, **rows))},
    ),
    "valuation": ("yes", valuation),
    "turnbull": ("accepts", turnbull),
    "panel_sieve": ("y", lambda d, **rows: with_effects(js.panel_sieve(FORMULA, d, **rows), 2)),
    "wang_zhou": ("y", lambda d, **rows: with_effects(js.wang_zhou(FORMULA, d, **rows))),
}


def cell(name, design, samples):
    rng, (outcome, study), found = generator("sampling", name, design), STUDIES[name], {}
    tally = Tally(samples)
    for _ in tally:
        data, rows = sample(rng, design, outcome, panel=name == "panel_sieve")
        for kind, (table, truth) in study(data, **rows).items():
            hits = covers(table, np.asarray(truth))
            tally.add(kind, hits)
            found.setdefault(kind, []).append([hits, table["upper"] - table["lower"]])
    for kind, results in found.items():
        hits, lengths = np.array(results, float).swapaxes(0, 1)
        each = 100 * hits.mean(axis=0)
        yield {
            "estimator": name,
            "design": design,
            "of": kind,
            "samples": tally.drawn,
            "coverage %": each.mean(),
            "singly": f"{each.min():.1f} to {each.max():.1f}",
            "median length": np.median(lengths),
        }


if __name__ == "__main__":
    args = options(__doc__, samples=SAMPLES, parts=list(STUDIES))
    js.enable_cache()
    designs = ["50 clusters", "weights"] if args.quick else DESIGNS
    cells = (
        cell(name, design, 1 if args.quick else args.samples)
        for name in args.only
        for design in designs
    )
    show("Coverage of 95% intervals", (row for rows in cells for row in rows))
