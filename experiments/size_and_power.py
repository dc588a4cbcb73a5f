"""How often each estimator's p-value rejects a true zero, and a false one, on real regressors."""

import re
from functools import cache, partial

import numpy as np
import pandas as pd
from common import generator, options, show
from real_designs import load
from second_designs import FIRST, index, regressors

import jaxsemi as js

ROWS, POWER_SHARE = 800, 0.2
FORMULA = "y ~ x1 + x2 + x3 + tested"
CARD = ["exper", "expersq", "black", "smsa", "south"]


@cache
def card():
    """The regressors, and least squares of schooling and of the log wage on them."""
    table = load("card")
    x = np.column_stack([np.ones(len(table)), table[CARD]])

    def split(column):
        fitted = x @ np.linalg.lstsq(x, table[column], rcond=None)[0]
        return fitted, table[column].to_numpy() - fitted

    return table[[*CARD, "nearc4"]], split("nearc4")[1], split("educ"), split("lwage")[0]


def schooling(f, binary, rng, slope):
    """Card's model, with a first-stage F of about `f`. The errors' correlation is 0.4."""
    table, instrument, (expected, residuals), wage = card()
    v = rng.choice(residuals, len(table))
    educ = expected + np.sqrt(f - 1) * v.std() * instrument / np.linalg.norm(instrument) + v
    y = wage + slope * educ + 0.37 * (0.4 * v / v.std() + 0.92 * rng.normal(size=len(v)))
    data = table.assign(tested=educ, y=y > np.median(y) if binary else y)
    formula = f"y ~ {' + '.join(CARD)} + tested"
    return js.control_function(formula, data, first_stage="tested ~ nearc4")


def swiss(rng, slope, rows=ROWS):
    """SwissLabor's regressors, with education tested, and a latent outcome."""
    data = regressors("AER/SwissLabor", rows, rng).rename(columns={"z2": "tested"})
    signal, noise = index(data, FIRST) + slope * data["tested"], 0.6 * rng.logistic(size=rows)
    return data.assign(signal=signal, latent=signal + noise, y=signal + noise > 0)


def plain(estimator, rng, slope, outcome="y", rows=ROWS, **options):
    return estimator(outcome + FORMULA[1:], swiss(rng, slope, rows), **options)


def clustered(rng, slope):
    """Fifty clusters. The tested term and most of the error are the same throughout each."""
    data, group = swiss(rng, 0), np.arange(ROWS) % 50
    data["tested"] = data["tested"].to_numpy()[group]
    y = 0.3 * data["latent"] + slope * data["tested"] + rng.normal(size=50)[group]
    return js.sls(FORMULA, data.assign(y=y), cluster=group)


def double_index(rng, slope):
    data = swiss(rng, slope)
    y = data["signal"] > np.exp(0.4 * data["z1"]) * (data["signal"] - data["latent"])
    return js.double_index(FORMULA, data.assign(y=y), second="z1")


def selection(rng, slope):
    data, shared = swiss(rng, slope), rng.normal(size=ROWS)
    seen = 0.5 + data["z1"] + 0.5 * data["x1"] > shared
    data = data.assign(seen=seen, y=(data["latent"] + 0.7 * shared).where(seen))
    return js.selection(FORMULA, data, selected="seen ~ z1 + x1 + x2 + x3 + tested")


def two_stage(rng, slope):
    data = swiss(rng, slope)
    chosen = data["latent"] + data["z1"] > 0
    data = data.assign(y=chosen, gain=chosen * data["z1"] + 0.5 * rng.normal(size=ROWS))
    return js.two_stage_score(FORMULA, data, outcomes="gain ~ z1", second_stage="smoothed_score")


def valuation(rng, slope):
    data = swiss(rng, slope).assign(bid=rng.choice([8, 9, 10, 11, 12], ROWS))
    return js.valuation(FORMULA, data.assign(y=10 + data["latent"] > data["bid"]))


def payment_card(rng, slope):
    data = swiss(rng, slope)
    data = data.assign(low=np.floor(data["latent"]), high=np.floor(data["latent"]) + 1)
    return js.valuation_intervals("low + high" + FORMULA[1:], data)


def panel(rng, slope):
    """The tested term is the same in all of a person's four answers."""
    data, person = swiss(rng, 0), np.arange(ROWS) // 4
    data = data.assign(id=person, tested=data["tested"].to_numpy()[person])
    y = data["latent"] + slope * data["tested"] > rng.normal(size=ROWS)[person]
    return js.panel_sieve(FORMULA, data.assign(y=y), sizes=3, n_starts=1)


# A fit from a generator and the tested slope, and that slope where power is measured.
CELLS = {
    **{f"control_function, F = {f}": (partial(schooling, f, False), 0.13) for f in (10, 17, 50)},
    "control_function, binary, F = 10": (partial(schooling, 10, True), 0.13),
    "double_index": (double_index, 0.15),
    "selection": (selection, 0.15),
    "probit": (partial(plain, js.probit), 0.15),
    "logit": (partial(plain, js.logit), 0.15),
    "klein_spady": (partial(plain, js.klein_spady), 0.15),
    "sls": (partial(plain, js.sls, outcome="latent"), 0.1),
    "sls, 50 clusters": (clustered, 0.4),
    "smoothed_score": (partial(plain, js.smoothed_score), 0.3),
    "max_score": (partial(plain, js.max_score, draws=49), 0.4),
    "two_stage_score": (two_stage, 0.3),
    "wang_zhou": (partial(plain, js.wang_zhou, rows=1000), 0.15),
    "varying_coefficients": (
        partial(plain, js.varying_coefficients, by="z1", varying="x3", bandwidth=1.0, rows=1000),
        0.15,
    ),
    "valuation": (valuation, 0.2),
    "valuation_intervals": (payment_card, 0.1),
    "panel_sieve": (panel, 0.3),
}


def p_values(name, slope, samples):
    found = []
    for sample in range(samples):
        try:
            found.append(CELLS[name][0](generator("size", name, slope, sample), slope).pvalues)
        except js.DataError:
            continue
    return pd.DataFrame(found)["tested"]


def size(name, samples):
    found = p_values(name, 0.0, samples)
    shares = {
        f"% rejected at {level:.1%}": 100 * np.mean(found <= level) for level in (0.05, 0.001)
    }
    return {"estimator": name, "fitted": len(found), **shares}


def power(name, samples):
    found = p_values(name, CELLS[name][1], max(int(POWER_SHARE * samples), 1))
    return {
        "estimator": name,
        "fitted": len(found),
        "% rejected at 5%": 100 * np.mean(found <= 0.05),
    }


if __name__ == "__main__":
    args = options(__doc__, 1000, ("size", "power"), cells="a pattern that picks estimators")
    names = [name for name in CELLS if re.search(args.cells or "", name)]
    names = ["probit"] if args.quick else names
    for part in (part for part in (size, power) if part.__name__ in args.only):
        show(f"Tests of zero: {part.__name__}", (part(name, args.samples) for name in names))
