"""Semiparametric binary choice and single-index models on JAX.

Only the names in `__all__` are public. Each is imported when first used, so that the
command line's help need not wait for JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from jaxsemi._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    IdentificationWarning,
    JaxsemiWarning,
)

if TYPE_CHECKING:
    from jaxsemi import datasets, objectives
    from jaxsemi._compile import enable_cache
    from jaxsemi._estimators.klein_spady import klein_spady
    from jaxsemi._estimators.max_score import max_score
    from jaxsemi._estimators.panel_sieve import panel_sieve
    from jaxsemi._estimators.parametric import logit, probit
    from jaxsemi._estimators.sls import sls
    from jaxsemi._estimators.smoothed_score import smoothed_score
    from jaxsemi._estimators.turnbull import turnbull
    from jaxsemi._estimators.turnbull_intervals import turnbull_intervals
    from jaxsemi._estimators.two_stage_score import two_stage_score
    from jaxsemi._estimators.valuation import valuation
    from jaxsemi._estimators.varying_coefficients import varying_coefficients
    from jaxsemi._estimators.wang_zhou import wang_zhou
    from jaxsemi._files.reader import read_table
    from jaxsemi._results.base import Result
    from jaxsemi._results.compare import compare

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "IdentificationWarning",
    "JaxsemiWarning",
    "Result",
    "compare",
    "datasets",
    "enable_cache",
    "klein_spady",
    "logit",
    "max_score",
    "objectives",
    "panel_sieve",
    "probit",
    "read_table",
    "sls",
    "smoothed_score",
    "turnbull",
    "turnbull_intervals",
    "two_stage_score",
    "valuation",
    "varying_coefficients",
    "wang_zhou",
]

_HOMES = {
    "Result": "_results.base",
    "compare": "_results.compare",
    "klein_spady": "_estimators.klein_spady",
    "logit": "_estimators.parametric",
    "probit": "_estimators.parametric",
    "sls": "_estimators.sls",
    "read_table": "_files.reader",
    "varying_coefficients": "_estimators.varying_coefficients",
    "wang_zhou": "_estimators.wang_zhou",
    "panel_sieve": "_estimators.panel_sieve",
    "turnbull_intervals": "_estimators.turnbull_intervals",
    "turnbull": "_estimators.turnbull",
    "valuation": "_estimators.valuation",
    "enable_cache": "_compile",
    "two_stage_score": "_estimators.two_stage_score",
    "max_score": "_estimators.max_score",
    "smoothed_score": "_estimators.smoothed_score",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "objectives", "sklearn"):
        return _import_module(f"jaxsemi.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsemi' has no attribute {name!r}")
    return getattr(_import_module(f"jaxsemi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
