"""Fixed effects, a binary outcome under selection, and a chosen treatment: coverage and speed.

Coverage is averaged over a design's coefficients, which are ratios to the first. A bias is the
median error that is largest in size among them. The part "speed" needs R with survival.
"""

import shutil
import subprocess
import tempfile
from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import objection_designs as designs
import pandas as pd
from common import covers, generator, options, rmse, seconds, show
from objection_designs import PANEL_LAWS, PANEL_SLOPES, TwoEquations

import jaxsemi as js

PANEL, TREATED = "y ~ x1 + x2 + x3 + t", "y ~ x1 + x2 + x3 + d"
RANDOM_EFFECTS_SAMPLES = 40  # they are slow, and their bias is plain
CLOGIT = """
library(survival); d <- read.csv("{path}")
fit <- function() clogit(y ~ x1 + x2 + x3 + t + strata(id), d, method = "exact")
cat(median(replicate({repeats}, system.time(b <<- coef(fit()), gcFirst = FALSE)[3])), b)
"""


def ratios(fit, names):
    table = fit._inference.renormalized(list(fit.params.index).index("x1"), 0.05)
    return table.set_axis(fit.params.index).loc[names]


def record(found, name, table, truth):
    found[f"{name} cover"].append(covers(table, truth))
    found[f"{name} error"].append(table["estimate"].to_numpy() - truth)
    found[f"{name} length"].append((table["upper"] - table["lower"]).to_numpy())


def share(values):
    return 100 * np.mean(values)


def bias(errors):
    medians = np.median(errors, axis=0)
    return medians[abs(medians).argmax()]


def fixed_effects(samples):
    truth = PANEL_SLOPES[1:]
    for (people, periods), error in product([(2000, 2), (400, 8)], PANEL_LAWS):
        rng, found = generator("fixed effects", periods, error), defaultdict(list)
        for sample in range(samples):
            data, effects = designs.panel(people, periods, error, rng)
            fit = js.fixed_effects(PANEL, data)
            fits = {"score": fit, "logit": fit.baseline, "pooled": js.probit(PANEL, data)}
            if sample < RANDOM_EFFECTS_SAMPLES:
                random = js.panel_sieve(PANEL, data, sizes=3, n_starts=1)
                found["rejected"].append(random.independence_test().pvalue < 0.05)
                fits["random"] = random.baseline
            for name, own in fits.items():
                record(found, name, ratios(own, truth.index), truth.to_numpy())
            if np.isfinite(fit.bse[1:]).all():
                record(found, "effects", fit.marginal_effects()[:3], effects)
        yield {
            "periods": periods,
            "error": error,
            "coverage": share(found["score cover"]),
            "lowest": 100 * np.mean(found["score cover"], axis=0).min(),
            "median length": np.median(found["score length"]),
            "finite": share(np.isfinite(found["score length"])),
            "bias": bias(found["score error"]),
            "effects' coverage": share(found["effects cover"]),
            "logit's coverage": share(found["logit cover"]),
            "its length": np.median(found["logit length"]),
            "its bias": bias(found["logit error"]),
            "pooled bias": bias(found["pooled error"]),
            "random-effects bias": bias(found["random error"]),
            "independence rejected": share(found["rejected"]),
        }


def independence(samples):
    for (people, periods), error in [((1000, 2), "logistic"), ((400, 8), "skewed")]:
        rng = generator("independence", periods)
        panels = (designs.panel(people, periods, error, rng, False)[0] for _ in range(samples))
        fits = (js.panel_sieve(PANEL, data, sizes=6, n_starts=1) for data in panels)
        rejected = [fit.independence_test().pvalue < 0.05 for fit in fits]
        yield {"periods": periods, "rejected": share(rejected)}


def selection(samples):
    truth = pd.Series({"x2": -0.7, "x3": 0.5})
    points = pd.DataFrame({"x1": [-0.5, 0.5, 1.5], "x2": 0.0, "x3": 0.0})
    cells = [("skewed", "Gaussian"), ("bimodal", "negative")]
    cells += [("heavy", "Frank"), ("skewed", "Clayton"), ("bimodal", "none")]
    for design in (TwoEquations(*cell) for cell in cells):
        rng, found = generator("selection", *design), defaultdict(list)
        effects = designs.effects_on_selected(design)
        chances = designs.LAWS[design.law].cdf(points["x1"].to_numpy() - 0.5)
        for _ in range(samples):
            data = design.draw(2000, rng, 0.0)
            data["y"] = data["y"].where(data["d"] == 1)
            fit = js.selection("y ~ x1 + x2 + x3", data, selected="d ~ z + x1 + x2")
            for name, own in (("free", fit), ("probit", fit.baseline)):
                record(found, name, ratios(own, truth.index), truth.to_numpy())
                everyone = own.predict(points, everyone=True, interval=True)
                record(found, f"{name} everyone", everyone, chances)
            record(found, "effects", fit.marginal_effects(), effects)
            found["rejected"].append(fit.selection_test().pvalue < 0.05)
        errors = pd.DataFrame(found["free everyone error"]).dropna()
        yield {
            "errors": design.law,
            "copula": design.copula,
            "coverage": share(found["free cover"]),
            "length": np.median(found["free length"]),
            "bias": bias(found["free error"]),
            "effects' coverage": share(found["effects cover"]),
            "probit's coverage": share(found["probit cover"]),
            "its length": np.median(found["probit length"]),
            "its bias": bias(found["probit error"]),
            "everyone: identified": 100 * len(errors) / samples,
            "everyone: coverage": share(found["free everyone cover"]),
            "everyone: length": np.median(found["free everyone length"]),
            "everyone: bias": bias(errors) if len(errors) else np.nan,
            "probit's: coverage": share(found["probit everyone cover"]),
            "probit's: bias": bias(found["probit everyone error"]),
            "test rejects": share(found["rejected"]),
        }


