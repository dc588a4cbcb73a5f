"""This checkout beside an earlier release: the same numbers, and no more time.

    git archive b6c9b3d | tar -x -C RELEASE
    python experiments/versus_release.py --release RELEASE

Each side runs in processes of its own, by turns, and the fastest of its warm fits counts.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import generator, options, seconds, show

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
ROUNDS, REPEATS = 5, 4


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


def fastest(fit, repeats):
    """Quick fits are repeated for a second, since single timings of them are noisy."""
    times = [seconds(fit) for _ in range(repeats)]
    while sum(times) < 1:
        times.append(seconds(fit))
    return min(times)


def measure(part, quick):
    js.enable_cache()
    found = {}
    for label, fit in PARTS[part](quick):
        numbers = np.nan_to_num(fit().tidy()[["estimate", "std_error"]]).ravel().tolist()
        found[label] = fastest(fit, 1 if quick else REPEATS), numbers
    print(json.dumps(found))


def compared(part, release, quick):
    def run(source):
        command = [sys.executable, __file__, "--measure", part, *["--quick"] * quick]
        environment = {**os.environ, "PYTHONPATH": str(source)}
        return json.loads(
            subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
        )

    here = Path(__file__).resolve().parents[1]
    rounds = [(run(release or here), run(here)) for _ in range(1 if quick else ROUNDS)]
    for label in rounds[0][0]:
        then, now = (min(pair[side][label][0] for pair in rounds) for side in (0, 1))
        old, new = (np.array(side[label][1]) for side in rounds[0])
        gap = np.max(np.abs(new - old) / np.maximum(np.abs(old), 1e-3), initial=0)
        yield {
            "fit": label,
            "release s": then,
            "now s": now,
            "ratio": now / then,
            "largest relative gap": gap,
        }


if __name__ == "__main__":
    args = options(
        __doc__, parts=list(PARTS), release="a folder that holds it", measure="internal: one side"
    )
    if args.measure:
        measure(args.measure, args.quick)
    else:
        for part in args.only:
            show(part, compared(part, args.release, args.quick))
