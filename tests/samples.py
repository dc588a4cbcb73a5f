"""Simulated data with a known truth. Most share a shape, and so their compiled programs."""

import numpy as np
import pandas as pd

MROZ = "inlf ~ exper + educ + age + kidslt6 + nwifeinc"
FORMULA = "y ~ x1 + x2 + x3"
BETA = pd.Series({"x1": 1.0, "x2": -1.0, "x3": 0.5})


def single_index(n=1000, seed=0):
    """`y` is a logit, `level` is monotone in the index, and `bowl` is U-shaped in it."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=BETA.index)
    index = data @ BETA
    return data.assign(
        y=(index + 0.7 * rng.logistic(size=n) > 0).astype(int),
        level=np.tanh(index) + 0.3 * rng.normal(size=n),
        bowl=index**2 + rng.normal(size=n),
        g=rng.choice(["a", "b", "c"], n),
        d=rng.integers(0, 2, n),
    )


def fanning(n=1000, seed=0):
    """The error's spread grows with x2, which biases a probit. The intercept is 0.5."""
    data = single_index(n, seed)
    noise = np.exp(data["x2"]) * np.random.default_rng(seed + 1).logistic(size=n) / 2
    return data.assign(y=(0.5 + data[BETA.index] @ BETA > noise).astype(int))


def second_index(n=1000, seed=0):
    """Outcomes with the slopes BETA: endogenous in x3, selected by `seen`, or spread by z1 - z2."""
    data, rng = single_index(n, seed), np.random.default_rng(seed + 1)
    z1, z2, v, noise = rng.normal(size=(4, n))
    data = data.assign(z1=z1, z2=z2, x3=z1 + 0.3 * data["x2"] + v)
    index = data[BETA.index] @ BETA
    seen = 0.5 + z2 + 0.5 * data["x1"] > v + 0.5 * data["d"] * noise
    return data.assign(
        y=(index - 0.6 * v > 0.8 * noise).astype(int),
        level=index - 0.6 * v + 0.8 * noise,
        uneven=(index + 0.5 * (z1 - z2) > np.exp(0.4 * (z1 - z2)) * noise).astype(int),
        seen=seen,
        wage=(data["x1"] - data["x2"] + 1.5 * np.tanh(v) + 0.5 * noise).where(seen),
    )


def chosen_treatment(n=1000, seed=0):
    """y has the slopes BETA, where x3 is a treatment that z1 moves. Its error is skewed."""
    data, rng = single_index(n, seed), np.random.default_rng(seed + 1)
    z1, z2, v, noise = rng.normal(size=(4, n))
    error = 2 * np.exp(0.5 * (0.5 * v + 0.866 * noise)) - 2
    data = data.assign(z1=z1, z2=z2, x3=1 * (z1 + 0.5 * data["x1"] > v), error=error)
    return data.assign(y=1 * (data[BETA.index] @ BETA > error))


def fixed_effects(people=600, answers=4, seed=0):
    """The slopes are BETA and the errors logistic. Each person's effect follows their x2."""
    data, rng = single_index(people * answers, seed), np.random.default_rng(seed + 1)
    person, trait = data.index // answers, rng.normal(size=people)
    data = data.assign(id=person, t=data.index % answers, x2=data["x2"] + trait[person])
    index = data[BETA.index] @ BETA + 1.5 * trait[person] + 0.5 * rng.normal(size=people)[person]
    return data.assign(index=index, y=1 * (index > rng.logistic(size=len(data))))


def two_stage(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    z, x, dummy = rng.logistic(size=n), rng.uniform(-1, 1, n), rng.integers(0, 2, n)
    gain = 2 * np.sin(2.5 * x) + dummy
    choice = z + gain > 0.7 * rng.normal(size=n)
    outcome = x + choice * gain + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"d": choice, "z": z, "x": x, "dummy": dummy, "y": outcome, "gain": gain})


