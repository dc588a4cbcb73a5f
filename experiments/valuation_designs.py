"""Surveys with a known distribution of willingness to pay, W = 10 + x1 - 0.5 x2 + noise."""

import numpy as np
import pandas as pd
from scipy import stats

FORMULA = "yes ~ x1 + x2"
AT = pd.DataFrame({"x1": [0.5], "x2": [1.0]})  # where the mean of W is 10
NOISES = {
    "normal": lambda rng, n: 1.5 * rng.normal(size=n),
    "skewed": lambda rng, n: rng.gamma(2, 1, n) - 2,
    "bimodal": lambda rng, n: np.where(rng.random(n) < 0.3, 2.8, -1.2) + 0.8 * rng.normal(size=n),
}
# name: (bids given x1, their density)
BIDS = {
    "continuous": (lambda rng, x1: rng.uniform(1, 21, len(x1)), stats.uniform(1, 20)),
    "five levels": (lambda rng, x1: rng.choice([5.0, 8.0, 10.5, 13.0, 16.0], len(x1)), None),
    "depends on x": (
        lambda rng, x1: rng.normal(10 + 0.7 * x1, 4),
        lambda bid, x: stats.norm.pdf(bid, 10 + 0.7 * x["x1"].to_numpy(), 4),
    ),
}


def _following(x1):
    """The middle and the half-width of bids that move and widen with x1, as a pilot might set."""
    return 11.5 + 1.2 * x1 + 0.2 * x1**2, 9 + 0.8 * x1


def _following_density(bid, x):
    middle, half = _following(x["x1"].to_numpy())
    return stats.uniform.pdf(bid, middle - half, 2 * half)


FOLLOWING = {
    "follows x": (
        lambda rng, x1: _following(x1)[0] + _following(x1)[1] * rng.uniform(-1, 1, len(x1)),
        _following_density,
    ),
}


def thresholds(rng, noise, n):
    x1, x2 = rng.uniform(-2.5, 2.5, n), (rng.random(n) < 0.5).astype(float)
    return x1, x2, 10 + x1 - 0.5 * x2 + NOISES[noise](rng, n)


def draw(rng, noise, bids, n):
    x1, x2, threshold = thresholds(rng, noise, n)
    bid = (BIDS | FOLLOWING)[bids][0](rng, x1)
    return pd.DataFrame({"yes": threshold > bid, "bid": bid, "x1": x1, "x2": x2})


def draw_cells(rng, n):
    """W is U(0, 40), or 20 more for the rich, who get high bids more often. P(W > 20) is 0.75."""
    rich, rank = rng.random(n) < 0.5, rng.choice(6, n, p=np.array([3, 3, 2, 2, 1, 1]) / 12)
    bid = 10.0 * (1 + np.where(rich, 5 - rank, rank))
    return pd.DataFrame({"yes": rng.uniform(0, 40, n) + 20 * rich > bid, "bid": bid, "rich": rich})


def truth(noise):
    """Means are exact; medians are simulated to within 0.003."""
    rng = np.random.default_rng(0)
    return {
        "mean": 9.75,
        "median": float(np.median(thresholds(rng, noise, 4_000_000)[2])),
        "mean at x": 10.0,
        "median at x": 10 + float(np.median(NOISES[noise](rng, 4_000_000))),
    }


def draw_lopsided(rng, n):
    """A fifth of people value the good far more, and most bids go to the rest. The mean is 14."""
    x1 = rng.uniform(-2.5, 2.5, n)
    threshold = 10 + x1 + rng.normal(size=n) + 20 * (rng.random(n) < 0.2)
    bid = np.where(rng.random(n) < 0.75, rng.uniform(3, 14, n), rng.uniform(14, 38, n))
    return pd.DataFrame({"yes": threshold > bid, "bid": bid, "x1": x1})
