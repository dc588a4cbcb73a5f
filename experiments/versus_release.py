"""This checkout beside an earlier release: the same numbers, and no more time.

    git archive b6c9b3d | tar -x -C RELEASE
    python experiments/versus_release.py --release RELEASE

Each side runs in processes of its own, by turns, and the fastest of its warm fits counts.
"""

import json
import os
import subprocess
import sys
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
ROUNDS, REPEATS = 2, 4


def table(n):
    rng = generator("release", n)
    x = rng.normal(size=(n, 5))
    data = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"])
    data["y"] = (x @ [1, -1, 0.5, 0.25, -0.5] + rng.logistic(size=n) > 0) * 1
    return data.assign(age=rng.integers(18, 90, n), g=rng.choice(["a", "b", "c"], n))


def million(quick):
    data = table(1000 if quick else 10**6)
    for label, (name, formula) in MILLION.items():
        yield label, lambda name=name, formula=formula: getattr(js, name)(formula, data)


PARTS = {"million": million}


def measure(part, quick):
    js.enable_cache()
    found = {}
    for label, fit in PARTS[part](quick):
        numbers = np.nan_to_num(fit().tidy()[["estimate", "std_error"]]).ravel().tolist()
        found[label] = min(seconds(fit) for _ in range(1 if quick else REPEATS)), numbers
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
