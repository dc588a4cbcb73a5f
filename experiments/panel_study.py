"""Accuracy and coverage of panel_sieve, and its speed beside lme4's glmer."""

import shutil
import subprocess
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from common import (
    SAMPLES,
    Tally,
    cold_and_warm,
    covers,
    generator,
    options,
    peak_gigabytes,
    rmse,
    show,
)
from panel_designs import BETA, ERRORS, FORMULA, HETEROGENEITY, TRAIN_FORMULA, draw, train

import jaxsemi as js

GRID = np.linspace(-6, 6, 241)
TIMED = [
    ("triangular", 3000, 4),
    ("triangular", 3000, 8),
    ("narrow triangular", 3000, 8),
    ("triangular", 30_000, 8),
]
GLMER = """
suppressMessages(library(lme4)); d <- read.csv("{path}")
fit <- function() glmer({formula} + (1 | id), d, binomial("probit"), nAGQ = 15)
invisible(fit()); t <- system.time(m <- fit())[["elapsed"]]
cat(t, fixef(m), sqrt(unlist(VarCorr(m))))
"""


def errors(fit, heterogeneity, error):
    return {
        "coefficients": rmse(fit.params[BETA.index] - BETA),
        "U": np.abs(fit.heterogeneity.cdf(GRID) - HETEROGENEITY[heterogeneity].cdf(GRID)).max(),
        "error": np.abs(fit.error.cdf(GRID) - ERRORS[error].cdf(GRID)).max(),
    }


def has_two_modes(distribution):
    """Whether some point's density is under three quarters of the peak on each side of it."""
    density = distribution.pdf(GRID)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return bool(((density < 0.75 * peaks) & (peaks > 0.3 * density.max())).any())


def coverage(heterogeneity, error, people, samples):
    rng, rows, tally = generator("panel", heterogeneity, error), [], Tally(samples)
    for _ in tally:
        fit = js.panel_sieve(FORMULA, draw(rng, heterogeneity, error, people, 8))
        found, probit = errors(fit, heterogeneity, error), fit.baseline.params
        tally.add("coverage %", covers(fit.conf_int().loc[BETA.index], BETA))
        baseline = rmse(probit[BETA.index] / probit["v"] - BETA)
        rows.append(
            [
                found["U"],
                has_two_modes(fit.heterogeneity),
                not fit.converged,
                found["coefficients"],
                baseline,
            ]
        )
    largest, bimodal, stuck, ours, probit = np.array(rows).T
    return {
        "U": heterogeneity,
        "error": error,
        "samples": tally.drawn,
        **tally.percentages(),
        "largest error of U's cdf": largest.mean(),
        "two modes %": 100 * bimodal.mean(),
        "RMSE / probit's": rmse(ours) / rmse(probit),
        "not converged": int(stuck.sum()),
    }


def consistency(heterogeneity, error, answers, sizes, samples):
    means = []
    for people in sizes:
        rng = generator("panel", heterogeneity, error, answers, people)
        fits = (
            js.panel_sieve(FORMULA, draw(rng, heterogeneity, error, people, answers), n_starts=1)
            for _ in range(samples)
        )
        found = [errors(fit, heterogeneity, error) for fit in fits]
        means.append({name: np.mean([row[name] for row in found]) for name in found[0]})
    changes = {f"{name} (fit)": " to ".join(f"{m[name]:.3f}" for m in means) for name in means[0]}
    return {"U": heterogeneity, "error": error, "T": answers, **changes}


def versus_glmer(label, formula, data, run_glmer=True):
    fits = []
    first, warm = cold_and_warm(lambda: fits.append(js.panel_sieve(formula, data)), 1)
    row = {
        "data": label,
        "sizes": str(fits[0].sizes),
        "first call": first,
        "warm": warm,
        "peak GB": peak_gigabytes(),
        "glmer seconds": None,
        "largest gap in the probit": None,
    }
    if run_glmer and shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            data.astype(float).to_csv(path := Path(folder, "panel.csv"), index=False)
            script = GLMER.format(path=path, formula=formula)
            output = subprocess.run(
                ["Rscript", "-e", script], capture_output=True, text=True
            ).stdout
        if output:
            seconds, *params = map(float, output.split())
            row |= {
                "glmer seconds": seconds,
                "largest gap in the probit": np.abs(fits[0].baseline.params - params).max(),
            }
    return row


def speed(quick):
    yield versus_glmer("Train", TRAIN_FORMULA, train())
    for error, people, answers in [] if quick else TIMED:
        data = draw(generator("panel speed"), "bimodal", error, people, answers)
        label = f"{error}, N = {people:,}, T = {answers}"
        yield versus_glmer(label, FORMULA, data, people <= 3000)


if __name__ == "__main__":
    args = options(__doc__, samples=SAMPLES, parts=("coverage", "consistency", "speed"))
    cells = list(product(HETEROGENEITY, ERRORS))[: 1 if args.quick else None]
    if "coverage" in args.only:
        people = 200 if args.quick else 2000
        show(
            f"N = {people}, T = 8",
            (coverage(*c, people, args.samples) for c in cells),
        )
    if "consistency" in args.only:
        sizes, count = ((150, 200), 1) if args.quick else ((500, 8000), args.chosen_samples or 4)
        rows = (
            consistency(*c, t, sizes, count)
            for t in ((8,) if args.quick else (2, 4, 8))
            for c in cells
        )
        show(f"Mean errors at N = {sizes}, {count} samples", rows)
    if "speed" in args.only:
        show(
            "Default fits with a bimodal U; glmer is left blank without R and lme4",
            speed(args.quick),
        )
