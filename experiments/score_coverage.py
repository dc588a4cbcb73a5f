"""Coverage and length of the score estimators' 95% intervals at n = 1,000."""

import numpy as np
import pandas as pd
from common import SAMPLES, covers, generator, options, show
from score_designs import draw, draw_two_stage

import jaxsemi as js

ONE_STAGE = {
    "smoothed_score": js.smoothed_score,
    "max_score": js.max_score,
    "order_2": lambda *model: js.smoothed_score(*model, kernel="gaussian"),
    "bootstrap_t": lambda *model: js.smoothed_score(*model, vcov="bootstrap_t", draws=199),
    "reshaped": lambda *model: js.max_score(*model, vcov="reshaped"),
}
TWO_STAGE = {"two_stage": "max_score", "two_stage_smoothed": "smoothed_score"}
CELLS = [
    ("Horowitz", 2),
    ("fanning in x2", 2),
    ("skewed error, dummy", 4),
    ("weak signal, dummy", 4),
]


def summarize(name, design, fits):
    hits, lengths = [], []
    for fit, truth in fits:
        table = fit.conf_int().loc[truth.index]
        hits.append(covers(table, truth))
        lengths.append(table["upper"] - table["lower"])
    each = 100 * np.mean(hits, axis=0)
    return {
        "estimator": name,
        "design": design,
        "coverage %": each.mean(),
        "by coefficient": f"{each.min():.1f} to {each.max():.1f}",
        "median length": float(np.nanmedian(lengths)),
    }


def samples(design, regressors, count):
    rng = generator("score", design)
    return (draw(design, rng, 1000, regressors) for _ in range(count))


def studies(args):
    for name in args.only:
        if name in ONE_STAGE:
            for design, regressors in CELLS:
                drawn = samples(design, regressors, args.samples)
                yield summarize(name, design, ((ONE_STAGE[name](f, d), t) for d, f, t in drawn))
            continue
        for curved in (True, False):
            rng, truth = generator("two-stage", curved), pd.Series({"Intercept": 0.0, "y": 1.0})
            model = {"outcomes": "y ~ x1 + x2", "second_stage": TWO_STAGE[name]}
            fits = (
                js.two_stage_score("d ~ z", draw_two_stage(rng, 1000, curved), **model)
                for _ in range(args.samples)
            )
            yield summarize(name, "curved G" if curved else "linear G", ((f, truth) for f in fits))


def probit_bias(design, regressors, count):
    errors = []
    for data, formula, truth in samples(design, regressors, count):
        params = js.probit(formula, data).params
        errors.append(params[truth.index] / params["x1"] - truth)
    return {"design": design, "largest bias": float(np.abs(np.mean(errors, axis=0)).max())}


if __name__ == "__main__":
    args = options(__doc__, samples=SAMPLES, parts=(*ONE_STAGE, *TWO_STAGE))
    show(f"{args.samples} samples a row", studies(args))
    show("The probit on the same samples", (probit_bias(*cell, args.samples) for cell in CELLS))
