"""Coverage, accuracy, the tests' size and the speed of the models with a second index."""

import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
from common import (
    Tally,
    cold_and_warm,
    covers,
    generator,
    options,
    peak_gigabytes,
    probit_seconds,
    show,
)
from second_designs import COLUMNS, DESIGNS, HALVES

import jaxsemi as js

TESTS = {
    "control_function": "exogeneity_test",
    "double_index": "second_index_test",
    "selection": "selection_test",
}
SIZES = (1000, 4000)


def fit_of(design, data):
    formula, settings = design.arguments
    return getattr(js, design.estimator)(formula, data, **settings)


def over(fit, lead):
    """A baseline's ratios, with Fieller's intervals like ours."""
    names = fit.params.index
    table = fit._inference.renormalized(names.get_loc(lead), 0.05).set_axis(names)
    return table.rename(lambda name: name.removeprefix("log sd: ") if "log sd" in lead else name)


def tables(design, fit):
    """For each kind of number: ours, and the baseline's if it has one."""
    if design.estimator == "selection":
        found = {"coefficients": [fit.tidy()], "second": [fit.selection_equation()]}
    else:
        found = {"coefficients": [fit.tidy()], "effects": [fit.marginal_effects()]}
    if design.estimator == "double_index":
        found |= {"z effects": found["effects"], "second": [fit.second_index()]}
    with suppress(js.DataError):
        usual = fit.baseline
        if design.estimator == "selection":
            found["coefficients"].append(usual.tidy())
        else:
            found["coefficients"].append(over(usual, "x1"))
            found["effects"].append(usual.marginal_effects())
        if "log sd: z1" in usual.params:
            found["second"].append(over(usual, "log sd: z1")[-len(found["second"][0]) :])
    return found


def record(table, truth):
    table = table.loc[truth.index]
    return covers(table, truth), abs(table["estimate"] - truth), table["upper"] - table["lower"]


def summarised(records):
    """Coverage averaged over the coefficients, then the lowest and the highest single one."""
    each = 100 * records[:, 0].mean(axis=0)
    return f"{each.mean():.1f} ({each.min():.1f} to {each.max():.1f})"


def cell(estimator, law, name, n, samples):
    """Errors and lengths are medians for each coefficient, over the baseline's, then averaged."""
    design = DESIGNS[estimator][law]
    truth, rejected, failed = design.truth(name), [], 0
    records, tally = {kind: ([], []) for kind in truth}, Tally(samples)
    for sample in tally:
        try:
            fit = fit_of(design, design.draw(name, n, generator(estimator, law, name, n, sample)))
        except js.DataError:
            failed += 1
            continue
        failed += not fit.converged
        rejected.append(getattr(fit, TESTS[estimator])().pvalue < 0.05)
        for kind, pair in {} if law == "null" else tables(design, fit).items():
            for kept, table in zip(records[kind], pair, strict=False):
                kept.append(record(table, truth[kind]))
            tally.add(kind, records[kind][0][-1][0])
    row = {"law": law, "regressors": name, "n": n, "samples": tally.drawn, "failed": failed}
    row["rejects %"] = 100 * np.mean(rejected)
    for kind, (own, usual) in {} if law == "null" else records.items():
        own, usual = np.array(own, float), np.array(usual, float)
        row[f"{kind} %"] = summarised(own)
        row[f"{kind} baseline %"] = row[f"{kind} error"] = row[f"{kind} length"] = None
        if len(usual):
            with np.errstate(all="ignore"):  # intervals may be endless
                ratios = (np.median(own, axis=0) / np.median(usual, axis=0))[1:].mean(axis=1)
            row[f"{kind} baseline %"] = summarised(usual)
            row[f"{kind} error"], row[f"{kind} length"] = ratios
    return row


def prediction_cell(estimator, law, samples):
    """At 20 rows of a further sample, for 1,000 rows of skewed regressors."""
    design = DESIGNS[estimator][law]
    new, found = design.draw("skewed", 1000, generator("new rows")).dropna()[:20], []
    for sample in range(samples):
        fit = fit_of(design, design.draw("skewed", 1000, generator("predictions", law, sample)))
        table = fit.predict(new, interval=True)
        found.append([covers(table, design.mean(new)), table["upper"] - table["lower"]])
    hits, lengths = np.mean(found, axis=0)
    coverage = f"{100 * hits.mean():.1f} ({100 * hits.min():.1f})"
    return {"estimator": estimator, "law": law, "% (lowest)": coverage, "length": lengths.mean()}


def timing(estimator, n):
    """A warm fit with its errors, beside statsmodels' probit on five regressors."""
    import statsmodels.formula.api as smf

    design = DESIGNS[estimator]["normal"]
    data, repeats = design.draw("normal", n, generator("speed")), 3 if n > 10_000 else 51
    data["b"] = 1.0 * (data["x1"] > generator("probit").normal(size=n))
    cold, warm = cold_and_warm(lambda: fit_of(design, data).bse, repeats)
    peak, formula = peak_gigabytes(), "b ~ " + " + ".join(COLUMNS)
    by_formula = cold_and_warm(lambda: smf.probit(formula, data).fit(disp=0).bse, repeats)[1]
    by_arrays = probit_seconds(data["b"].to_numpy(), data[COLUMNS].to_numpy())
    row = {"estimator": estimator, "n": f"{n:,}", "cold s": cold, "warm s": warm, "GB": peak}
    return row | {"over smf.probit": warm / by_formula, "over Probit on arrays": warm / by_arrays}


def coverage(args, estimator):
    names = HALVES[args.half or "set_aside"]
    cells = [(law, name, n) for law in DESIGNS[estimator] for name in names for n in SIZES]
    cells = [c for c in cells if re.search(args.cells or "", " ".join(map(str, c)))]
    for title, null in (("Coverage", False), ("Size of the test", True)):
        chosen = [c for c in cells if (c[0] == "null") == null][
            : int(not null) if args.quick else None
        ]
        rows = (cell(estimator, *c, args.samples) for c in chosen)
        show(f"{title}: {estimator}", rows)


if __name__ == "__main__":
    args = options(
        __doc__,
        samples=300,
        parts=(*DESIGNS, "predictions", "speed"),
        half="tuning or, by default, set_aside",
        cells="a pattern that picks cells by their law, regressors and n",
        time="an estimator and a size, such as selection,1000, to time in this process",
    )
    if args.time:
        estimator, size = args.time.split(",")
        show("Speed", [timing(estimator, int(size))])
        sys.exit()
    for estimator in (name for name in DESIGNS if name in args.only):
        coverage(args, estimator)
    if "predictions" in args.only:
        laws = [(name, law) for name in DESIGNS for law in ("normal", "curved")]
        rows = (prediction_cell(*pair, args.samples) for pair in laws[: 1 if args.quick else None])
        show(f"Predictions, {args.samples} samples a row", rows)
    if "speed" in args.only and not args.quick:  # each in its own process, for its peak memory
        for case in (f"{name},{n}" for n in (1000, 1_000_000) for name in DESIGNS):
            subprocess.run([sys.executable, __file__, "--time", case], check=True)
