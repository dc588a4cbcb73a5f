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
    from jaxsemi import datasets, objectives, pure
    from jaxsemi._compile import enable_cache
    from jaxsemi._files.reader import read_table
    from jaxsemi._models.iterative.varying_coefficients import varying_coefficients
    from jaxsemi._models.iterative.wang_zhou import wang_zhou
    from jaxsemi._models.panel.estimator import panel_sieve
    from jaxsemi._models.parametric.estimators import logit, probit
    from jaxsemi._models.parametric.user_estimator import estimator
    from jaxsemi._models.score.maximum import max_score
    from jaxsemi._models.score.smoothed import smoothed_score
    from jaxsemi._models.score.two_stage import two_stage_score
    from jaxsemi._models.second_index.control_function import control_function
    from jaxsemi._models.second_index.double_index import double_index
    from jaxsemi._models.second_index.selection import selection
    from jaxsemi._models.single_index.estimators import klein_spady, sls
    from jaxsemi._models.valuation.estimator import valuation
    from jaxsemi._models.valuation.intervals import valuation_intervals
    from jaxsemi._models.valuation.turnbull import turnbull
    from jaxsemi._models.valuation.turnbull_intervals import turnbull_intervals
    from jaxsemi._report.compare import compare
    from jaxsemi._report.result import Result

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "IdentificationWarning",
    "JaxsemiWarning",
    "Result",
    "compare",
    "control_function",
    "datasets",
    "double_index",
    "enable_cache",
    "estimator",
    "klein_spady",
    "logit",
    "max_score",
    "objectives",
    "panel_sieve",
    "probit",
    "pure",
    "read_table",
    "selection",
    "sls",
    "smoothed_score",
    "turnbull",
    "turnbull_intervals",
    "two_stage_score",
    "valuation",
    "valuation_intervals",
    "varying_coefficients",
    "wang_zhou",
]

_HOMES = {
    "Result": "_report.result",
    "compare": "_report.compare",
    "control_function": "_models.second_index.control_function",
    "double_index": "_models.second_index.double_index",
    "enable_cache": "_compile",
    "estimator": "_models.parametric.user_estimator",
    "klein_spady": "_models.single_index.estimators",
    "logit": "_models.parametric.estimators",
    "max_score": "_models.score.maximum",
    "panel_sieve": "_models.panel.estimator",
    "probit": "_models.parametric.estimators",
    "read_table": "_files.reader",
    "selection": "_models.second_index.selection",
    "sls": "_models.single_index.estimators",
    "smoothed_score": "_models.score.smoothed",
    "turnbull": "_models.valuation.turnbull",
    "turnbull_intervals": "_models.valuation.turnbull_intervals",
    "two_stage_score": "_models.score.two_stage",
    "valuation": "_models.valuation.estimator",
    "valuation_intervals": "_models.valuation.intervals",
    "varying_coefficients": "_models.iterative.varying_coefficients",
    "wang_zhou": "_models.iterative.wang_zhou",
}


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name in ("datasets", "objectives", "pure", "sklearn"):
            return _import_module(f"jaxsemi.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxsemi' has no attribute {name!r}")
        return getattr(_import_module(f"jaxsemi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
