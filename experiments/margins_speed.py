"""Time and memory of effects by group and on a grid, beside those of the plain call.

Each call has a process of its own. Its memory is that process's peak while it runs, with the data
and the fit; what it adds is the excess over the process before the call. This needs Linux.
"""

import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from common import cold_and_warm, generator, options, seconds, show

import jaxsemi as js

GRID = {"x1": np.linspace(-1, 1, 50)}
CALLS = {
    "effects": lambda fit: fit.marginal_effects(),
    "effects by ten groups": lambda fit: fit.marginal_effects(by="group"),
    "margins": lambda fit: fit.margins(),
    "margins on 50 points": lambda fit: fit.margins(GRID),
    "one effect on 50 points": lambda fit: fit.marginal_effects(GRID, variables="x1"),
}


def gigabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


def fitted(estimator, rows):
    rng = generator("margins speed")
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["x1", "x2", "x3", "x4"])
    data["y"] = data @ np.array([1, -1, 0.5, 0.25]) > rng.logistic(size=rows)
    data["group"] = rng.integers(10, size=rows)
    return getattr(js, estimator)("y ~ x1 + x2 + x3 + x4", data)


def in_turns(estimator, rows):
    """Times drift between processes, so the two calls take turns in one, after compiling."""
    fit, calls = fitted(estimator, rows), (CALLS["effects"], CALLS["effects by ten groups"])
    plain, grouped = np.array([[seconds(partial(c, fit)) for c in calls] for _ in range(8)][1:]).T
    least, median, most = np.quantile(grouped / plain, [0, 0.5, 1])
    return {"estimator": estimator, "median": median, "least": least, "most": most}


def measure(estimator, call, rows):
    fit = fitted(estimator, rows)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the fit's own peak
    before = gigabytes("VmRSS")
    first, again = cold_and_warm(lambda: CALLS[call](fit), repeats=1 if "50" in call else 5)
    memory = {"peak, GB": gigabytes("VmHWM"), "added, GB": gigabytes("VmHWM") - before}
    return {"estimator": estimator, "call": call, "first, s": first, "again, s": again, **memory}


if __name__ == "__main__":
    args = options(__doc__, parts=("probit", "klein_spady"))
    rows = 70_000 if args.quick else 10**6
    show("Time by ten groups, over the plain call's", (in_turns(name, rows) for name in args.only))
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        asked = [pool.submit(measure, name, call, rows) for name in args.only for call in CALLS]
        show(f"{rows:,} rows", (answer.result() for answer in asked))
