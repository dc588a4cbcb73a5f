"""Coverage and length of the score estimators' 95% intervals at n = 1,000."""

from itertools import count, islice

import numpy as np
import pandas as pd
from common import SAMPLES, Tally, covers, generator, options, show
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


def summarize(name, design, fits, least):
    hits, lengths, tally = [], [], Tally(least)
    for _ in tally:
        fit, truth = next(fits)
        table = fit.conf_int().loc[truth.index]
        hits.append(covers(table, truth))
        tally.add("coefficients", hits[-1])
        lengths.append(table["upper"] - table["lower"])
    each = 100 * np.mean(hits, axis=0)
    return {
        "estimator": name,
        "design": design,
        "samples": tally.drawn,
        "coverage %": each.mean(),
        "by coefficient": f"{each.min():.1f} to {each.max():.1f}",
        "median length": float(np.nanmedian(lengths)),
    }


def samples(design, regressors):
    rng = generator("score", design)
    return (draw(design, rng, 1000, regressors) for _ in count())


def studies(args):
    for name in args.only:
        if name in ONE_STAGE:
            for design, regressors in CELLS:
                fits = ((ONE_STAGE[name](f, d), t) for d, f, t in samples(design, regressors))
                yield summarize(name, design, fits, args.samples)
            continue
        for curved in (True, False):
            rng, truth = generator("two-stage", curved), pd.Series({"Intercept": 0.0, "y": 1.0})
            model = {"outcomes": "y ~ x1 + x2", "second_stage": TWO_STAGE[name]}
            fits = (
                js.two_stage_score("d ~ z", draw_two_stage(rng, 1000, curved), **model)
                for _ in count()
            )
            design = "curved G" if curved else "linear G"
            yield summarize(name, design, ((fit, truth) for fit in fits), args.samples)


def probit_bias(design, regressors, number):
    errors = []
    for data, formula, truth in islice(samples(design, regressors), number):
        params = js.probit(formula, data).params
        errors.append(params[truth.index] / params["x1"] - truth)
    return {"design": design, "largest bias": float(np.abs(np.mean(errors, axis=0)).max())}


if __name__ == "__main__":
    args = options(__doc__, samples=SAMPLES, parts=(*ONE_STAGE, *TWO_STAGE))
    show("Coverage of 95% intervals", studies(args))
    show("The probit on the same samples", (probit_bias(*cell, args.samples) for cell in CELLS))
