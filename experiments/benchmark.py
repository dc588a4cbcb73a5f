"""Cold and warm times, memory, and peers. It runs on whatever device JAX finds.

Each row runs in a process of its own, so "cold" includes compiling and "GB" is that row's peak.
"""

import os
import platform
import shutil
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import everyday
import numpy as np
import pandas as pd
import valuation_designs
import varying_designs
import versus_ppr
from common import cold_and_warm, generator, options, peak_gigabytes, probit_seconds, show

import jaxsemi as js

NP = """
suppressMessages(library(np)); options(np.messages = FALSE); d <- read.csv("{path}")
cat(system.time(npindexbw(xdat = d[, -ncol(d)], ydat = d$y, method = "kleinspady",
                          nmulti = {starts}))[["elapsed"]])
"""


def alone(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def logistic(n, regressors):
    rng = generator("benchmark", n, regressors)
    x = rng.normal(size=(n, regressors))
    index = x @ np.resize([1, -1, 0.5, 0.25, -0.5], regressors) * np.sqrt(5 / regressors)
    return pd.DataFrame(x).add_prefix("x").assign(y=(index + rng.logistic(size=n) > 0) * 1.0)


def machine():
    import jax

    device = jax.devices()[0].device_kind
    return f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__} on {device}"


def price(estimator, n, regressors, against_probit=True):
    if estimator == "valuation":
        data = valuation_designs.draw(generator("benchmark"), "skewed", "continuous", n).rename(
            columns={"yes": "y"}
        )

        def fit():
            return js.valuation("y ~ x1 + x2", data).summary()  # with the mean and the median
    elif estimator == "varying_coefficients":
        data = varying_designs.draw(generator("benchmark"), 1, n)

        def fit():
            return js.varying_coefficients(varying_designs.FORMULA, data, bandwidth=0.05)
    else:
        data = logistic(n, regressors)

        def fit():
            return getattr(js, estimator)("y ~ .", data)

    cold, warm = cold_and_warm(fit, 1 if n * regressors > 10**7 else 3)
    row = {
        "estimator": estimator,
        "n": f"{n:,}",
        "regressors": regressors,
        "cold s": cold,
        "warm s": warm,
        "GB": peak_gigabytes(),
    }
    probit = (
        probit_seconds(data["y"].astype(float), data.drop(columns="y")) if against_probit else None
    )
    return {**row, "Probit s": probit, "warm / Probit": probit and warm / probit}


def peer(n, starts):
    data = logistic(n, 5)
    cold, warm = cold_and_warm(lambda: js.klein_spady("y ~ .", data), 9)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        theirs = subprocess.run(
            ["Rscript", "-e", NP.format(path=path, starts=starts)],
            capture_output=True,
            text=True,
            check=True,
        )
    slow = float(theirs.stdout.split()[-1])
    return {
        "n": f"{n:,}",
        "np's starts": starts,
        "np s": slow,
        "cold s": cold,
        "warm s": warm,
        "np / cold": round(slow / cold),
        "np / warm": round(slow / warm),
    }


def has_np():
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", "library(np)"], capture_output=True).returncode
    )


def path(n):
    warnings.simplefilter("ignore", js.IdentificationWarning)  # the narrowest bandwidth draws one
    data = logistic(n, 5)
    fit = js.klein_spady("y ~ .", data)
    widths = fit.bandwidth * np.geomspace(0.5, 2, 32)
    together, memory = cold_and_warm(lambda: fit.bandwidth_path(widths), 1)[1], peak_gigabytes()
    apart = cold_and_warm(
        lambda: [js.klein_spady("y ~ .", data, bandwidth=width) for width in widths], 1
    )[1]
    return {
        "n": f"{n:,}",
        "path s": together,
        "32 fits s": apart,
        "ratio": together / apart,
        "GB": memory,
    }


def single_precision(estimator, n):
    data, function = logistic(n, 5), getattr(js, estimator)
    double, single = (function("y ~ .", data, dtype=dtype) for dtype in ("float64", "float32"))
    gap = ((single.params - double.params).abs() / double.bse).max()
    return {
        "estimator": estimator,
        "n": f"{n:,}",
        "largest gap in standard errors": gap,
        "warnings": len(single.notes),
    }


if __name__ == "__main__":
    parts = ("everyday", "ppr", "index", "wide", "huge", "others", "np", "path", "float32")
    args = options(
        __doc__, parts=parts, starts="how many starts np makes (default 1; its own default is 5)"
    )
    scale = 500 if args.quick else 1
    million, both = 1_000_000 // scale, ("sls", "klein_spady")
    prices = {
        "index": [(e, n, 5) for n in (million // 10, million) for e in both],
        "wide": [(e, million, 50) for e in both],
        "huge": [(e, 10 * million, 5, False) for e in both],
        "others": [
            ("smoothed_score", million, 5),
            ("valuation", million, 3),
            ("varying_coefficients", million // 10, 3),
        ],
    }
    print(alone(machine))
    if "everyday" in args.only:
        show("Warm calls on real data", alone(everyday.warm_calls, 1 if args.quick else 15))
    if "ppr" in args.only and shutil.which("Rscript"):
        counts = {1000: 3} if args.quick else {1000: 200, 10_000: 40, 100_000: 8}
        cases = ((link, *size) for size in counts.items() for link in versus_ppr.LINKS)
        show("sls beside R's ppr, warm", (alone(versus_ppr.comparison, *case) for case in cases))
    elif "ppr" in args.only:
        print("\nSkipped ppr: R is not installed.")
    if cells := [cell for part in args.only for cell in prices.get(part, [])]:
        show(
            "Default fits with their errors, beside statsmodels' Probit",
            (alone(price, *c) for c in cells),
        )
    if "np" in args.only and has_np():
        show(
            "Klein-Spady beside R's npindexbw",
            [alone(peer, 200 if args.quick else 5000, int(args.starts or 1))],
        )
    elif "np" in args.only:
        print("\nSkipped npindexbw: R or its package np is not installed.")
    if "path" in args.only:
        show(
            "32 bandwidths, warm",
            (alone(path, n) for n in ([1000] if args.quick else [1000, 100_000])),
        )
    if "float32" in args.only:
        show(
            "float32 against float64",
            (alone(single_precision, e, million) for e in (*both, "smoothed_score")),
        )
