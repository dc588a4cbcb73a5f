"""Double-bounded surveys with a known truth. The spline's prior was tuned on other designs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxsemi as js

BIDS = ["bid1", "bid2"]


def gamma_survival(e, params):
    start, log_scale, log_shape = params
    return special.gammaincc(np.exp(log_shape), np.maximum(e - start, 0) / np.exp(log_scale))


def mixture_survival(e, params):
    first, second = (special.ndtr((m - e) / np.exp(s)) for m, s in (params[:2], params[2:4]))
    return special.expit(params[4]) * first + special.expit(-params[4]) * second


def mixture(share, first, second):
    """Draws from two normals, and that law with its true parameters."""

    def draw(rng, n):
        return np.where(rng.random(n) < share, rng.normal(*first, n), rng.normal(*second, n))

    params = [first[0], np.log(first[1]), second[0], np.log(second[1]), special.logit(share)]
    return draw, (mixture_survival, params)


class Design(NamedTuple):
    """W, or its log, is slope * (x1 - 0.8 x2) + noise."""

    log: bool
    slope: float
    noise: Callable
    right: str | tuple  # a method, or a survival function with its true parameters
    first_bids: list[float]
    zeros: str | None = None  # "spike" if negative values are zeros; "logit" if chosen apart


DESIGNS = {
    "skewed, log-normal": Design(
        True, 0.3, lambda rng, n: rng.normal(3.4, 0.7, n), "log_normal", [10, 20, 35, 70]
    ),
    "skewed, Weibull": Design(
        True, 0.3, lambda rng, n: np.log(45 * rng.weibull(1.6, n)), "weibull", [10, 20, 30, 45, 70]
    ),
    "skewed, gamma": Design(
        False,
        6.0,
        lambda rng, n: 20 + rng.gamma(3, 12, n),
        (gamma_survival, [20, np.log(12), np.log(3)]),
        [20, 30, 40, 55, 70, 90],
    ),
    "bimodal": Design(False, 6.0, *mixture(0.35, (30, 7), (70, 11)), [25, 40, 55, 70, 90]),
    "bimodal in logs": Design(True, 0.25, *mixture(0.65, (2.5, 0.35), (4, 0.3)), [8, 15, 30, 60]),
    "spiked, normal": Design(
        False,
        10.0,
        lambda rng, n: rng.normal(30, 35, n),
        "probit",
        [10, 20, 35, 50, 65, 80],
        "spike",
    ),
    "spiked, log-normal": Design(
        True,
        0.3,
        lambda rng, n: rng.normal(3.6, 0.6, n),
        "log_normal",
        [15, 25, 40, 55, 80],
        "logit",
    ),
}


def thresholds(rng, design, n, covariates):
    x1, x2 = rng.normal(size=n), 1.0 * (rng.random(n) < 0.4)
    latent = covariates * design.slope * (x1 - 0.8 * x2) + design.noise(rng, n)
    value = np.exp(latent) if design.log else latent
    if design.zeros == "logit":
        value = value * (rng.logistic(size=n) > -1.2 - 0.5 * x1 * covariates)
    return x1, x2, np.maximum(value, 0) if design.zeros else value


def draw(rng, design, n, covariates=True, follow_x=False, second_thoughts=1.0):
    """The second bid is double or half the first. It may meet a threshold that has shrunk."""
    x1, x2, value = thresholds(rng, design, n, covariates)
    levels = len(design.first_bids)
    rank = special.ndtr(0.7 * x1 + 0.7 * rng.normal(size=n)) if follow_x else rng.random(n)
    bid1 = np.array(design.first_bids, float)[(rank * levels).astype(int)]
    bid2 = np.where(value > bid1, 2 * bid1, bid1 / 2)
    answers = {"yes1": value > bid1, "yes2": second_thoughts * value > bid2, "zero": value == 0}
    return pd.DataFrame({**answers, "bid1": bid1, "bid2": bid2, "x1": x1, "x2": x2})


def truth(design, covariates):
    """The mean and the median, simulated to within 0.1%."""
    value = thresholds(np.random.default_rng(0), design, 8_000_000, covariates)[2]
    return np.array([value.mean(), np.median(value)])


def fit(design, data, covariates=True, answers=2, **options):
    formula = " + ".join(["yes1", "yes2"][:answers]) + (" ~ x1 + x2" if covariates else " ~ 1")
    zero = "zero" if design.zeros else None
    return js.valuation(formula, data, bid=BIDS[:answers], log=design.log, zero=zero, **options)


def by_right_model(design, data, covariates):
    """Its mean and median. A law that jaxsemi lacks is fitted by SciPy, from the true values."""
    if isinstance(design.right, str):
        found = fit(design, data, covariates, method=design.right)
        return [found.mean()["estimate"].item(), found.median()["estimate"].item()]
    (survival, start), scale = design.right, np.log if design.log else np.asarray
    bids, yes = scale(data[BIDS].to_numpy()), data[["yes1", "yes2"]].to_numpy()
    lower, upper = np.where(yes, bids, -np.inf).max(axis=1), np.where(yes, np.inf, bids).min(axis=1)
    x = data[["x1", "x2"]].to_numpy() * covariates

    def loss(params):
        above = [survival(limit - x @ params[:2], params[2:]) for limit in (lower, upper)]
        return -np.log(np.maximum(above[0] - above[1], 1e-300)).sum()

    with np.errstate(all="ignore"):
        start = [design.slope, -0.8 * design.slope, *start]
        params = optimize.minimize(loss, start, options={"gtol": 1e-2}).x
    shifts = np.sort(x @ params[:2]).reshape(50, -1).mean(axis=1)
    grid = np.linspace(-2, 8, 2000) if design.log else np.linspace(-100, 400, 2000)
    curve = survival(grid[:, None] - shifts, params[2:]).mean(axis=1)
    money = np.exp(grid) if design.log else grid
    return [money[0] + np.trapezoid(curve, money), np.interp(-0.5, -curve, money)]
