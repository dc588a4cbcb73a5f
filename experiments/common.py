"""What the experiments share: options, seeds, timing and printing."""

import argparse
import os
import resource
import sys
import tempfile
import time
import warnings
import zlib
from unittest.mock import patch

import numpy as np
import pandas as pd

import jaxsemi as js

LARGEST_ERROR = 0.015  # the standard error of a coverage figure
SAMPLES = 220  # enough for that, if the coverage is 95%


def options(description, samples=None, parts=(), **more):
    """The command line. `--quick` shrinks a study until it only shows that the code runs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true")
    if samples:
        parser.add_argument("--samples", type=int, dest="chosen_samples")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name, help_text in more.items():
        parser.add_argument(f"--{name}", help=help_text)
    args = parser.parse_args()
    if samples:
        # A part that has a default of its own reads `chosen_samples`.
        args.chosen_samples = 3 if args.quick else args.chosen_samples
        args.samples = args.chosen_samples or samples
    # Simulations keep every fit, doubtful or not, and count those that did not converge.
    warnings.simplefilter("ignore", js.JaxsemiWarning)
    return args


def generator(*labels):
    """A random generator that depends only on the cell of the study that it serves."""
    return np.random.default_rng(zlib.crc32(repr(labels).encode()))


class Tally:
    """Counts out a cell's samples: `least`, then more until each coverage is precise enough.

    The loop calls `add` with each sample's hits. A figure that averages several coefficients gets
    the standard error of that average. A run of fewer than SAMPLES is a trial, and never grows.
    """

    def __init__(self, least):
        self.least, self.drawn, self._shares = least, 0, {}

    def add(self, figure, hits):
        self._shares.setdefault(figure, []).append(np.mean(hits))

    def percentages(self):
        return {figure: 100 * np.mean(shares) for figure, shares in self._shares.items()}

    def _is_precise(self):
        errors = (np.std(shares) / np.sqrt(len(shares)) for shares in self._shares.values())
        return max(errors, default=0) <= LARGEST_ERROR

    def __iter__(self):
        while self.drawn < self.least or (self.least >= SAMPLES and not self._is_precise()):
            self.drawn += 1
            yield self.drawn - 1


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def rate(sizes, errors):
    """The exponent r in error ~ n^r."""
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def seconds(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def cold_and_warm(call, repeats=3):
    """The time of the first call, with an empty cache on disk, and the median of later ones."""
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, JAXSEMI_CACHE_DIR=empty):
        cold = seconds(call)
    return cold, float(np.median([seconds(call) for _ in range(repeats)]))


def probit_seconds(y, x):
    """statsmodels' Probit with its standard errors, warm: the yardstick for speed."""
    import statsmodels.api as sm

    return cold_and_warm(lambda: sm.Probit(y, sm.add_constant(x)).fit(disp=0).bse)[1]


def peak_gigabytes():
    per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * per_unit / 1e9


def show(title, rows):
    """Print dicts as the rows of a Markdown table, each as soon as it is ready."""
    print(f"\n{title}\n")
    for position, row in enumerate(rows):
        if not position:
            print("|", " | ".join(row), "|\n|" + " --- |" * len(row))
        cells = (
            f"{v:.3g}" if isinstance(v, float) else "" if pd.isna(v) else str(v)
            for v in row.values()
        )
        print("|", " | ".join(cells), "|", flush=True)
