"""Single-index designs with a known truth, shared by the coverage studies."""

import numpy as np
import pandas as pd
from scipy import stats

BETA = np.array([1.0, -1.0, 0.5, 0.25, -0.5])
NAMES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = "y ~ " + " + ".join(NAMES)


def normal(rng, n):
    return rng.normal(size=(n, 5))


def correlated(rng, n):
    return 0.8 * normal(rng, n) + 0.6 * rng.normal(size=(n, 1))


def skewed(rng, n):
    dummy = rng.random(n) < 0.3
    return np.column_stack(
        [
            rng.exponential(size=n) - 1,
            rng.lognormal(0, 0.7, n) - 1.3 + 0.5 * dummy,
            dummy,
            rng.poisson(2, n) - 2,
            rng.random(n) < 0.5,
        ]
    )


def heavy(rng, n):
    return np.column_stack([rng.standard_t(3, (n, 4)), rng.standard_cauchy(n)])


def bimodal(t):
    return (stats.norm.cdf((t - 1.5) / 0.6) + stats.norm.cdf((t + 1.5) / 0.6)) / 2


def fanning(t):
    """A probit whose error spreads out as the index grows."""
    return stats.norm.cdf(t / np.sqrt(0.5 + np.logaddexp(0, t) ** 1.5))


# name: (regressors, E[y | index], standard deviation of y given x, or None for a binary y)
DESIGNS = {
    "logistic": (normal, stats.logistic.cdf, None),
    "skewed and dummies": (skewed, stats.gumbel_r.cdf, None),
    "heavy tails": (heavy, stats.t(2).cdf, None),
    "heteroskedastic": (correlated, fanning, None),
    "bimodal error": (normal, bimodal, None),
    "steep": (correlated, stats.norm(0, 0.5).cdf, None),
    "rare outcome": (normal, stats.norm(2.3, 1.2).cdf, None),
    "non-monotone": (normal, lambda t: t**2 / 2, lambda x: 1.0),
    "wavy, heteroskedastic": (skewed, np.sin, lambda x: 0.3 + 0.3 * np.abs(x[:, 0])),
    "linear, heavy tails": (heavy, lambda t: t, lambda x: 1.5),
}
BINARY = [name for name, (_, _, spread) in DESIGNS.items() if spread is None]


def draw(name, rng, n):
    regressors, link, spread = DESIGNS[name]
    x = regressors(rng, n)
    mean = link(x @ BETA)
    y = rng.random(n) < mean if spread is None else mean + spread(x) * rng.normal(size=n)
    return pd.DataFrame(x, columns=NAMES).assign(y=y.astype(float))
