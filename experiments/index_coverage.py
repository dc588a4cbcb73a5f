"""Coverage of the default 95% intervals of sls and klein_spady."""

import re

import numpy as np
from common import Tally, covers, generator, options, rmse, show
from index_designs import BETA, BINARY, DESIGNS, FORMULA, draw

import jaxsemi as js


def study(estimator, design, n, samples):
    rng, hits, errors, stuck = generator("coverage", design, n), [], [], 0
    tally = Tally(samples)
    for _ in tally:
        fit = getattr(js, estimator)(FORMULA, draw(design, rng, n))
        truth = BETA[1:] * fit.params.iloc[0]  # a link that is not monotone has no natural sign
        hits.append(covers(fit.conf_int()[1:], truth))
        tally.add("coefficients", hits[-1])
        errors.append(fit.params[1:] - truth)
        stuck += not fit.converged
    each = 100 * np.mean(hits, axis=0)
    return {
        "estimator": estimator,
        "design": design,
        "n": n,
        "samples": tally.drawn,
        "coverage %": each.mean(),
        "by coefficient": f"{each.min():.1f} to {each.max():.1f}",
        "RMSE": rmse(errors),
        "not converged": stuck,
    }


if __name__ == "__main__":
    args = options(__doc__, samples=300, parts=("sls", "klein_spady"), designs="a pattern of names")
    sizes = [500] if args.quick else [500, 2000]
    cells = [
        (e, d, n) for n in sizes for e in args.only for d in (DESIGNS if e == "sls" else BINARY)
    ]
    cells = [cell for cell in cells if re.search(args.designs or "", cell[1])]
    show("Coverage of 95% intervals", (study(*cell, args.samples) for cell in cells))
