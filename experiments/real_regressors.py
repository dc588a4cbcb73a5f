"""Coverage and accuracy on real regressors with redrawn outcomes, and log loss on real ones."""

import re

import numpy as np
import pandas as pd
from common import SAMPLES, Tally, covers, generator, options, show
from real_designs import BINARY_LINKS, HALVES, NUMERIC_LINKS, design
from score_coverage import ONE_STAGE

import jaxsemi as js

INDEX = ("klein_spady", "sls", "wang_zhou")
SCORES = ("smoothed_score", "bootstrap_t", "max_score")
FOLDS, DEALS = 5, 4


def fits(estimator, name, link, numbers):
    """Every estimator sees the same numbered samples. One that is refused gives None."""
    model, fit = design(name), ONE_STAGE.get(estimator) or getattr(js, estimator)
    for sample in numbers:
        data = model.draw(link, generator("real", name, link, sample))
        try:
            yield fit(model.formula, data)
        except js.DataError:
            yield None


def ratios(fit):
    """With the intervals that compare() shows, which for the probit are Fieller's too."""
    names = fit.params.index
    return fit._inference.renormalized(names.get_loc("x1"), 0.05).set_axis(names).drop("x1")


def record(table, truth):
    table = table.loc[truth.index]
    return covers(table, truth), abs(table["estimate"] - truth), table["upper"] - table["lower"]


def measure(estimator, name, link, samples):
    """For ratios and for effects: (samples, hit or error or length, coefficients)."""
    model, found = design(name), {"ratios": [], "effects": []}
    slopes, effects = model.ratios.drop("Intercept"), model.effects(link)
    tally = Tally(samples)
    for fit in fits(estimator, name, link, tally):
        for kind, truth, ask in (
            ("ratios", slopes, ratios),
            ("effects", effects, lambda fit: fit.marginal_effects()),
        ):
            blank = np.full((3, len(truth)), np.nan)
            found[kind].append(blank if fit is None else record(ask(fit), truth))
            if fit is not None:
                tally.add(kind, found[kind][-1][0])
    return {kind: np.array(rows, float) for kind, rows in found.items()}


def coverage(hits):
    each = 100 * np.mean(hits, axis=0)
    return f"{each.mean():.1f} ({each.min():.1f})"


def index_cell(estimators, name, link, samples):
    """Errors and lengths are medians for each coefficient, over the probit's, then averaged.

    They are of the first `samples`, which both are sure to have drawn.
    """
    probit = measure("probit", name, link, samples) if link in BINARY_LINKS else None
    for estimator in estimators:
        row = {"estimator": estimator, "data": name, "link": link}
        for kind, own in measure(estimator, name, link, samples).items():
            kept = ~np.isnan(own[:, 0, 0])
            row |= {"samples": len(own), "refused": int((~kept).sum())}
            row[f"{kind} % (lowest)"] = coverage(own[kept, 0])
            if probit is None:
                row[f"{kind} length"] = float(np.median(own[kept, 2]))
                continue
            with np.errstate(invalid="ignore"):  # both may be endless
                ours, usual = (np.nanmedian(a[:samples], axis=0)[1:] for a in (own, probit[kind]))
                over = ours / usual
            row |= {f"{kind} error": over[0].mean(), f"{kind} length": over[1].mean()}
            row[f"{kind} probit %"] = 100 * np.nanmean(probit[kind][:, 0])
        yield row


def score_cell(estimator, name, link, samples):
    truth, tables, tally = design(name).ratios, [], Tally(samples)
    for fit in fits(estimator, name, link, tally):
        if fit is not None:
            tables.append(fit.tidy().drop("x1"))
            tally.add("ratios", record(tables[-1], truth)[0])
    hits, _, lengths = np.array([record(table, truth) for table in tables]).transpose(1, 0, 2)
    probit = [record(ratios(fit), truth)[2] for fit in fits("probit", name, link, range(20)) if fit]
    with np.errstate(invalid="ignore"):
        over = np.median(lengths, axis=0) / np.median(probit, axis=0)
    return {
        "estimator": estimator,
        "data": name,
        "link": link,
        "samples": tally.drawn,
        "refused": tally.drawn - len(tables),
        "ratios % (lowest)": coverage(hits),
        "bounded %": 100 * np.mean([np.isinf(table["std_error"]) for table in tables]),
        "finite %": 100 * np.isfinite(lengths).mean(),
        "length": float(np.median(np.nan_to_num(over, nan=np.inf, posinf=np.inf))),
    }


def log_losses(name, deals):
    model, losses = design(name), {"probit": [], "klein_spady": []}
    for deal in range(deals):
        fold = generator("folds", name, deal).permutation(len(model.table)) % FOLDS
        for estimator, found in losses.items():
            for held in (fold == k for k in range(FOLDS)):
                fit = getattr(js, estimator)(model.formula, model.table[~held])
                chance, y = fit.predict(model.table[held]), model.table["y"][held]
                found.append(-np.log(chance.where(y == 1, 1 - chance)))
    means = {estimator: pd.concat(found).mean() for estimator, found in losses.items()}
    return {"data": name, **means, "ratio": f"{means['klein_spady'] / means['probit']:.4f}"}


def report(args, half, names):
    def cells(links):
        chosen = [(name, link) for name in names for link in links]
        chosen = [cell for cell in chosen if re.search(args.cells or "", " ".join(cell))]
        return chosen[:1] if args.quick else chosen

    if index := [estimator for estimator in INDEX if estimator in args.only]:
        rows = (
            row for cell in cells(BINARY_LINKS) for row in index_cell(index, *cell, args.samples)
        )
        show(f"Binary outcomes, {half}", rows)
    if "numeric" in args.only:
        rows = (row for c in cells(NUMERIC_LINKS) for row in index_cell(["sls"], *c, args.samples))
        show(f"Numeric outcomes, {half}", rows)
    for score in (estimator for estimator in SCORES if estimator in args.only):
        show(f"{score}, {half}", (score_cell(score, *c, args.samples) for c in cells(BINARY_LINKS)))
    if "log_loss" in args.only:
        deals = 1 if args.quick else DEALS
        rows = (log_losses(name, deals) for name, _ in cells(["probit"]))
        show(f"Five-fold log loss on the real outcomes, {half}, over {deals} deals", rows)


if __name__ == "__main__":
    args = options(
        __doc__,
        samples=SAMPLES,
        parts=(*INDEX, "numeric", *SCORES, "log_loss"),
        half="tuning or set_aside; by default both",
        cells="a pattern that picks cells by their data set and link",
    )
    for half, names in HALVES.items():
        if half == (args.half or ("tuning" if args.quick else half)):
            report(args, half, ["mroz"] if args.quick else names)
