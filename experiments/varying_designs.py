"""The models of Tanaka and Hoshino (2012): y = 1{x1 + x2 beta(z) > error}, x of deviation 2."""

import numpy as np
import pandas as pd

FORMULA = "y ~ x1 + x2"
NOISES = {
    1: lambda rng, n: rng.normal(size=n),
    2: lambda rng, n: rng.standard_t(10, n),
    3: lambda rng, n: rng.choice([-3, 3], n) + rng.normal(size=n),
}


def beta(z):
    return 1 + np.cos(4 * z - 0.5)


def draw(rng, model, n, curve=beta):
    z, (x1, x2) = np.arange(1, n + 1) / n, 2 * rng.normal(size=(2, n))
    return pd.DataFrame(
        {"y": x1 + x2 * curve(z) > NOISES[model](rng, n), "x1": x1, "x2": x2, "z": z}
    )
