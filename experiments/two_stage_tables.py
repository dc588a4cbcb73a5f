"""Tables 2 and 3 of Chen, Lee and Sung (2013), and the rate on a design where G matters.

The paper does not state its search box. Its figures match a search for lambda within
1 +- 0.25 with the intercept fixed at its true value, so both that and no box are run.
The score is flat over much of that box. max_score reports the middle of the best stretch; a
grid search that keeps the first best point leans low, as the paper's estimates do.
"""

import numpy as np
import pandas as pd
from common import generator, options, rate, rmse, show
from score_designs import draw_two_stage

import jaxsemi as js

SIZES = (300, 500, 1000)
# The paper's (bias, RMSE) at each size. Its text lacks one RMSE.
PAPER = {
    "one stage": [(-0.058, 0.199), (-0.048, 0.190), (-0.040, 0.184)],
    "ols": [(-0.084, 0.199), (-0.070, 0.191), (-0.055, 0.187)],
    3.0: [(-0.112, 0.195), (-0.100, 0.190), (-0.081, np.nan)],
    3.5: [(-0.097, 0.193), (-0.088, 0.192), (-0.077, 0.186)],
    4.0: [(-0.087, 0.194), (-0.074, 0.189), (-0.056, 0.189)],
    4.5: [(-0.078, 0.195), (-0.062, 0.190), (-0.055, 0.183)],
    5.0: [(-0.071, 0.198), (-0.065, 0.197), (-0.058, 0.188)],
    5.5: [(-0.071, 0.202), (-0.058, 0.193), (-0.058, 0.187)],
    6.0: [(-0.085, 0.202), (-0.078, 0.198), (-0.062, 0.190)],
}


def draw(rng, n):
    z, x1, x2 = rng.logistic(size=n), rng.uniform(-1, 1, n), rng.beta(2, 2, n)
    gain = 0.1 + 0.07 * x1 - 0.3 * x2
    choice = z + gain > np.sqrt(1 + z**2 + x1**2 + x2**2) * rng.normal(size=n)
    u1, u0 = rng.multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], n).T
    y = np.where(choice, 0.2 + 0.15 * x1 + 0.1 * x2 + u1, 0.1 + 0.08 * x1 + 0.4 * x2 + u0)
    inside = (np.abs(x1) <= 0.99) & (np.abs(x2 - 0.5) <= 0.49)
    return pd.DataFrame(
        {"d": choice, "z": z, "x1": x1, "x2": x2, "y": y, "G": gain, "inside": inside}
    )


def estimates(data, stage):
    """Lambda at the first best point of a grid over the box; ours in the box; ours without it."""
    weights = None if isinstance(stage, str) else "inside"
    if stage == "one stage":
        free = js.max_score("d ~ 0 + z + G", data, vcov="none").params["G"]
    else:
        first = {"first_stage": "ols"}
        if stage != "ols":
            first = {"kernel": "order12", "bandwidth": stage * len(data) ** (-1 / 36)}
        model = {"outcomes": "y ~ x1 + x2", "trim": weights, "vcov": "none", **first}
        fit = js.two_stage_score("d ~ 0 + z", data, **model)
        data, free = data.assign(G=fit.expectations()["y"]), fit.params["y"]
    boxed = js.max_score("d ~ 0 + z + G", data, weights=weights, bounds=(0.75, 1.25), vcov="none")
    z, gain, choice = (
        (data if weights is None else data[data[weights]])[["z", "G", "d"]].to_numpy(float).T
    )
    grid = np.linspace(0.75, 1.25, 101)
    return (
        grid[((z + np.outer(grid, gain) > 0) == choice).sum(axis=1).argmax()],
        boxed.params["G"],
        free,
    )


def cell(stage, n, samples):
    rng = generator("chen", n)
    errors = np.array([estimates(draw(rng, n), stage) for _ in range(samples)]).T - 1
    pairs = [PAPER[stage][SIZES.index(n)], *((error.mean(), rmse(error)) for error in errors)]
    names = ("paper", "box, first grid point", "box, max_score", "no box")
    cells = {
        name: f"{bias:.3f} / {size:.3f}".replace("nan", "-")
        for name, (bias, size) in zip(names, pairs, strict=True)
    }
    return {
        "first stage": stage if isinstance(stage, str) else f"kernel, c = {stage:g}",
        "N": n,
        **cells,
    }


def convergence(first_stage, sizes, samples):
    errors = []
    for n in sizes:
        rng, model = (
            generator("cube root", n),
            {"outcomes": "y ~ x1 + x2", "first_stage": first_stage},
        )
        fits = (
            js.two_stage_score(
                "d ~ 0 + z", draw_two_stage(rng, n, first_stage == "kernel"), vcov="none", **model
            )
            for _ in range(samples)
        )
        errors.append(rmse([fit.params["y"] - 1 for fit in fits]))
    return {
        "first stage": first_stage,
        **{f"n = {n:,}": e for n, e in zip(sizes, errors, strict=True)},
        "rate": rate(sizes, errors),
    }


if __name__ == "__main__":
    args = options(__doc__, samples=200)
    cells = [(stage, n) for stage in PAPER for n in SIZES[: 1 if args.quick else None]]
    show(
        f"Chen, Lee and Sung (2013): bias / RMSE, {args.samples} samples",
        (cell(*c, args.samples) for c in cells),
    )
    sizes = (500, 1000) if args.quick else (500, 2000, 8000)
    show(
        "RMSE where G matters",
        (convergence(stage, sizes, max(3, args.samples // 2)) for stage in ("ols", "kernel")),
    )
