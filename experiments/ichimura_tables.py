"""Tables 1 and 2 of Ichimura (1993): y = 1{-2 x1 + x2 + error > 0}, n = 250.

Read as printed, Table 2 does not give the paper's probit column. Centring the exponential
regressors and subtracting the error does, so both readings are run.
"""

import numpy as np
from common import generator, options, rmse, show

import jaxsemi as js

# (bias, RMSE) of SLS and then of the probit, as the paper prints them
PAPER = {
    ("normal", 1): (0.077, 0.45, -0.04, 0.29),
    ("normal", 2): (0.174, 0.56, -0.11, 0.49),
    ("normal", 3): (0.178, 0.56, -0.11, 0.50),
    ("exponential", 1): (0.187, 0.53, -0.03, 0.35),
    ("exponential", 2): (0.228, 0.70, -0.23, 0.72),
    ("exponential", 3): (0.259, 0.69, -0.69, 1.24),
}
PAPER |= {("centred exponential", error): PAPER["exponential", error] for error in (1, 2, 3)}


def draw(rng, regressors, error, n=250):
    centred = regressors == "centred exponential"
    x1, x2 = getattr(rng, regressors.split()[-1])(size=(2, n)) - centred
    wide, z = rng.random(n) < 0.25, rng.normal(size=n)
    noise = {1: z, 2: np.where(wide, 5 * z, z), 3: np.where(wide, 1.5 + 5 * z, z - 0.5)}[error]
    return {"y": -2 * x1 + x2 + (-noise if centred else noise) > 0, "x1": x1, "x2": x2}


def cell(regressors, error, samples):
    rng, errors = generator("ichimura", regressors, error), {js.sls: [], js.probit: []}
    for _ in range(samples):
        data = draw(rng, regressors, error)
        for estimator, found in errors.items():
            params = estimator("y ~ x2 + x1", data).params
            found.append(params["x1"] / params["x2"] + 2)
    row = {"regressors": regressors, "error": error}
    paper = iter(PAPER[regressors, error])
    for name, found in zip(("SLS", "probit"), errors.values(), strict=True):
        row[f"{name} bias (paper)"] = f"{np.mean(found):.2f} ({next(paper):.2f})"
        row[f"{name} RMSE (paper)"] = f"{rmse(found):.2f} ({next(paper):.2f})"
    return row


if __name__ == "__main__":
    args = options(__doc__, samples=400)
    show(f"Ichimura (1993), {args.samples} samples", (cell(*key, args.samples) for key in PAPER))
