"""The keywords that estimators share, declared once. `sls` says what each means."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypedDict, TypeVar, get_args

from numpy.typing import DTypeLike

from jaxsemi._data.row_options import RowOptions
from jaxsemi._types import Device, PerRow

P = ParamSpec("P")
T = TypeVar("T")


class RowKeywords(TypedDict, total=False):
    weights: PerRow
    cluster: PerRow
    strata: PerRow
    nest: bool
    lonely_psu: str
    frequencies: PerRow
    missing: str


class DeviceKeywords(RowKeywords, total=False):
    dtype: DTypeLike
    device: Device


class Keywords(DeviceKeywords, total=False):
    trials: PerRow


_DEFAULTS = {**vars(RowOptions()), "dtype": "float64", "device": None}


def with_shared_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Spell out a function's `**shared: Unpack[Keywords]` for `help`, and refuse other keywords."""
    declared = inspect.signature(function)
    *own, shared = declared.parameters.values()
    spelt_out = [
        inspect.Parameter(name, shared.KEYWORD_ONLY, default=_DEFAULTS[name], annotation=kind)
        for name, kind in get_args(shared.annotation)[0].__annotations__.items()
    ]
    signature = declared.replace(parameters=own + spelt_out)

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in signature.parameters:
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
        return function(*args, **kwargs)

    vars(checked)["__signature__"] = signature
    return checked
