"""Long-format rows as people, and their passage to the device."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError
from jaxsemi._estimators.panel.core import Panel
from jaxsemi._runtime import block_count, bucket, each_host, fetch_rows, pad, put_blocks, total

_FEWEST_PEOPLE = 20


@dataclass(frozen=True)
class People:
    ids: pd.Index
    person: np.ndarray  # of each row
    first_row: np.ndarray  # of each person
    weights: np.ndarray  # of each person, with mean one
    clusters: np.ndarray | None
    z: np.ndarray
    y: np.ndarray

    @cached_property
    def answers(self) -> np.ndarray:
        return np.bincount(self.person)

    @property
    def count(self) -> int:
        return int(total(len(self.ids)))

    @property
    def longest(self) -> int:
        return int(each_host(self.answers.max()).max())


def group_rows(sample: Sample, z: np.ndarray) -> People:
    column = sample.extras["group"]
    person, ids = pd.factorize(column)
    first_row = np.unique(person, return_index=True)[1]
    for name, values in (("weights", sample.weights), ("cluster", sample.clusters)):
        if values is not None and (varies := values != values[first_row][person]).any():
            raise DataError(
                f"{name}= differs between the rows of person {ids[person[varies.argmax()]]!r} in "
                f"{column.name!r}. Give each person one value."
            )
    weights = sample.weights[first_row]
    clusters = None if sample.clusters is None else sample.clusters[first_row]
    people = People(
        pd.Index(ids, name=column.name),
        person,
        first_row,
        weights * total(len(ids)) / total(weights.sum()),
        clusters,
        z,
        sample.y,
    )
    if people.longest < 2:
        raise DataError(
            f"No one in {column.name!r} has two answers, and one answer cannot separate a person's "
            "preference from noise. Check group=, or use klein_spady."
        )
    if (repeated := total(np.sum(people.answers > 1))) < _FEWEST_PEOPLE:
        raise DataError(
            f"Only {repeated} people in {column.name!r} have two or more answers; at least "
            f"{_FEWEST_PEOPLE} are needed. Add people, or use klein_spady with cluster=."
        )
    return people


class Blocks:
    """People dealt in turn to one block per device. No person spans two blocks."""

    def __init__(self, people: People) -> None:
        self.people, self.blocks = people, block_count()
        self.slots = _length(-(-len(people.ids) // self.blocks) + 1)
        slot, block = np.divmod(people.person, self.blocks)
        members = [np.flatnonzero(block == b) for b in range(self.blocks)]
        length = _length(max(map(len, members)))

        def rows(values: np.ndarray) -> np.ndarray:
            return np.stack([pad(values[chosen], length) for chosen in members])

        padding = rows(np.ones(len(slot))) == 0
        y, person = rows(people.y), np.where(padding, self.slots - 1, rows(slot))
        parts = (
            rows(people.z),
            y.astype(np.int32),
            person.astype(np.int32),
            self.dealt(people.weights),
        )
        self.panel = Panel(*map(put_blocks, parts))

    def dealt(self, values: np.ndarray) -> np.ndarray:
        return pad(values, self.blocks * self.slots).reshape(self.slots, self.blocks).T

    def collected(self, values: Any) -> np.ndarray:
        """Values per block and slot, back in the people's order."""
        local = fetch_rows(values, self.blocks).swapaxes(0, 1)
        return local.reshape(-1, *local.shape[2:])[: len(self.people.ids)]


def _length(count: int) -> int:
    return bucket(int(each_host(count).max()))
