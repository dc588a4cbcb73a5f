"""The loss and the mean that a user gives `estimator`, checked and held as they were."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._errors import DataError, first_line
from jaxsemi._user_functions import RowFunction, snapshot

_TRIED_ROWS = 16


def extra_starts(extra: Any) -> dict[str, np.ndarray]:
    """Each further parameter's start: a number, or a vector."""
    try:
        starts = {name: np.array(start, float) for name, start in dict(extra or {}).items()}
    except (TypeError, ValueError):
        starts = {"": np.empty(0)}
    for name, start in starts.items():
        if not (
            isinstance(name, str) and start.size and start.ndim < 2 and np.isfinite(start).all()
        ):
            raise DataError(
                "extra= must map each further parameter's name to its start, a finite number or a "
                "list of them, as in extra={'log_scale': 0.0}."
            )
    return starts


def extra_names(starts: Mapping[str, np.ndarray]) -> list[str]:
    return [
        f"{name}[{j}]" if start.ndim else name
        for name, start in starts.items()
        for j in range(start.size)
    ]


def _accepts(function: Callable[..., Any], name: str) -> bool:
    try:
        inspect.signature(function).bind_partial(None, **{name: None})
    except (TypeError, ValueError):
        return False
    return True


@dataclass(frozen=True)
class WithExtra:
    """`function(*columns, **extra)`, from a vector of further parameters and a matrix."""

    function: Callable[..., Any]
    places: dict[str, Any]  # of each parameter that it takes, in that vector

    def __call__(self, extra: Array, columns: Array) -> Array:
        named = {name: extra[place] for name, place in self.places.items()}
        return jnp.asarray(self.function(*columns.T, **named), columns.dtype)

    def __deepcopy__(self, _: Any) -> "WithExtra":
        return self  # it holds a snapshot, and a copy of a jitted function would not pickle


def _require_one_value_a_row(usage: str, function: WithExtra, *example: np.ndarray) -> None:
    def together_and_alone(extra: Array, rows: Array) -> tuple[Array, Array]:
        return function(extra, rows), jax.vmap(lambda row: function(extra, row[None]))(rows)

    rule = f"{usage} must use jax.numpy, and give each row a value from that row alone"
    elsewhere = "For one that reads other rows or other arrays, use jaxsemi.pure.minimize."
    try:
        together, alone = map(np.asarray, jax.jit(together_and_alone)(*example))
    except Exception as error:
        raise DataError(
            f"{rule}. On {_TRIED_ROWS} rows it raised {type(error).__name__}: "
            f"{first_line(error).rstrip('.')}. {elsewhere}"
        ) from error
    if together.shape != (_TRIED_ROWS,):
        raise DataError(
            f"{rule}. On {_TRIED_ROWS} rows it returned shape {together.shape}, and not "
            f"({_TRIED_ROWS},). Leave out any sum or mean over the rows."
        )
    size = np.abs(together[np.isfinite(together)]).max(initial=0)
    if alone.size != together.size or not np.allclose(
        alone.ravel(), together, 0, 1e-6 * size, True
    ):
        raise DataError(f"{rule}, but a row's value depends on the others. {elsewhere}")


def held(
    option: str,
    function: Callable[..., Any],
    starts: Mapping[str, np.ndarray],
    extra: np.ndarray,
    columns: np.ndarray,
) -> RowFunction:
    """The loss, whose `columns` are the index and the outcome, or the mean, of the index alone.

    The mean need not take the further parameters.
    """
    ends = np.cumsum([start.size for start in starts.values()])
    places = {
        name: np.arange(end - start.size, end).reshape(start.shape)
        for (name, start), end in zip(starts.items(), ends, strict=True)
        if option == "loss" or _accepts(function, name)
    }
    rows = columns[np.linspace(0, len(columns) - 1, _TRIED_ROWS).astype(int)]
    rows[:, 0] += np.linspace(0.01, 0.1, _TRIED_ROWS)  # a first index is often the same in all
    arguments = [*["index", "y"][: rows.shape[1]], *(f"{name}=..." for name in places)]
    of_columns = WithExtra(snapshot(function), places)
    _require_one_value_a_row(f"{option}({', '.join(arguments)})", of_columns, extra, rows)
    return RowFunction(option, of_columns, extra, rows)
