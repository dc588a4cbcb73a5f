"""Single answers: coverage, every method's rate, and a design that defeats the logit."""

from itertools import product

import numpy as np
import pandas as pd
from common import Tally, covers, generator, options, rate, rmse, show
from valuation_designs import (
    AT,
    BIDS,
    FOLLOWING,
    FORMULA,
    NOISES,
    draw,
    draw_cells,
    draw_lopsided,
    truth,
)

import jaxsemi as js

# label: (options, what is measured, the rate in theory)
ESTIMATORS = {
    "curve": ({"method": "curve"}, "mean at x", -0.5),
    "density_weighting": ({"method": "density_weighting"}, "mean at x", -0.5),
    "spacings": ({"method": "spacings"}, "mean at x", -0.5),
    "curve, median": ({"method": "curve"}, "median at x", -0.4),
    "design_weighting": ({"method": "design_weighting"}, "mean at x", -0.5),
    "least_squares": ({"coefficients": "least_squares"}, "slope", -0.5),
    "one_step": ({"coefficients": "one_step"}, "slope", -0.5),
    "kernel_weighting": ({"method": "kernel_weighting"}, "mean at x", -0.4),
    "kernel_curve": ({"method": "kernel_curve"}, "mean at x", -0.4),
    "kernel_curve, median": ({"method": "kernel_curve"}, "median at x", -1 / 3),
}
VALID_FOR_LEVELS = 4  # the first four


def feature(fit, name):
    return getattr(fit, name.split()[0])(AT if name.endswith("at x") else None)


def coverage(noise, bids, samples):
    rng, target, tally = generator("valuation", noise, bids), truth(noise), Tally(samples)
    for _ in tally:
        fit = js.valuation(FORMULA, draw(rng, noise, bids, 1000))
        for name, value in target.items():
            tally.add(name, covers(feature(fit, name), value))
    return {"noise": noise, "bids": bids, "samples": tally.drawn, **tally.percentages()}


def rates(label, samples, sizes):
    """Errors are pooled over the three noises."""
    settings, name, theory = ESTIMATORS[label]
    row, targets = {"estimator": label, "theory": theory}, {noise: truth(noise) for noise in NOISES}
    for bids, (_, design) in BIDS.items():
        row[bids] = None
        if design is None and list(ESTIMATORS).index(label) >= VALID_FOR_LEVELS:
            continue
        errors = []
        for n in sizes:
            rng, found = generator("rates", bids, n), []
            for noise in np.resize(list(NOISES), samples):
                fit = js.valuation(FORMULA, draw(rng, noise, bids, n), design=design, **settings)
                slope = name == "slope"
                found.append(
                    fit.params["x1"] - 1
                    if slope
                    else feature(fit, name)["estimate"][0] - targets[noise][name]
                )
            errors.append(rmse(found))
        row[bids] = f"{rate(sizes, errors):.2f} ({errors[0]:.3f} to {errors[-1]:.3f})"
    return row


# options: whether the bids' true density is given. Each is tried with bids that follow x.
DEPENDENT = [
    ({"method": "curve"}, False),
    ({"method": "spline"}, False),
    ({"method": "density_weighting"}, False),
    ({"method": "spacings"}, False),
    ({"method": "kernel_curve"}, False),
    ({"method": "probit"}, False),
    *product(
        [
            {"method": "design_weighting"},
            {"method": "kernel_weighting"},
            {"coefficients": "least_squares"},
            {"coefficients": "least_squares", "weights": "efficient"},
            {"coefficients": "one_step"},
        ],
        [True, False],
    ),
]


def dependent(settings, known, samples):
    """The three noises take turns, except that the probit gets its own."""
    rng, truths = generator("dependent"), {"mean": 9.75, "mean at x": 10, "slope": 1}
    noises = ["normal"] if settings.get("method") == "probit" else list(NOISES)
    design = FOLLOWING["follows x"][1] if known else None
    tables, tally = {name: [] for name in truths}, Tally(samples)
    for sample in tally:
        data = draw(rng, noises[sample % len(noises)], "follows x", 1000)
        fit = js.valuation(FORMULA, data, design=design, **settings)
        found = {"mean": fit.mean(), "mean at x": fit.mean(AT), "slope": fit.tidy().iloc[1:2]}
        for name, table in found.items():
            tables[name].append(table)
            if not table.empty:  # the kernel methods have no slopes
                tally.add(name, covers(table, truths[name]))
    return {
        "estimator": ", ".join(settings.values()) + ", design given" * known,
        "samples": tally.drawn,
        **{name: described(pd.concat(tables[name]), true) for name, true in truths.items()},
    }


def described(table, true):
    if table.empty:
        return None
    length = (table["upper"] - table["lower"]).median()
    return f"{100 * covers(table, true).mean():.1f} ({length:.3g})"


def by_cells(samples):
    rng = generator("cells")
    fits = [js.valuation("yes ~ rich", draw_cells(rng, 1000)) for _ in range(samples)]
    bounds = pd.concat(fit._features(0.05).loc[["mean, lower bound"]] for fit in fits)
    shares = pd.concat(fit.acceptance([20]) for fit in fits)
    return {"lower bound": described(bounds, 25), "share above 20": described(shares, 0.75)}


def lopsided(method, samples):
    rng = generator("lopsided")
    means = [
        js.valuation("yes ~ x1", draw_lopsided(rng, 1000), method=method).mean()
        for _ in range(samples)
    ]
    bias = float(np.mean([mean["estimate"][0] - 14 for mean in means]))
    return {
        "method": method,
        "bias": bias,
        "coverage %": 100 * np.mean([covers(m, 14) for m in means]),
    }


if __name__ == "__main__":
    args = options(__doc__, samples=300, parts=("coverage", "dependent", "rates", "logit"))
    if "coverage" in args.only:
        show(
            "Coverage in % at n = 1,000",
            (
                coverage(*c, args.samples)
                for c in list(product(NOISES, BIDS))[: 1 if args.quick else None]
            ),
        )
    if "dependent" in args.only:
        show(
            "Coverage in % (and length) with bids that follow x",
            (dependent(*case, args.samples) for case in DEPENDENT[-1 if args.quick else 0 :]),
        )
        show("Turnbull's estimator, averaged over cells", [by_cells(args.samples)])
    if "rates" in args.only:
        sizes, count = [500, 1000] if args.quick else [1000, 16_000], args.chosen_samples or 60
        show(
            f"Rate (and RMSE) over n = {sizes}, {count} samples",
            (rates(label, count, sizes) for label in list(ESTIMATORS)[: 1 if args.quick else None]),
        )
    if "logit" in args.only:
        rows = (lopsided(method, args.samples) for method in ("auto", "logit"))
        show(f"A mean of 14, {args.samples} samples", rows)
