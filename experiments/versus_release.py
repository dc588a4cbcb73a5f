"""This checkout beside an earlier release: no more time, and how far the numbers moved.

    git archive 1f2072e | tar -x -C RELEASE
    python experiments/versus_release.py --release RELEASE

Each side has a process of its own. They take turns, one fit at a time, so that a drift in the
machine's speed falls on both. A ratio is the median over those pairs of fits. A cold fit is the
first in its process, with an empty cache.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import generator, options, show
from real_data import CHOICES
from real_designs import load

import jaxsemi as js

PLAIN = "y ~ x1 + x2 + x3 + x4 + x5"
TERMS = "y ~ x1 + I(x2**2) + np.log(age) + I(x3 - x3.mean()) + I(x4 > 0) + g"
MAIN = ("probit", "logit", "klein_spady", "sls", "smoothed_score")
MANUAL = {
    "mroz": "inlf ~ exper + educ + age + kidslt6 + nwifeinc",
    "mroz, with a square": "inlf ~ educ + exper + I(exper**2) + age + C(city)",
    "wage1": "lwage ~ educ + exper + tenure",
    "hprice2": "lprice ~ rooms + lnox + crime + stratio + dist",
    **{name: formula for name, (formula, _) in CHOICES.items()},
}
FEWEST_PAIRS, LEAST_SECONDS, COLD_PAIRS = 8, 10, 2


def table(n):
    rng = generator("release", n)
    x = rng.normal(size=(n, 5))
    data = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"])
    data["y"] = (x @ [1, -1, 0.5, 0.25, -0.5] + rng.logistic(size=n) > 0) * 1
    return data.assign(age=rng.integers(18, 90, n), g=rng.choice(["a", "b", "c"], n))


def main_fits(rows, quick):
    data = table(1000 if quick else rows)
    for name in MAIN[: 1 if quick else None]:
        yield name, partial(getattr(js, name), PLAIN, data)
    yield "probit, transforms and a category", partial(js.probit, TERMS, data)
    if not quick:
        yield "klein_spady, transforms and a category", partial(js.klein_spady, TERMS, data)


def pure(quick):
    """With its covariance, against the formula call of a release that has no pure fits."""
    data = table(1000)
    for name in MAIN[: 1 if quick else None]:
        if hasattr(js, "pure"):
            arrays = data.filter(like="x").to_numpy(), data["y"].to_numpy(float)
            yield name, partial(in_float64, jax.jit(getattr(js.pure, name)), *arrays)
        else:
            yield name, partial(getattr(js, name), PLAIN, data)


def in_float64(fit, x, y):
    with jax.enable_x64(True):
        return jax.device_get(fit(x, y))


def real(quick):
    for label, formula in list(MANUAL.items())[: 1 if quick else None]:
        data = load(label.split(",")[0])
        for name in ("sls",) if label in ("wage1", "hprice2") else MAIN:
            yield f"{name} on {label}", partial(getattr(js, name), formula, data)


def everyday(quick):
    """Every estimator with its defaults, at a thousand rows."""
    data, rng = table(1000), generator("release", "everyday")
    data["id"], data["z"], data["bid"] = data.index // 4, rng.random(1000), rng.uniform(2, 18, 1000)
    data["yes"] = 10 + data["x1"] + rng.logistic(size=1000) > data["bid"]
    data["level"], data["gain"] = data["bid"].round(), data["y"] * data["x2"] + data["x3"]
    three = "y ~ x1 + x2 + x3"
    calls = {
        **dict.fromkeys(
            ("probit", "logit", "sls", "klein_spady", "smoothed_score", "max_score"), (three, {})
        ),
        "two_stage_score": ("y ~ x1", {"outcomes": "gain ~ x2"}),
        "valuation": ("yes ~ x1 + x2", {}),
        "turnbull": ("yes ~ level", {}),
        **dict.fromkeys(("panel_sieve", "wang_zhou", "varying_coefficients"), (three, {})),
    }
    for name, (formula, settings) in list(calls.items())[: 2 if quick else None]:
        yield name, partial(getattr(js, name), formula, data, **settings)
    yield (
        "turnbull_intervals",
        partial(js.turnbull_intervals, data["level"], data["level"] + 1 + data["y"]),
    )


PARTS = {
    "thousand": partial(main_fits, 1000),
    "million": partial(main_fits, 10**6),
    "everyday": everyday,
    "pure": pure,
    "real": real,
}


def estimates_and_errors(fit):
    if isinstance(fit, js.Result):
        return np.nan_to_num([fit.params, fit.bse])
    return np.array([fit.params, np.sqrt(fit.covariance.diagonal())])


def serve(part, quick):
    """One side: for each label that it reads, a fit's seconds and numbers."""
    fits = dict(PARTS[part](quick))
    for line in sys.stdin:
        started = time.perf_counter()
        fit = fits[line.strip()]()
        taken = time.perf_counter() - started
        print(json.dumps([taken, estimates_and_errors(fit).tolist()]), flush=True)


def side(source, part, quick, **variables):
    command = [sys.executable, __file__, "--serve", part, *["--quick"] * quick]
    environment = {**os.environ, "PYTHONPATH": str(source), **variables}
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def ask(process, label):
    print(label, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def timed(pairs):
    before, after = np.transpose(pairs)
    ratio = np.median(after / before)
    return {"release s": np.median(before), "now s": np.median(after), "ratio": ratio}


def warm(part, sources, quick):
    with side(sources[0], part, quick) as then, side(sources[1], part, quick) as now:
        for label, _ in PARTS[part](quick):
            old, new = (np.array(ask(process, label)[1]) for process in (then, now))
            pairs, once = [(ask(then, label)[0], ask(now, label)[0])], quick or part == "real"
            while not once and (len(pairs) < FEWEST_PAIRS or np.sum(pairs) < LEAST_SECONDS):
                pairs.append((ask(then, label)[0], ask(now, label)[0]))
            moves = np.abs(new - old)[:, old[1] > 0] / old[1, old[1] > 0]
            estimates, errors = moves.max(axis=1, initial=0)
            moved = {"estimates moved, in errors": estimates, "errors moved, %": 100 * errors}
            yield {"fit": label} | timed(pairs) | moved


def cold(part, sources, quick):
    def first_call(source, label):
        with (
            tempfile.TemporaryDirectory() as empty,
            side(source, part, quick, JAXSEMI_CACHE_DIR=empty) as process,
        ):
            return ask(process, label)[0]

    for label in MAIN[: 1 if quick else None]:
        turns = range(1 if quick else COLD_PAIRS)
        yield {"fit": label} | timed([[first_call(s, label) for s in sources] for _ in turns])


if __name__ == "__main__":
    parts = [*PARTS, "cold-thousand", "cold-million"]
    args = options(__doc__, parts=parts, release="a folder that holds it", serve="for one side")
    here = Path(__file__).resolve().parents[1]
    if args.serve:
        serve(args.serve, args.quick)
    else:
        for part in args.only:
            compare = warm if part in PARTS else cold
            show(
                part, compare(part.removeprefix("cold-"), (args.release or here, here), args.quick)
            )
