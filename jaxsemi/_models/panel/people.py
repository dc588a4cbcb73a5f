"""Long-format rows as people, and their passage to the device."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._data.survey_design import grouped
from jaxsemi._data.table import as_numbers
from jaxsemi._errors import DataError, NoEstimateError
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.panel.programs import Panel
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

_FEWEST_PEOPLE = 20
_FEWEST_FOR_SKEW = 50


@dataclass(frozen=True)
class People:
    ids: pd.Index
    person: np.ndarray  # of each row
    sampling: Sampling  # of people
    z: np.ndarray
    y: np.ndarray
    frequencies: np.ndarray  # of each row

    @cached_property
    def answers(self) -> np.ndarray:
        return np.bincount(self.person, self.frequencies)

    @property
    def longest(self) -> int:
        return int(each_host(self.answers.max()).max())

    @property
    def identify_skew(self) -> bool:
        """It takes three answers, from enough people, to tell the error's skew from U's."""
        three, two = (total(np.sum(self.answers >= least)) for least in (3, 2))
        return bool(three >= min(_FEWEST_FOR_SKEW, two / 2))


def sampling_of_people(sample: Sample) -> Sampling:
    column = sample.extras["group"]
    person, ids = pd.factorize(column)
    first_row = np.unique(person, return_index=True)[1]
    own = {}
    for name in sample.extras.keys() & {"weights", "cluster", "strata"}:
        values = sample.extras[name].to_numpy()
        own[name] = sample.extras[name].iloc[first_row]
        if (varies := values != values[first_row][person]).any():
            raise DataError(
                f"{name}= differs between the rows of person {ids[person[varies.argmax()]]!r} in "
                f"{column.name!r}. Give each person one value."
            )
    weights = as_numbers(own["weights"]) if "weights" in own else None
    if (others := sample.design.left_out) is not None:  # people who have no fitted row, once each
        others = others[(others["copies"] > 0).to_numpy() & ~others["group"].isin(ids).to_numpy()]
        others = others.dropna().drop_duplicates("group").assign(copies=1.0)
    design = replace(sample.design, left_out=others)
    return grouped(Sampling.independent(Counts(len(ids)), weights), own, design)


def group_rows(sample: Sample, z: np.ndarray) -> People:
    column, frequencies = sample.extras["group"], np.ones(len(z)) * sample.counts.each
    person, ids = pd.factorize(column)
    named, sampling = pd.Index(ids, name=column.name), sampling_of_people(sample)
    people = People(named, person, sampling, z, sample.y, frequencies)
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
    yes = np.bincount(person, frequencies * sample.y)
    if (changers := total(np.sum((yes > 0) & (yes < people.answers)))) < z.shape[1] + 2:
        raise NoEstimateError(
            f"Only {changers} people in {column.name!r} ever change their answer, so the noise "
            "in an answer cannot be told from zero. Keep one row a person, and use klein_spady."
        )
    return people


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
            return np.stack([pad(values[chosen], length) for chosen in members])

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
        return cast(np.pad(coords, [(0, 0)] * (coords.ndim - axes) + [(self.idle, 0)] * axes))

    def dealt(self, values: np.ndarray) -> np.ndarray:
        return pad(values, self.blocks * self.slots).reshape(self.slots, self.blocks).T

    def collected(self, values: Any) -> np.ndarray:
        """Values per block and slot, back in the people's order."""
        local = fetch_rows(values, self.blocks).swapaxes(0, 1)
        return local.reshape(-1, *local.shape[2:])[: len(self.people.ids)]


def _length(count: int) -> int:
    return bucket(int(each_host(count).max()))
