"""Idle regressors: columns of zeros with zero coefficients, which change no number.

With them, models of nearly the same width have one shape, and so share compiled programs.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsemi._arrays import Values


def spare(count: int, step: int = 8) -> int:
    """How many idle regressors go with so many real ones."""
    return -count % step


class Idle(NamedTuple):
    """Along some axis, runs of zeros: how many real entries precede each, and its length."""

    runs: tuple[tuple[int, int], ...] = ()

    @classmethod
    def at(cls, *runs: tuple[int, int]) -> "Idle":
        return cls(tuple(run for run in runs if run[1]))

    def _real(self, length: int) -> np.ndarray:
        places = np.arange(length)
        for after, count in self.runs[::-1]:
            places[after:] += count
        return places

    @property
    def size(self) -> int:
        return sum(count for _, count in self.runs)

    def added(self, values: Values, axis: int = -1) -> Values:
        if not self.runs or values is None:
            return values
        values = np.asarray(values).swapaxes(axis, -1)
        wide = np.zeros((*values.shape[:-1], values.shape[-1] + self.size), values.dtype)
        wide[..., self._real(values.shape[-1])] = values
        return wide.swapaxes(axis, -1)

    def added_to_both(self, square: Values) -> Values:
        return self.added(self.added(square), 0)

    def dropped(self, values: Values, axis: int = -1) -> Values:
        if not self.runs:
            return values
        return np.take(values, self._real(values.shape[axis] - self.size), axis)

    def dropped_from_both(self, squares: Values) -> Values:
        return self.dropped(self.dropped(squares), -2)


class Widened(NamedTuple):
    """A function of parameters and rows, as it is with idle regressors among both."""

    function: Any
    params: Idle = Idle()
    columns: Idle = Idle()

    @classmethod
    def of(cls, function: Any, columns: int) -> "Widened":
        """By its method `widened`. Without one, as for a user's function, it stays as it is."""
        return function.widened(columns) if hasattr(function, "widened") else cls(function)

    @classmethod
    def of_index(cls, function: Any, count: int, params: int = 0) -> "Widened":
        """For a linear index of the first `count` columns, after so many other `params`."""
        idle = spare(count)
        return cls(function, Idle.at((params + count, idle)), Idle.at((count, idle)))
