"""Designs in which intervals are hard to make cover: do they, or does the sample get a warning?"""

import re
import warnings
from functools import partial

import interval_designs
import numpy as np
import pandas as pd
import real_designs
from common import SAMPLES, covers, generator, options, show
from scipy.special import ndtr
from second_designs import NORMAL, ControlFunction

import jaxsemi as js

SURFACES = {
    "U-shaped, binary": ControlFunction(NORMAL, lambda a, v: ndtr((a - 0.6 * v) ** 2 - 1)),
    "U-shaped": ControlFunction(NORMAL, lambda a, v: (a - 0.6 * v) ** 2, binary=False),
    "steep, binary": ControlFunction(NORMAL, lambda a, v: ndtr(4 * (a - 0.6 * v))),
    "steep": ControlFunction(NORMAL, lambda a, v: 4 * np.tanh(3 * (a - 0.6 * v)), binary=False),
}


def effects(surface, regressors):
    """These regressors played no part in choosing the check on the surface."""
    design = SURFACES[surface]
    formula, settings = design.arguments

    def table(rng):
        fit = js.control_function(formula, design.draw(regressors, 4000, rng), **settings)
        return fit.marginal_effects()

    return table, design.truth(regressors)["effects"]


def rare_dummy():
    design = real_designs.design("AER/HMDA")

    def table(rng):
        fit = js.wang_zhou(design.formula, design.draw("bimodal", rng))
        return fit.marginal_effects(variables="x5")

    return table, design.effects("bimodal")[["x5"]]


def few_rows(link):
    design = real_designs.design("ISLR/Carseats")
    return lambda rng: js.smoothed_score(
        design.formula, design.draw(link, rng)
    ).tidy(), design.ratios


def median():
    design = interval_designs.DESIGNS["bimodal"]

    def table(rng):
        return interval_designs.fit(
            design, interval_designs.draw(rng, design, 500, False), False
        ).median()

    return table, pd.Series(interval_designs.truth(design, False)[1:])


CASES = {
    **{
        f"control_function effects; {surface}; {name.removeprefix('AER/')}": partial(
            effects, surface, name
        )
        for surface in SURFACES
        for name in ("normal", "AER/SwissLabor")
    },
    "wang_zhou, a rare dummy's effect; bimodal; HMDA": rare_dummy,
    **{
        f"smoothed_score; {link}; Carseats": partial(few_rows, link)
        for link in real_designs.BINARY_LINKS
    },
    "valuation, the median; bimodal; no covariates": median,
}


def cell(name, samples):
    (table_of, truth), hits, lengths, warned = CASES[name](), [], [], []
    for sample in range(samples):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", js.IdentificationWarning)
            table = table_of(generator("hard", name, sample)).loc[truth.index]
        hits.append(covers(table, truth))
        lengths.append(table["upper"] - table["lower"])
        warned.append(any(w.category is js.IdentificationWarning for w in caught))
    hits, warned = np.array(hits), np.array(warned)
    missed = ~hits.all(axis=1)
    return {
        "case": name,
        "coverage % (lowest)": f"{100 * hits.mean():.1f} ({100 * hits.mean(axis=0).min():.1f})",
        "median length": float(np.median(lengths)),
        "% warned": 100 * warned.mean(),
        "% warned, of samples with a miss": 100 * warned[missed].mean() if missed.any() else None,
    }


if __name__ == "__main__":
    args = options(__doc__, SAMPLES, cells="a pattern that picks cases")
    names = [name for name in CASES if re.search(args.cells or "", name)]
    show("Hard cases", (cell(name, args.samples) for name in (names[-1:] if args.quick else names)))
