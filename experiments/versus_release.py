"""This checkout beside an earlier release: no more time, and how far the numbers moved.

    git archive b6c9b3d | tar -x -C RELEASE
    python experiments/versus_release.py --release RELEASE

Each side has a process of its own. They take turns, one warm fit at a time, so that a drift in the
machine's speed falls on both. The ratio is the median over those pairs of fits.
"""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import generator, options, show

import jaxsemi as js

PLAIN = "y ~ x1 + x2 + x3 + x4 + x5"
TERMS = "y ~ x1 + I(x2**2) + np.log(age) + I(x3 - x3.mean()) + I(x4 > 0) + g"
MILLION = {
    "probit": ("probit", PLAIN),
    "probit, transforms and a category": ("probit", TERMS),
    "sls": ("sls", PLAIN),
    "klein_spady": ("klein_spady", PLAIN),
    "klein_spady, transforms and a category": ("klein_spady", TERMS),
}
FEWEST_PAIRS, LEAST_SECONDS = 20, 10


def table(n):
    rng = generator("release", n)
    x = rng.normal(size=(n, 5))
    data = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"])
    data["y"] = (x @ [1, -1, 0.5, 0.25, -0.5] + rng.logistic(size=n) > 0) * 1
    return data.assign(age=rng.integers(18, 90, n), g=rng.choice(["a", "b", "c"], n))


def million(quick):
    data = table(1000 if quick else 10**6)
    for label, (name, formula) in MILLION.items():
        yield label, partial(getattr(js, name), formula, data)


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


PARTS = {"million": million, "everyday": everyday}


def serve(part, quick):
    """One side: for each label that it reads, a fit's seconds and numbers."""
    js.enable_cache()
    fits = dict(PARTS[part](quick))
    for line in sys.stdin:
        started = time.perf_counter()
        fit = fits[line.strip()]()
        taken = time.perf_counter() - started
        numbers = np.nan_to_num(fit.tidy()[["estimate", "std_error"]]).ravel().tolist()
        print(json.dumps([taken, numbers]), flush=True)


def side(source, part, quick):
    command = [sys.executable, __file__, "--serve", part, *["--quick"] * quick]
    environment = {**os.environ, "PYTHONPATH": str(source)}
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def ask(process, label):
    print(label, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def compared(part, release, quick):
    here = Path(__file__).resolve().parents[1]
    with side(release or here, part, quick) as then, side(here, part, quick) as now:
        for label, _ in PARTS[part](quick):
            old, new = (np.array(ask(process, label)[1]) for process in (then, now))
            pairs = [(ask(then, label)[0], ask(now, label)[0])]
            while not quick and (len(pairs) < FEWEST_PAIRS or np.sum(pairs) < LEAST_SECONDS):
                pairs.append((ask(then, label)[0], ask(now, label)[0]))
            before, after = np.transpose(pairs)
            gaps = np.abs(new - old) / np.maximum(np.abs(old), 1e-3)
            yield {
                "fit": label,
                "release s": np.median(before),
                "now s": np.median(after),
                "ratio": np.median(after / before),
                "largest relative gap": gaps.max(initial=0),
            }


if __name__ == "__main__":
    args = options(
        __doc__, parts=list(PARTS), release="a folder that holds it", serve="internal: one side"
    )
    if args.serve:
        serve(args.serve, args.quick)
    else:
        for part in args.only:
            show(part, compared(part, args.release, args.quick))
