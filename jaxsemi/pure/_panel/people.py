"""The rows of each person, and their passage to the device."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxsemi._arrays import Values, is_traced, namespace
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import (
    block_count,
    bucket,
    cast,
    column_bucket,
    each_host,
    fetch_rows,
    pad,
    put_blocks,
    total,
)
from jaxsemi.pure._panel.programs import Panel

FEWEST_PEOPLE = 20  # with two answers or more
_FEWEST_FOR_SKEW = 50


@dataclass(frozen=True)
class People:
    ids: Any
    person: np.ndarray  # of each row
    sampling: Sampling  # of people
    z: np.ndarray
    y: np.ndarray
    frequencies: np.ndarray  # of each row

    @cached_property
    def answers(self) -> Values:
        if is_traced(self.frequencies):
            return jax.ops.segment_sum(self.frequencies, self.person, len(self.ids))
        return np.bincount(self.person, self.frequencies)

    @property
    def longest(self) -> int:
        return int(each_host(self.answers.max()).max())

    @property
    def identify_skew(self) -> Values:
        """It takes three answers, from enough people, to tell the error's skew from U's."""
        three, two = (total((self.answers >= least).sum()) for least in (3, 2))
        return (three >= _FEWEST_FOR_SKEW) | (three >= two / 2)

    @property
    def repeaters(self) -> Values:
        return total((self.answers > 1).sum())

    @cached_property
    def ones(self) -> np.ndarray:
        return np.bincount(self.person, self.frequencies * self.y)

    @property
    def changers(self) -> int:
        return int(total(np.sum((self.ones > 0) & (self.ones < self.answers))))

    @property
    def least_spread(self) -> float:
        """About the least sd(U) / sd(error) of a probit in which so few change their answer.

        Only people whose U lies within the range of their errors do. That range has Blom's (1958)
        mean, and the share of ones gives U's density there.
        """
        share = total(np.sum(self.ones / self.answers)) / self.sampling.nobs
        ranges = total(np.sum(2 * ndtri((self.answers - 3 / 8) / (self.answers + 1 / 4))))
        return float(
            ranges * np.exp(-(ndtri(share) ** 2) / 2) / np.sqrt(2 * np.pi) / max(self.changers, 1)
        )


class Blocks:
    """People dealt in turn to one block per device. No person spans two blocks."""

    def __init__(self, people: People) -> None:
        self.people, self.blocks = people, block_count()
        self.slots = _length(-(-len(people.ids) // self.blocks) + 1)
        # Columns of zeros go first, so that their coordinates can go ahead of all the others.
        columns = people.z.shape[1]
        self.idle = column_bucket(columns, people.y) - columns
        slot, block = np.divmod(people.person, self.blocks)
        members = [np.flatnonzero(block == b) for b in range(self.blocks)]
        length = _length(max(map(len, members)))

        def rows(values: np.ndarray) -> np.ndarray:
            return namespace(values).stack([pad(values[chosen], length) for chosen in members])

        padding = rows(np.ones(len(slot))) == 0
        y, person = rows(people.y), np.where(padding, self.slots - 1, rows(slot))
        parts = (
            rows(self.wide(people.z)),
            y.astype(np.int32),
            person.astype(np.int32),
            rows(people.frequencies),
            self.dealt(people.sampling.weights),
        )
        self.panel = Panel(*map(put_blocks, parts))

    def wide(self, coords: np.ndarray, axes: int = 1) -> np.ndarray:
        """As the programs take them, along the last `axes`."""
        ahead = [(0, 0)] * (coords.ndim - axes) + [(self.idle, 0)] * axes
        return cast(namespace(coords).pad(coords, ahead))

    def dealt(self, values: np.ndarray) -> np.ndarray:
        return pad(values, self.blocks * self.slots).reshape(self.slots, self.blocks).T

    def collected(self, values: Any) -> np.ndarray:
        """Values per block and slot, back in the people's order."""
        local = fetch_rows(values, self.blocks).swapaxes(0, 1)
        return local.reshape(-1, *local.shape[2:])[: len(self.people.ids)]


def _length(count: int) -> int:
    return bucket(int(each_host(count).max()))
