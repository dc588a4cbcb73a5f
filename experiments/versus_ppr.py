"""`sls` beside projection pursuit with one term, from base R. See benchmark.py."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import generator, rmse

import jaxsemi as js

DIRECTION = np.array([1, -1, 0.5, 0.25, -0.5]) / np.linalg.norm([1, -1, 0.5, 0.25, -0.5])
LINKS = {
    "saturating": lambda t: 1.5 * np.tanh(t),
    "square": np.square,
    "sine": lambda t: np.sin(2 * t),
}
PPR = """
samples <- array(readBin("{path}", "double", {n} * 6 * {count}), c({n}, 6, {count}))
for (i in c(1, seq_len({count}))) {{
  d <- as.data.frame(samples[, , i]); started <- Sys.time()
  fit <- ppr(V6 ~ ., data = d, nterms = 1, sm.method = "gcvspline")
  cat(as.numeric(Sys.time() - started, units = "secs"), fit$alpha, "\\n")
}}
"""


def error(direction):
    """The distance between unit vectors, whatever their sign."""
    unit = direction / np.linalg.norm(direction)
    return np.linalg.norm(unit * np.sign(unit @ DIRECTION) - DIRECTION)


def ours(sample):
    data = pd.DataFrame(sample.T).add_prefix("x")
    started = time.perf_counter()
    fit = js.sls("x5 ~ .", data)
    return [time.perf_counter() - started, *fit.params]


def theirs(samples):
    with tempfile.TemporaryDirectory() as folder:
        samples.tofile(path := Path(folder, "samples.bin"))
        script = PPR.format(path=path, n=samples.shape[2], count=len(samples))
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return np.loadtxt(done.stdout.splitlines())[1:]  # the first fit warms R up


def comparison(link, n, count):
    rng = generator("ppr", link, n)
    x = rng.normal(size=(count, len(DIRECTION), n))
    y = LINKS[link](DIRECTION @ x) + 0.5 * rng.normal(size=(count, n))
    samples = np.concatenate([x, y[:, None]], axis=1)
    ours(samples[0])
    found = {"sls": np.array([*map(ours, samples)]), "ppr": theirs(samples)}
    times = {name: np.median(rows[:, 0]) for name, rows in found.items()}
    errors = {name: [*map(error, rows[:, 1:])] for name, rows in found.items()}
    return {
        "link": link,
        "n": f"{n:,}",
        "samples": count,
        **{f"{name} s": value for name, value in times.items()},
        "ratio": times["sls"] / times["ppr"],
        **{f"{name} RMSE": rmse(values) for name, values in errors.items()},
        "ratio of median errors": np.median(errors["sls"]) / np.median(errors["ppr"]),
    }
