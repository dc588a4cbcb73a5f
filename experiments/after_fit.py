"""Coverage of effects and predictions, the specification test, and the price of the bootstrap."""

import numpy as np
from common import SAMPLES, Tally, cold_and_warm, covers, generator, options, show
from index_designs import BETA, DESIGNS, FORMULA, NAMES, draw
from scipy import stats

import jaxsemi as js

CELLS = [
    ("klein_spady", "logistic"),
    ("klein_spady", "skewed and dummies"),
    ("klein_spady", "bimodal error"),
    ("sls", "wavy, heteroskedastic"),
]


def true_effects(design):
    regressors, link, _ = DESIGNS[design]
    x = regressors(np.random.default_rng(0), 2_000_000)
    index = x @ BETA
    slope = np.mean(link(index + 1e-4) - link(index - 1e-4)) / 2e-4
    changes = (
        np.mean(link(index + (1 - c) * b) - link(index - c * b))
        for c, b in zip(x.T, BETA, strict=True)
    )
    return np.where(np.isin(x, (0, 1)).all(axis=0), list(changes), slope * BETA)


def coverage(estimator, design, samples):
    rng, truth, effects = generator("effects", design), true_effects(design), []
    tally = Tally(samples)
    for _ in tally:
        data = draw(design, rng, 1000)
        fit, rows = getattr(js, estimator)(FORMULA, data), draw(design, rng, 5)
        effects.append(covers(fit.marginal_effects(), truth))
        true_means = DESIGNS[design][1](rows[NAMES] @ BETA)
        tally.add("effects", effects[-1])
        tally.add("predictions", covers(fit.predict(rows, interval=True), true_means))
    each = 100 * np.mean(effects, axis=0)
    return {
        "estimator": estimator,
        "design": design,
        "samples": tally.drawn,
        "average effects %": each.mean(),
        "by variable": f"{each.min():.1f} to {each.max():.1f}",
        "predictions %": tally.percentages()["predictions"],
    }


def rejections(label, design, link, n, samples):
    rng, rejected = generator("specification", label, n), []
    for _ in range(samples):
        data = draw(design, rng, n)
        data["y"] = rng.random(n) < link(data[NAMES] @ BETA)
        rejected.append(js.probit(FORMULA, data).specification_test().pvalue < 0.05)
    return {"truth": label, "n": n, "rejected %": 100 * np.mean(rejected)}


def bootstrap_price(draws):
    mroz, formula = js.datasets.load("mroz"), "inlf ~ exper + educ + age + kidslt6 + nwifeinc"
    one = cold_and_warm(lambda: js.klein_spady(formula, mroz), 15)[1]
    fit = js.klein_spady(formula, mroz)
    together = cold_and_warm(lambda: fit.bootstrap(draws), 1)[1]
    return {
        "draws": draws,
        "bootstrap seconds": together,
        "as separate fits": draws * one,
        "ratio": together / draws / one,
    }


if __name__ == "__main__":
    args = options(__doc__, samples=SAMPLES, parts=("coverage", "test", "bootstrap"))
    if "coverage" in args.only:
        cells = CELLS[1:2] if args.quick else CELLS
        show("95% intervals at n = 1,000", (coverage(*c, args.samples) for c in cells))
    if "test" in args.only:
        cases = [
            ("probit", "logistic", stats.norm.cdf, 500),
            ("probit", "logistic", stats.norm.cdf, 2000),
            ("probit, skewed regressors", "skewed and dummies", stats.norm(0, 1.5).cdf, 2000),
            ("bimodal error", "logistic", DESIGNS["bimodal error"][1], 2000),
        ]
        show(
            f"The 5% test of a probit, {3 * args.samples} samples",
            (rejections(*c, 3 * args.samples) for c in cases),
        )
    if "bootstrap" in args.only:
        show("Klein-Spady on mroz, warm", [bootstrap_price(32 if args.quick else 999)])
