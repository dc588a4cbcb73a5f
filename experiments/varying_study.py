"""Table 1 and Figure 1 of Tanaka and Hoshino (2012), and the bands and test built on the curves."""

import numpy as np
import pandas as pd
from common import SAMPLES, Tally, covers, generator, options, rmse, show
from index_designs import BETA, FORMULA as INDEX_FORMULA, draw as draw_index
from real_designs import load
from varying_designs import FORMULA, beta, draw

import jaxsemi as js

# (model, n): the paper's mean RMSE for its estimator and for the local probit
PAPER = {
    (1, 150): (0.327, 0.268),
    (1, 500): (0.188, None),
    (2, 150): (0.334, 0.264),
    (2, 500): (0.190, None),
    (3, 150): (0.432, 0.603),
}
PAPER_BANDWIDTH = {150: 0.07, 500: 0.05}
TABLE_SAMPLES = 500


def curves(model, n, samples):
    """Each method's estimates at every z, over the same samples."""
    fixed = PAPER_BANDWIDTH[n]
    methods = {
        "default": {},
        "(2.9)": {"method": "paper", "bandwidth": fixed},
        "(2.12)": {"method": "paper_probit", "bandwidth": fixed},
    }
    methods["local probit"] = {"method": "probit"}
    rng, found = generator("tanaka", model, n), {name: [] for name in methods}
    for data in (draw(rng, model, n) for _ in range(samples)):
        for name, settings in methods.items():
            curve = js.varying_coefficients(FORMULA, data, vcov="none", **settings).curve(data["z"])
            found[name].append(curve["x2"] / curve["x1"])
    return {name: np.array(rows) for name, rows in found.items()}


def table_rows(estimates):
    for (model, n), found in estimates.items():
        truth = beta(np.arange(1, n + 1) / n)
        errors = {
            name: np.mean([rmse(row - truth) for row in rows]) for name, rows in found.items()
        }
        yield {
            "model": model,
            "n": n,
            **errors,
            "paper: (2.9)": PAPER[model, n][0],
            "paper: (2.12)": PAPER[model, n][1],
        }


def figure(estimates, path):
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(
        3, len(estimates), figsize=(13, 7), sharex=True, sharey=True, layout="constrained"
    )
    for column, ((model, n), found) in zip(axes.T, estimates.items(), strict=True):
        z = np.arange(1, n + 1) / n
        for ax, name in zip(column, ("default", "(2.9)", "(2.12)"), strict=True):
            ax.plot(z, beta(z), "k", z, np.quantile(found[name], [0.025, 0.975], axis=0).T, "C0:")
            ax.set(title=f"Model {model}, n = {n}: {name}", ylim=(-1.5, 4))
            ax.title.set_size(9)
    plt.savefig(path, dpi=75)


def bands(model, n, samples):
    rng, z = generator("bands", model), np.linspace(0.1, 0.9, 17)
    lengths, tally = [], Tally(samples)
    for _ in tally:
        band = js.varying_coefficients(FORMULA, draw(rng, model, n), vcov="none").bands(z)
        inside = (band["uniform_lower"] <= beta(z)) & (beta(z) <= band["uniform_upper"])
        tally.add("pointwise %", covers(band, beta(z)))
        tally.add("uniform %", inside.all())
        lengths.append((band["upper"] - band["lower"]).mean())
    row = {"model": model, "samples": tally.drawn, **tally.percentages()}
    return row | {"length": np.median(lengths)}


def wells(samples):
    """The tutorial's regressors, with outcomes redrawn from a probit: a faint signal."""
    data = load("carData/Wells").assign(doublings=lambda d: np.log2(d["arsenic"]))
    probit = js.probit("switch ~ distance + doublings + education", data)
    truth, chances = probit.params["doublings"] / -probit.params["distance"], probit.predict()
    rng, found, tally = generator("wells"), [], Tally(samples)
    for _ in tally:
        fit = js.varying_coefficients(
            "switch ~ distance + doublings",
            data.assign(switch=rng.random(len(data)) < chances),
            by="education",
            varying=["Intercept", "doublings"],
        )
        average, band = fit.conf_int()[1:], fit.bands([0, 2, 5, 8, 10, 12]).loc["doublings"]
        tally.add("average %", covers(average, truth))
        tally.add("pointwise %", covers(band, truth))
        found.append({
            "its length": (average["upper"] - average["lower"]).mean(),
            "length": (band["upper"] - band["lower"]).mean(),
            "rejected %": 100 * (fit.constancy_test("doublings", draws=99).pvalue <= 0.05),
        })  # fmt: skip
    table = pd.DataFrame(found)
    row = {"samples": tally.drawn, **tally.percentages()}
    return row | {**table.mean(), **table[["its length", "length"]].median()}


def rejections(label, curve, n, samples):
    rng = generator("constancy", label)
    drawn = (draw(rng, 1 + i % 3, n, curve) for i in range(samples))
    fits = (js.varying_coefficients(FORMULA, data, vcov="none", bandwidth=0.2) for data in drawn)
    rejected = [fit.constancy_test(draws=99).pvalue <= 0.05 for fit in fits]
    return {"coefficient": label, "samples": samples, "rejected %": 100 * np.mean(rejected)}


def constant_model(design, n, samples):
    rng = generator("wang-zhou", design)
    tally, stuck = Tally(samples), 0
    for _ in tally:
        fit = js.wang_zhou(INDEX_FORMULA, draw_index(design, rng, n))
        tally.add("coverage %", covers(fit.conf_int()[1:], BETA[1:]))
        stuck += not fit.converged
    return {"design": design, "samples": tally.drawn, **tally.percentages(), "not converged": stuck}


if __name__ == "__main__":
    args = options(
        __doc__,
        samples=SAMPLES,
        parts=("table", "bands", "test", "wells", "constant"),
        figure="where to save Figure 1",
    )
    n, samples = (300, 1) if args.quick else (1000, args.samples)
    if "table" in args.only:
        count = args.chosen_samples or TABLE_SAMPLES
        estimates = {
            cell: curves(*cell, count) for cell in PAPER if not args.quick or cell[1] == 150
        }
        show(f"Mean RMSE over {count} samples", table_rows(estimates))
        if args.figure:
            figure(estimates, args.figure)
    if "bands" in args.only:
        show(f"Coverage of 95% bands at n = {n}", (bands(model, n, samples) for model in (1, 2, 3)))
    if "test" in args.only:
        cases = {"constant": np.ones_like, "1 + cos(4z - 0.5)": beta}
        show(
            f"The 5% constancy test at n = {n}",
            (rejections(label, curve, n, samples) for label, curve in cases.items()),
        )
    if "wells" in args.only:
        show("On the tutorial's regressors", [wells(samples)])
    if "constant" in args.only:
        show(
            f"wang_zhou at n = {n}",
            (constant_model(design, n, samples) for design in ("logistic", "bimodal error")),
        )
