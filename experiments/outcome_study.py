"""Ordered, censored, truncated and duration outcomes: coverage, error, tests, speed and memory.

A row for real regressors takes its samples from three data sets in turn. Errors and lengths are
root mean squares over the coefficients or effects, each in units of its own free-law error.
"""

import subprocess
import sys
from collections import defaultdict
from contextlib import suppress
from itertools import product

import numpy as np
from common import cold_and_warm, covers, generator, options, peak_gigabytes, show
from outcome_designs import ERRORS, KINDS, REAL, Design

import jaxsemi as js

ROWS = 1000


def slopes_of(design, fit):
    if design.kind != "ordered":
        return fit.tidy().loc[design.slopes.index]
    ratios = fit._inference.renormalized(0, 0.05).set_axis(fit.params.index)
    return ratios.loc[design.slopes.index]


def converged_fit(design, data, **method):
    """None if there is none: a rare dummy may be all censored, and a truncated normal run off."""
    try:
        fit = design.fit(data, **method)
    except js.DataError:
        return None
    return fit if fit.converged else None


def one_sample(design, truths, rng):
    data = design.draw(ROWS, rng)
    free, usual = converged_fit(design, data), converged_fit(design, data, method=design.usual)
    found = {"no estimate": free is None, "no estimate usual": usual is None}
    for name, fit in (("", free), (" usual", usual)):
        if fit is None:
            continue
        tables = {
            "b": slopes_of(design, fit),
            "effects": fit.marginal_effects(regressors="sampled"),
        }
        for (what, table), truth in zip(tables.items(), truths, strict=True):
            found[f"{what} cover{name}"] = covers(table, truth)
            found[f"{what} error{name}"] = table["estimate"].to_numpy() - truth
            found[f"{what} length{name}"] = (table["upper"] - table["lower"]).to_numpy()
    tests = {"spread": free.heteroskedasticity_test} if free else {}
    tests |= {"law": usual.specification_test} if usual else {}
    tests |= {"index": free.parallel_test} if design.kind == "ordered" and free else {}
    for name, test in tests.items():
        with suppress(js.DataError):  # a truncated normal that has all but run off has no test
            found[f"{name} test"] = test().pvalue < 0.05
    return found


def accuracy(kind, error, regressors, samples):
    names = REAL if regressors == "real" else (regressors,)
    figures = defaultdict(list)
    for name in names:
        design, rng = Design(kind, error, name), generator(kind, error, name)
        truths, drawn = (design.slopes.to_numpy(), design.effects()), defaultdict(list)
        for _ in range(-(-samples // len(names))):
            for figure, value in one_sample(design, truths, rng).items():
                drawn[figure].append(value)
        for what in ("b", "effects"):
            free, usual = (np.mean(np.square(drawn[f"{what} error{k}"]), 0) for k in ("", " usual"))
            lengths = [np.median(drawn[f"{what} length{k}"], 0) for k in ("", " usual")]
            figures[f"{what} error"] += list(usual / free)
            figures[f"{what} length"] += list((lengths[1] / lengths[0]) ** 2)
        for figure, values in drawn.items():
            if "error" not in figure and "length" not in figure:
                figures[figure] += list(np.ravel(values))
    row = {"outcome": kind, "error": error, "regressors": regressors}
    for what in ("b", "effects"):
        row |= {
            f"{what} cover{k}": 100 * np.mean(figures[f"{what} cover{k}"]) for k in ("", " usual")
        }
        for size in ("error", "length"):
            row[f"{what} {size}, free / usual"] = np.mean(figures[f"{what} {size}"]) ** -0.5
    for name in ("law", "spread", "index"):
        row[f"{name} test"] = 100 * np.mean(figures[f"{name} test"] or np.nan)
    return row | {name: int(np.sum(figures[name])) for name in ("no estimate", "no estimate usual")}


def speed(rows):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    data = Design("ordered", "skewed", "simulated").draw(rows, generator("speed"))
    model = OrderedModel(data["y"], data.drop(columns="y"))
    peer = cold_and_warm(lambda: model.fit(method="bfgs", disp=0).bse)[1]
    row = {"rows": f"{rows:,}", "OrderedModel, s": peer}
    for kind in KINDS:
        design = Design(kind, "skewed", "simulated")
        data = design.draw(rows, generator("speed"))
        row[f"{kind}, s"] = cold_and_warm(lambda d=design, own=data: d.fit(own).bse)[1]
    return row


def memory(kind, rows):
    """In a process of its own, whose peak is the fit's."""
    call = [sys.executable, __file__, "--peak", f"{kind},{rows}"]
    peak = subprocess.run(call, capture_output=True, text=True, check=True).stdout
    return {"outcome": kind, "rows": f"{rows:,}", "peak, GB": float(peak)}


if __name__ == "__main__":
    parts = (*KINDS, "speed", "memory")
    args = options(__doc__, 300, parts, peak="KIND,ROWS: only print one fit's peak memory")
    if args.peak:
        kind, rows = args.peak.split(",")
        design = Design(kind, "skewed", "simulated")
        design.fit(design.draw(int(rows), generator("memory"))).summary()
        print(peak_gigabytes())
        sys.exit()
    cells = [
        (kind, error, regressors)
        for kind, error, regressors in product(args.only, ERRORS, ("simulated", "real"))
        if kind in KINDS and (error != "weibull" or kind == "duration")
    ]
    cells = cells[::8] if args.quick else cells
    show(f"{ROWS:,} rows, in percent", (accuracy(*cell, args.samples) for cell in cells))
    if "speed" in args.only:
        show("Warm fits", map(speed, [ROWS] if args.quick else [ROWS, 100_000]))
    if "memory" in args.only:
        show("Memory", (memory(kind, ROWS if args.quick else 10**6) for kind in KINDS))
