"""Scalar losses on arrays. Each works under `jit`, `grad`, `hessian` and `vmap`.

They take index values, so any JAX function can supply the index.
"""

from jaxsemi.objectives._bivariate import bivariate_probit
from jaxsemi.objectives._conditional import conditional_logit
from jaxsemi.objectives._intervals import censored, duration, intervals, ordered
from jaxsemi.objectives._panel import panel_sieve
from jaxsemi.objectives._score import smoothed_score
from jaxsemi.objectives._single_index import klein_spady, sls
from jaxsemi.objectives._two_indices import double_index

__all__ = [
    "bivariate_probit",
    "censored",
    "conditional_logit",
    "double_index",
    "duration",
    "intervals",
    "klein_spady",
    "ordered",
    "panel_sieve",
    "sls",
    "smoothed_score",
]
