"""What every estimator must do: a case for each, the numbers that it reports, and the exceptions.

A listed estimator is tried on a binary outcome, unless CASES gives it other data. Each new argument
needs a value in OPTIONS.
"""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import samples
from samples import FORMULA
from scipy import stats
from stored_results import poisson_loss

import jaxsemi as js
from jaxsemi._estimators import ESTIMATORS

ROWS = 160  # written out, about 240: either way in the smallest bucket, to share compiled programs


def estimator(name):
    """One of the library's, or a user's own."""
    return js.estimator(poisson_loss, mean=jnp.exp) if name == "poisson" else getattr(js, name)


class Case(NamedTuple):
    estimator: str
    formula: str
    data: pd.DataFrame
    options: dict
    scaled: str = "x2"  # a variable whose units must not matter

    def fit(self, data=None, **options):
        data, options = self.data if data is None else data, {**self.options, **options}
        model = (
            self.formula.split(" ~ ") if self.estimator == "turnbull_intervals" else [self.formula]
        )
        return estimator(self.estimator)(*model, data, **options)


def described(data):
    """With columns for the row options. A panel's are the same for all of a person's rows."""
    unit = data["id"] if "id" in data else pd.Series(np.arange(len(data)))
    counts = np.random.default_rng(1).choice([1, 2, 3], len(data), p=[0.6, 0.3, 0.1])
    return data.assign(n=counts, w=1.0 + unit % 3, unit=unit, c=unit // 2, s=unit // 2 % 4)


def noisy_panel():
    data = samples.panel(240, 3)
    noise = 3 * np.random.default_rng(1).normal(size=len(data))
    return data.assign(y=data[samples.BETA.index] @ samples.BETA > data["u"] + noise)


def intervals():
    data = samples.survey(ROWS)
    low = np.floor(data["bid"] / 4)
    return data.assign(low=low, high=low + 1 + data.index % 2, bid=low + 1)


PLAIN, FANNING = described(samples.single_index(ROWS)), described(samples.fanning(ROWS))
SURVEY, LEVELS = (
    described(samples.survey(ROWS)),
    described(samples.survey(ROWS, levels=[5, 9, 12, 18])),
)
DOUBLE, SPIKED = (described(samples.double_bounded(ROWS, zeros=z)) for z in (False, True))
SECOND = described(samples.second_index(ROWS))
TREATED = described(samples.chosen_treatment(ROWS))
FIXED = described(samples.fixed_effects(160, 4))
LATENT = described(samples.latent(ROWS))
FOLLOWING = SURVEY.assign(bid=SURVEY["bid"] + 3 * SURVEY["x1"] + 6)
TWICE = "yes + again ~ x1 + x2", {"bid": ["bid", "second"]}
DRAWS, DESIGN = {"draws": 32}, stats.uniform(2, 20)
WEIGHTED = {"method": "design_weighting", "coefficients": "least_squares", "design": DESIGN}
CASES = {
    **{name: Case(name, FORMULA, PLAIN, {}) for name in ESTIMATORS},
    "sls": Case("sls", "level ~ x1 + x2 + x3", PLAIN, {}),
    "probit": Case("probit", "y ~ x1 + scale(x2) + I(x3 > x3.median()) + g", PLAIN, {}),
    "poisson": Case(
        "poisson", "level ~ x1 + x2 + x3", PLAIN.assign(level=np.exp(PLAIN["level"]).round()), {}
    ),
    "smoothed_score, bounded": Case("smoothed_score", FORMULA, FANNING, {}),
    "max_score": Case("max_score", "y ~ x1 + x2", PLAIN, DRAWS),
    "two_stage_score": Case(
        "two_stage_score",
        "d ~ z",
        described(samples.two_stage(ROWS)),
        {"outcomes": "y ~ x + dummy", **DRAWS},
        "x",
    ),
    "valuation": Case("valuation", "yes ~ x1 + x2", SURVEY, {}),
    "valuation, weighting": Case("valuation", "yes ~ x1 + x2", SURVEY, WEIGHTED),
    "valuation, kernel": Case("valuation", "yes ~ x2", SURVEY, {"method": "kernel_weighting"}),
    "valuation, logit": Case("valuation", "yes ~ x1 + x2", SURVEY, {"method": "logit"}),
    "valuation, cells": Case("valuation", "yes ~ rich", LEVELS.assign(rich=LEVELS["x1"] > 0), {}),
    "valuation, estimated density": Case(
        "valuation", "yes ~ x1 + x2", FOLLOWING, {**WEIGHTED, "design": None}
    ),
    "valuation, double": Case("valuation", TWICE[0], DOUBLE, TWICE[1]),
    "valuation, zeros": Case("valuation", TWICE[0], SPIKED, {**TWICE[1], "zero": "none"}),
    "valuation_intervals": Case("valuation_intervals", "low + high ~ x1 + x2", DOUBLE, {}),
    "turnbull": Case("turnbull", "yes ~ bid", LEVELS, {}, "bid"),
    "turnbull_intervals": Case("turnbull_intervals", "low ~ high", described(intervals()), {}),
    "panel_sieve": Case(
        "panel_sieve", FORMULA, described(noisy_panel()), {"sizes": 3, "n_starts": 1}
    ),
    "control_function": Case("control_function", FORMULA, SECOND, {"first_stage": "x3 ~ z1"}),
    "double_index": Case("double_index", "uneven ~ x1 + x2 + x3", SECOND, {"second": "z1 + z2"}),
    "selection": Case("selection", "level ~ x1 + x2", SECOND, {"selected": "seen ~ z2 + x1 + x2"}),
    "selection, binary": Case("selection", FORMULA, SECOND, {"selected": "seen ~ z2 + x1 + x2"}),
    "endogenous_treatment": Case(
        "endogenous_treatment", FORMULA, TREATED, {"first_stage": "x3 ~ z1"}
    ),
    "fixed_effects": Case("fixed_effects", FORMULA, FIXED, {}),
    "fixed_effects, logit": Case("fixed_effects", FORMULA, FIXED, {"method": "logit"}),
    "ordered": Case("ordered", "rating ~ x1 + x2 + x3", LATENT, {}),
    "censored": Case("censored", "level ~ x1 + x2 + x3", LATENT, {}),
    "duration": Case("duration", "spell ~ x1 + x2 + x3", LATENT, {"event": "ended"}),
    "wang_zhou": Case("wang_zhou", FORMULA, PLAIN, DRAWS),
    "varying_coefficients": Case(
        "varying_coefficients", FORMULA, described(samples.varying(ROWS)), DRAWS
    ),
}
SECOND_INDEX = ("control_function", "double_index", "selection")
LATENT_OUTCOMES = ("ordered", "censored", "duration")
RESAMPLED_BY_DEFAULT = ("max_score", "two_stage_score", "wang_zhou", "varying_coefficients")


def bootstrap(fit, draws=32, **groups):
    method = {"method": "subsampling"} if getattr(fit, "gap", 0) is None else {}
    method = {} if "moothed" in fit.model else method
    return fit.bootstrap(draws, **method, **groups)


# What a result says when its model gives no such number. Any other error is a failure.
NO_SUCH_NUMBER = ("no marginal effects", "no follow-up answers", "is not 0 or 1", "no coefficients")


def numbers(fit, rows):
    """Every kind of number that a result reports, as tables by name."""

    def of_test(test):
        return pd.DataFrame({"statistic": [test.statistic], "p_value": [test.pvalue]})

    def long(predicted):
        """With a row for each level, if there is a column for each."""
        by_level = predicted.ndim > 1 and predicted.columns.names[-1] == "level"
        return predicted.stack("level", future_stack=True) if by_level else predicted

    asks = {
        "coefficients": fit.tidy,
        "fit": lambda: pd.DataFrame({"estimate": [fit.nobs, fit.objective, fit.bandwidth or 0]}),
        "predictions": lambda: long(fit.predict(rows)).to_frame("estimate"),
        "prediction intervals": lambda: long(fit.predict(rows, interval=True)),
        "effects": lambda: fit.marginal_effects(),
        "effects at the mean": lambda: fit.marginal_effects("mean"),
        "margins by group": lambda: fit.margins(by="s"),
        "a function": lambda: fit.delta_method(lambda b: 2 * b[-1]),
        "Wald test": lambda: of_test(fit.wald_test(list(fit.params.index[fit.bse > 1e-6][-1:]))),
        "specification test": lambda: of_test(fit.specification_test()),
        "heteroskedasticity test": lambda: of_test(fit.heteroskedasticity_test()),
        "exogeneity test": lambda: of_test(fit.exogeneity_test()),
        "second index test": lambda: of_test(fit.second_index_test()),
        "selection test": lambda: of_test(fit.selection_test()),
        "independence test": lambda: of_test(fit.independence_test()),
        "treatment effects": lambda: fit.treatment_effects(),
        "correlation": lambda: fit.correlation(),
        "parallel test": lambda: of_test(fit.parallel_test()),
        "error": lambda: fit.error_distribution([-1, 0, 1]),
        "survival": lambda: fit.survival([0.5, 2]),
        "first stage": lambda: fit.first_stage(),
        "second index": lambda: fit.second_index(),
        "selection equation": lambda: fit.selection_equation(),
        "correction": lambda: fit.correction([-1, 0, 1]),
        "link": lambda: fit.link([-1, 0, 1]),
        "mean": lambda: fit.mean(),
        "means": lambda: fit.mean(rows),
        "means compared": lambda: fit.mean(by="s", hypothesis="reference"),
        "median": lambda: fit.median(),
        "follow-up test": lambda: of_test(fit.follow_up_test()),
        "acceptance": lambda: fit.acceptance(),
        "expectations": lambda: fit.expectations(rows).set_axis(["estimate"], axis=1),
        "moments": lambda: fit.moments(),
        "distribution": lambda: fit.heterogeneity.band([-1, 1]),
        "baseline": lambda: fit.baseline.tidy(),
        "bands": lambda: fit.bands([0.3, 0.6], draws=32),
        "constancy test": lambda: of_test(fit.constancy_test("x2", draws=32)),
    }
    found = {}
    for name, ask in asks.items():
        try:
            found[name] = ask()
        except (AttributeError, TypeError) as error:  # this kind of result has no such member
            if not any(text in str(error) for text in ("Result' object has no", "'interval'")):
                raise
        except js.DataError as error:
            if not any(text in str(error) for text in NO_SUCH_NUMBER):
                raise
    return found


class Allowance(NamedTuple):
    cases: tuple
    errors: float | None  # their relative tolerance; None if only the estimates are compared
    reason: str


# Every exception to the contract. Elsewhere numbers agree to the solvers' tolerance.
EXCEPTIONS = {
    "row order": [
        Allowance(RESAMPLED_BY_DEFAULT, None, "a seed draws rows by position, so other rows"),
    ],
    "units": [],
    "origin": [
        Allowance(
            ("smoothed_score, bounded",), None, "bounds come from a walk, which starts elsewhere"
        ),
    ],
    "counts": [
        Allowance(
            ("max_score", "two_stage_score"),
            None,
            "each resample's maximum comes from a random walk, which tied rows send elsewhere",
        ),
    ],
    "counts, resampled": [
        Allowance(("max_score", "two_stage_score"), None, "as for counts"),
        Allowance(
            ("sls", "klein_spady", "valuation", "selection", "selection, binary"),
            0.3,
            "a resample knows how often a row's copies were drawn, but not which of them",
        ),
    ],
    "clusters of one": [
        Allowance(tuple(CASES), 0.03, "clusters bring the factor G / (G - 1), and t for normal"),
    ],
}
NO_REGRESSOR = ("turnbull", "turnbull_intervals", "valuation, cells")  # but bids and categories
NO_BOOTSTRAP = {"valuation, kernel": "it has no coefficients to resample"}
# Naming clusters asks for the sandwich in place of a likelihood's classical errors.
SANDWICH = {
    "probit": {"vcov": "robust"},
    "logit": {"vcov": "robust"},
    **{name: {"weights": np.ones(ROWS)} for name in (*SECOND_INDEX, *LATENT_OUTCOMES)},
    **{name: {"weights": np.ones(ROWS)} for name in ("selection, binary", "endogenous_treatment")},
    "fixed_effects": {"weights": np.ones(len(FIXED))},
    "fixed_effects, logit": {"vcov": "robust"},
    "valuation, logit": {"weights": np.ones(ROWS)},
    "valuation, zeros": {"weights": np.ones(ROWS)},
}
NO_TRIALS = {
    "two_stage_score": "a row's first-stage outcomes belong to one choice",
    **dict.fromkeys(("selection", "censored", "duration"), "its outcome is a number"),
    "selection, binary": "each row is either selected or not",
    "ordered": "its outcome has several levels",
    "turnbull_intervals": "its outcome is an interval",
    "valuation_intervals": "its outcome is an interval",
}
REFUSES_TRIALS = ("valuation, double", "valuation, zeros")  # a row holds more than one yes or no
NEED_NO_EFFECT = {
    "seed": "it matters only where something is random, and is harmless elsewhere",
    "progress": "it changes what a terminal shows",
    "device": "the numbers must be the same on every device",
    "dtype": "test_runtime.py has it",
    "missing": "it matters only if rows are incomplete; test_input.py has it",
    "trials": "test_contract.py has it as a property",
    "nest": "it matters only if clusters cross strata; test_domains.py has it",
    "lonely_psu": "it matters only if a stratum has one cluster; test_domains.py has it",
    "data": "turnbull_intervals takes its table there",
}
# For each argument a value other than the default. A dict gives one by estimator; None means any.
OPTIONS = {
    "weights": "w",
    "cluster": "c",
    "strata": "s",
    "frequencies": "n",
    "normalize": {None: "x2", "two_stage_score": "y"},
    "trim": 0.02,
    "index": lambda p, x: x[:, 0] + p[0] * x[:, 1] + p[1] * jnp.tanh(x[:, 2]),
    "start": {
        None: [1, -0.9, 0.4],
        "poisson": {"x1": 0.5},
        "valuation": [1, 1],
        "valuation_intervals": [1, 1],
    },
    "bandwidth": 0.9,
    "kernel": {None: "triweight", "two_stage_score": "order12"},
    "smoother": "constant",
    "ridge": 2.0,
    "monotone": True,
    "vcov": {
        None: "hessian",
        "poisson": "classical",
        **dict.fromkeys(("smoothed_score", "fixed_effects"), "bootstrap_t"),
        **dict.fromkeys(RESAMPLED_BY_DEFAULT, "cluster"),
    },
    "engine": "exact",
    "optimizer": optax.sgd(1e-3),
    "n_starts": {None: 1, "panel_sieve": 3, **dict.fromkeys(SECOND_INDEX, 12)},
    "max_steps": 1,
    "draws": 16,
    "method": {
        None: "exact",
        "valuation": "spacings",
        "valuation_intervals": "probit",
        "double_index": "probit",
        "ordered": "probit",
        "selection": "probit",
        "endogenous_treatment": "probit",
        "fixed_effects": "logit",
        "censored": "normal",
        "duration": "weibull",
        "varying_coefficients": "probit",
    },
    "zero": "nothing",
    "levels": [1, 2, 4, 3],
    "lower": None,
    "upper": LATENT["level"].max(),
    "truncated": True,
    "event": None,
    "bounds": (-0.1, 0.1),
    "time_limit": 1.0,
    "effort": 0.01,
    "outcomes": "y ~ x",
    "first_stage": {None: "x3 ~ z1 + z2", "two_stage_score": "ols"},
    "second": "z1 + z2 + x2",
    "selected": "seen ~ z2 + x1",
    "second_stage": "smoothed_score",
    "second_bandwidth": 0.5,
    "bid": "other",
    "design": DESIGN,
    "log": True,
    "coefficients": "least_squares",
    "g": lambda p, x: p[0] * x[:, 0] + p[1] * jnp.tanh(x[:, 1]),
    "center": 9.0,
    "group": "c",
    "sizes": 5,
    "degree": 2,
    "kappa": 0.05,
    "by": "other",
    "varying": "x2",
}
# A longer search changes nothing where a short one finds the optimum, so these cases are harder.
HARDER = {
    **{(name, "start"): {"n_starts": 1} for name in ("sls", "klein_spady")},
    **{(name, "n_starts"): {"start": [1, 1, -1]} for name in ("sls", "klein_spady")},
    ("smoothed_score", "n_starts"): {"max_steps": 2},
    **{(name, "optimizer"): {"max_steps": 10} for name in ESTIMATORS},
    ("panel_sieve", "n_starts"): {"sizes": 10, "max_steps": 3},
    ("two_stage_score", "effort"): {"outcomes": "y + w + n + s ~ x + dummy", "vcov": "none"},
}
ALONG_WITH = {"index": {"start": [-1, 0.5]}, "g": {"start": [1, 0]}, "method": {"time_limit": 1.0}}


def with_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.JaxsemiWarning)
        return call(), {str(warning.message) for warning in caught}
