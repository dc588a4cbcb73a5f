"""Pairs of a person's periods in which the answer changes (Manski, 1987).

The answer is likelier to rise than to fall just where the index rises, whatever the person's effect
and the law of their errors. So the change in x is the regressor of a score without an intercept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi.pure._fixed_effects.answers import Answers

_MOST_OFFSETS = 8  # a period is paired with twice as many others, or with all of up to 17


class Pairs(NamedTuple):
    """Either order of a pair says the same, so they alternate."""

    first: np.ndarray  # rows
    second: np.ndarray
    y: np.ndarray  # the answer in the first
    person: np.ndarray
    weights: np.ndarray  # before the person's own

    def differences(self, x: np.ndarray) -> np.ndarray:
        return x[self.first] - x[self.second]

    def sampling(self, people: Sampling) -> Sampling:
        """A person's pairs are one cluster. People who have none were still drawn."""
        weights, count = self.weights * people.weights[self.person], len(self.y)
        return replace(
            people,
            weights=weights * count / weights.sum(),
            counts=Counts(count),
            nobs=count,
            clusters=self.person if people.clusters is None else people.clusters[self.person],
            strata=None if people.strata is None else people.strata[self.person],
            units=np.array([people.nobs]) if people.units is None else people.units,
        )


def changes(x: np.ndarray, answers: Answers, ranks: np.ndarray, lead: int) -> Pairs:
    """Each person's distinct rows stand in a circle, by the column `lead` and then the others.

    A row meets those at some offsets around it. That depends on no answer, and the pairs grow only
    as the rows do. They have weight 2 / T for T answers, as in a linear within estimator. People
    come in the order of their `ranks`, so that of the rows makes no difference.
    """
    order = np.lexsort((x[:, lead], ranks[answers.person]))
    if (np.diff(x[order, lead]) == 0).any():
        order = np.lexsort((*x.T, x[:, lead], ranks[answers.person]))
    y, person, counts = (part[order] for part in answers)
    starts = np.diff(person, prepend=-1) != 0
    is_new = starts | np.append(True, np.diff(x[order], axis=0).any(axis=1))
    cell, history = np.cumsum(is_new) - 1, np.cumsum(starts)[is_new] - 1
    ones, zeros = np.bincount(cell, counts * y), np.bincount(cell, counts * (1 - y))
    size, length = np.bincount(history)[history], np.bincount(history, ones + zeros)[history]
    begins = np.flatnonzero(starts[is_new])[history]
    place, stride = np.arange(len(size)) - begins, np.maximum((size - 1) / 2 / _MOST_OFFSETS, 1)
    found = []
    for turn in range(_MOST_OFFSETS):
        offset = np.floor((turn + 0.5) * stride).astype(int) + 1
        own = np.flatnonzero((2 * offset < size) | (2 * offset == size) & (place < offset))
        other = begins[own] + (place + offset)[own] % size[own]
        for yes, no in ((own, other), (other, own)):
            weights = 2 * ones[yes] * zeros[no] * (stride / length)[own]
            found.append([part[weights > 0] for part in (yes, no, weights)])
    yes, no, weights = map(np.concatenate, zip(*found, strict=True))
    rows, rises = order[is_new], np.arange(len(yes)) % 2 == 0
    first, second = rows[np.where(rises, yes, no)], rows[np.where(rises, no, yes)]
    return Pairs(first, second, 1.0 * rises, answers.person[first], weights)
