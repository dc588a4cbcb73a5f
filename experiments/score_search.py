"""The strength of max_score's search: against hitspy, and against certified optima."""

import ctypes
import os
import time
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np
import pandas as pd
from common import generator, options, show
from score_designs import draw

import jaxsemi as js

SIZES = [(500, 3), (500, 6), (500, 10), (2000, 3), (2000, 6), (2000, 10), (10_000, 3)]


def correct(x, y, coefficients):
    return int(np.sum((x @ coefficients > 0) == y))


def correct_near(x, y, vertex):
    """hitspy returns a vertex; credit it with the best of the regions that meet there."""
    nudges = generator("nudges").normal(size=(4096, len(vertex))) * 1e-8
    on_plane = np.abs(x @ vertex) < 1e-9
    settled = correct(x[~on_plane], y[~on_plane], vertex)
    return settled + max(correct(x[on_plane], y[on_plane], vertex + nudge) for nudge in nudges)


@contextmanager
def silenced():
    """hitspy prints every iteration from C."""
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            ctypes.CDLL(None).fflush(None)
            os.dup2(saved, 1)
            os.close(saved)


def versus_hitspy(label, data, formula, seeds):
    """Both scores are recomputed from the coefficients; our time includes the intervals."""
    from hitspy import run_tabu_search

    outcome, names = formula.split(" ~ ")[0], formula.split(" ~ ")[1].split(" + ")
    x, y = (
        data.assign(Intercept=1.0)[[*names, "Intercept"]].to_numpy(float),
        data[outcome].to_numpy() == 1,
    )
    sign = js.max_score(formula, data).params[names[0]]
    scaled = x / np.append(x[:, :-1].std(axis=0), 1)
    ours, theirs, seconds = [], [], np.zeros(2)
    for seed in range(seeds):
        started = time.perf_counter()
        ours.append(
            correct(
                x,
                y,
                js.max_score(formula, data, seed=seed).params[[*names, "Intercept"]].to_numpy(),
            )
        )
        between = time.perf_counter()
        with silenced():
            _, found, _ = run_tabu_search(
                np.ascontiguousarray(scaled.T), np.where(y, 1, -1), sign, 1e4, seed + 1
            )
        seconds += between - started, time.perf_counter() - between
        theirs.append(correct_near(scaled, y, np.append(sign, found)))
    return {
        "data": label,
        "our lowest score": min(ours),
        "hitspy's highest": max(theirs),
        "our seconds": seconds[0] / seeds,
        "hitspy's seconds": seconds[1] / seeds,
    }


def comparisons(args):
    if args.horowitz:
        formula = "DEPEND ~ DCOST + CARS + DOVTT + DIVTT"
        yield versus_hitspy("work trips, ten seeds", pd.read_csv(args.horowitz), formula, 10)
    for n, regressors in SIZES[: 1 if args.quick else None]:
        data, formula, _ = draw("fanning in x2", generator("hitspy", n, regressors), n, regressors)
        yield versus_hitspy(f"n = {n:,}, {regressors} regressors", data, formula, 1)


def versus_certificate(count):
    rng, equal, certified = generator("certificate"), 0, 0
    for _ in range(count):
        data, formula, _ = draw("fanning in x2", rng, rng.integers(40, 81), rng.integers(2, 5))
        searched = js.max_score(formula, data, vcov="none")
        # A token search, so that the program must find the optimum as well as prove it.
        proved = js.max_score(formula, data, vcov="none", method="exact", effort=1e-9, seed=1)
        certified += proved.certified
        equal += proved.certified and searched.score >= proved.score - 1e-12
    return {"problems": count, "certified": certified, "search equals it": equal}


if __name__ == "__main__":
    args = options(
        __doc__, samples=100, parts=("hitspy", "certified"), horowitz="path of the work-trip data"
    )
    if "hitspy" in args.only and find_spec("hitspy"):
        show("Rows classified correctly", comparisons(args))
    elif "hitspy" in args.only:
        print("Skipped hitspy: it is not installed.")
    if "certified" in args.only:
        show("40 to 80 rows, 2 to 4 regressors", [versus_certificate(args.samples)])
