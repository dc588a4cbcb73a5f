"""Semiparametric binary choice and single-index models on JAX.

Only the names in `__all__` are public. Each is imported when first used, so that the
command line's help need not wait for JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from jaxsemi._errors import (
    ConvergenceWarning as ConvergenceWarning,
    DataError as DataError,
    DataWarning as DataWarning,
    ExtrapolationWarning as ExtrapolationWarning,
    IdentificationWarning as IdentificationWarning,
    JaxsemiWarning as JaxsemiWarning,
)
from jaxsemi._estimators import ESTIMATORS as _ESTIMATORS

if TYPE_CHECKING:
    from jaxsemi import datasets as datasets, objectives as objectives, pure as pure
    from jaxsemi._compile import enable_cache as enable_cache
    from jaxsemi._estimators import *  # noqa: F403
    from jaxsemi._files.reader import read_table as read_table
    from jaxsemi._models.parametric.user_estimator import estimator as estimator
    from jaxsemi._report.compare import compare as compare
    from jaxsemi._report.result import Result as Result

__version__ = "0.3.0"

_MODULES = "datasets", "objectives", "pure"
_HOMES = {
    "Result": "_report.result",
    "compare": "_report.compare",
    "enable_cache": "_compile",
    "estimator": "_models.parametric.user_estimator",
    "read_table": "_files.reader",
    **{name: f"_models.{entry.module}" for name, entry in _ESTIMATORS.items()},
}

if not TYPE_CHECKING:  # a type checker goes by the imports above
    _ERRORS = [name for name in globals() if name.endswith(("Error", "Warning"))]
    __all__ = sorted([*_ERRORS, *_MODULES, *_HOMES])

    def __getattr__(name: str) -> Any:
        if name in (*_MODULES, "sklearn"):
            return _import_module(f"jaxsemi.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxsemi' has no attribute {name!r}")
        return getattr(_import_module(f"jaxsemi.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