def treatment(samples):
    cells = [(law, "Gaussian") for law in designs.LAWS]
    cells += [("skewed", "negative", True), ("bimodal", "none", True)]
    cells += [("skewed", "Frank"), ("skewed", "Clayton")]
    for design in (TwoEquations(*cell) for cell in cells):
        rng, found = generator("treatment", *design), defaultdict(list)
        truth = designs.treatment_effects(design)[[0, 1, 0]]
        for _ in range(samples):
            data = design.draw(2000, rng)
            fit = js.endogenous_treatment(TREATED, data, first_stage="d ~ z")
            record(found, "free", fit.treatment_effects(), truth)
            record(found, "probit", fit.baseline.treatment_effects(), truth)
            found["unconverged"].append(not fit.converged)
        free, probit = (
            {what: np.array(found[f"{name} {what}"]).T for what in ("cover", "error", "length")}
            for name in ("free", "probit")
        )
        yield {
            "errors": design.law,
            "copula": design.copula,
            "instrument": "0/1" if design.binary_instrument else "normal",
            "effect": truth[0],
            "coverage": share(free["cover"][0]),
            "length": np.median(free["length"][0]),
            "bias": np.mean(free["error"][0]),
            "RMSE": rmse(free["error"][0]),
            "on the treated": share(free["cover"][1]),
            "probit's coverage": share(probit["cover"][0]),
            "its length": np.median(probit["length"][0]),
            "its bias": np.mean(probit["error"][0]),
            "its RMSE": rmse(probit["error"][0]),
            "2SLS bias": np.mean(free["error"][2]),
            "unconverged": sum(found["unconverged"]),
        }


def exogeneity(samples):
    for design in (TwoEquations("bimodal", "none", True), TwoEquations("skewed", "none")):
        rng = generator("exogeneity", *design)
        tables = (design.draw(1000, rng) for _ in range(samples))
        fits = (js.endogenous_treatment(TREATED, d, first_stage="d ~ z") for d in tables)
        rejected = [fit.exogeneity_test().pvalue < 0.05 for fit in fits]
        yield {"errors": design.law, "true nulls rejected": share(rejected)}


def overidentification(samples):
    for count, instruments, binary in [(1000, 2, True), (2000, 4, True), (1000, 3, False)]:
        rng, row = (
            generator("instruments", instruments),
            {"rows": count, "instruments": instruments},
        )
        first = "w ~ " + " + ".join(f"z{j}" for j in range(instruments))
        for name, invalid, draws in (("true", 0.0, 3 * samples), ("false", 0.3, samples // 3)):
            tables = (
                designs.instrumented(count, instruments, binary, rng, invalid) for _ in range(draws)
            )
            fits = (js.control_function("y ~ x1 + x2 + w", d, first_stage=first) for d in tables)
            rejected = [fit.overidentification_test().pvalue < 0.05 for fit in fits]
            row[f"{name} nulls rejected"] = share(rejected)
        yield {"outcome": "binary" if binary else "numeric", **row}


def speed(sizes):
    for rows, periods in product(sizes, (2, 5, 20)):
        data = designs.panel(rows // periods, periods, "logistic", generator("speed"))[0]
        repeats, times = 21 if rows < 10**5 else 3, {}
        for method in ("score", "logit"):
            fit = js.fixed_effects(PANEL, data, method=method)
            call = partial(js.fixed_effects, PANEL, data, method=method)
            times[method] = np.median([seconds(call) for _ in range(repeats)])
        with tempfile.TemporaryDirectory() as folder:
            data.astype({"y": int}).to_csv(path := Path(folder, "panel.csv"), index=False)
            command = ["Rscript", "-e", CLOGIT.format(path=path, repeats=repeats)]
            done = subprocess.run(command, capture_output=True, text=True, check=True)
        theirs, *params = map(float, done.stdout.split())
        gap = abs(fit.params - params).max()
        yield {"rows": rows, "periods": periods, **times, "clogit": theirs, "largest gap": gap}


PARTS = {
    part.__name__: part
    for part in (fixed_effects, independence, selection, treatment, exogeneity, overidentification)
}

if __name__ == "__main__":
    args = options(__doc__, 300, (*PARTS, "speed"))
    for name in args.only:
        if name in PARTS:
            show(name, PARTS[name](args.samples))
        elif shutil.which("Rscript"):
            show("Warm seconds", speed([10_000] if args.quick else [10_000, 1_000_000]))
        else:
            print("\nThe speed of clogit was not measured, as there is no Rscript.")