def survey(n=1000, seed=0, levels=None, x2_matters=True):
    """W = 10 + x1 - 0.5 x2 + a centred gamma of variance 2; its mean is 10."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(-2, 2, (2, n))
    bid = rng.uniform(2, 22, n) if levels is None else rng.choice(levels, n)
    threshold = 10 + x1 - 0.5 * x2 * x2_matters + rng.gamma(2, 1, n) - 2
    return pd.DataFrame({"yes": threshold > bid, "bid": bid, "x1": x1, "x2": x2})


def double_bounded(n=1000, seed=0, zeros=False):
    """`survey`'s thresholds, with a follow-up bid 2.5 higher or lower. A quarter may be zeros."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(-2, 2, (2, n))
    value = 10 + x1 - 0.5 * x2 + rng.gamma(2, 1, n) - 2
    value *= ~(zeros & (rng.random(n) < 0.25))
    bid = rng.choice([7.5, 9, 10.5, 12, 13.5], n)
    second = bid + np.where(value > bid, 2.5, -2.5)
    answers = {"yes": value > bid, "again": value > second, "bid": bid, "second": second}
    card = {"low": np.floor(value), "high": np.floor(value) + 1}
    return pd.DataFrame({**answers, **card, "x1": x1, "x2": x2, "value": value, "none": value == 0})


def panel(people=400, answers=5, seed=0):
    """U is -1.5 or 1.5, blurred by 0.6; the error is standard normal."""
    rng, n = np.random.default_rng(seed), people * answers
    u = rng.choice([-1.5, 1.5], people) + 0.6 * rng.normal(size=people)
    data = pd.DataFrame({"id": np.repeat(np.arange(people), answers), "x1": rng.uniform(-5, 5, n)})
    data["x2"], data["x3"], data["u"] = rng.normal(size=n), rng.normal(size=n), u[data["id"]]
    return data.assign(y=data[BETA.index] @ BETA > data["u"] + rng.normal(size=n))


def varying_beta(z):
    return 1 + np.cos(4 * z - 0.5)


def varying(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    (x1, x2, x3), z = 2 * rng.normal(size=(3, n)), rng.random(n)
    y = x1 + varying_beta(z) * x2 + 0.5 * x3 > rng.logistic(size=n)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "x3": x3, "z": z})


def assert_near_truth(fit, truth=BETA, errors=3.5):
    """Within a few standard errors, and so near that zero could not pass for one half."""
    free = fit.bse[truth.index].dropna()
    misses = np.abs(fit.params - truth)[free.index]
    assert fit.converged
    assert len(free) >= len(truth) - 1
    assert (free < 0.25).all(), fit.bse
    assert (misses < np.minimum(errors * free, 0.35)).all(), fit.params


def assert_errors_match_spread(fits, tolerance):
    """Standard errors against the spread of the estimates over independent samples."""
    errors, estimates = (pd.DataFrame([getattr(f, n) for f in fits]) for n in ("bse", "params"))
    ratios = (errors.mean() / estimates.std()).dropna()
    assert len(ratios)
    assert (np.abs(np.log(ratios)) < np.log1p(tolerance)).all(), ratios


def domain_survey():
    """Ten strata of eight clusters. `inside` is most of two clusters of each, or of only one."""
    data, rng = single_index(960), np.random.default_rng(1)
    psu = data.index // 12
    shared = rng.normal(size=80)[psu] + (psu // 8 - 4.5) / 4
    inside = (psu % 8 < 2) & (psu != 1) & (psu // 8 != 9) & (rng.random(960) < 0.9)
    y = data[BETA.index] @ BETA + 0.8 + shared > rng.logistic(size=960)
    return data.assign(
        y=y * 1, psu=psu, stratum=psu // 8, w=1.0 + psu % 3 + data["d"], inside=inside
    )


def family_of(kind):
    """A class and all that derive from it."""
    return [kind, *(found for sub in type.__subclasses__(kind) for found in family_of(sub))]


def latent(rows, seed=0, error=None):
    """One skewed latent number, seen as a rating, censored at zero, and as the log of a spell."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(rows, 3)), columns=BETA.index)
    noise = rng.gamma(4, 0.5, rows) - 2 if error is None else error(rng, rows)
    w, cut_short = x @ BETA + noise, rng.uniform(0, 4, rows)
    return x.assign(
        w=w,
        rating=1 + np.searchsorted([-1.2, 0, 1.3], w),
        level=np.maximum(w + 1, 0),
        spell=np.exp(np.minimum(w, cut_short) / 2),
        ended=w < cut_short,
    ).rename(columns={"w": "latent"})
