"""Whole fits on arrays. Each works under `jit`, `vmap`, `grad` and `jacfwd`.

They compute in the precision of their inputs, raise on no value and warn of nothing: trouble is
a field of the `Fit`.
"""

from jaxsemi._solve.driver import Status
from jaxsemi.pure._estimators import klein_spady, logit, probit, sls, smoothed_score
from jaxsemi.pure._fit import Doubts, Fit
from jaxsemi.pure._intervals.estimators import valuation_intervals
from jaxsemi.pure._minimize import minimize
from jaxsemi.pure._outcomes.estimators import censored, duration, ordered
from jaxsemi.pure._panel.estimators import panel_sieve
from jaxsemi.pure._second_index.estimators import control_function, double_index, selection
from jaxsemi.pure._smooth import smooth

__all__ = [
    "Doubts",
    "Fit",
    "Status",
    "censored",
    "control_function",
    "double_index",
    "duration",
    "klein_spady",
    "logit",
    "minimize",
    "ordered",
    "panel_sieve",
    "probit",
    "selection",
    "sls",
    "smooth",
    "smoothed_score",
    "valuation_intervals",
]
