"""Long-format rows as people, with the checks that a panel must pass."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._data.survey_design import grouped
from jaxsemi._data.table import as_numbers
from jaxsemi._errors import DataError, NoEstimateError
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi.pure._panel.people import FEWEST_PEOPLE, People
from jaxsemi.pure._panel.search import FINEST, SPREAD_PER_FINENESS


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
    if (repeated := people.repeaters) < FEWEST_PEOPLE:
        raise DataError(
            f"Only {repeated} people in {column.name!r} have two or more answers; at least "
            f"{FEWEST_PEOPLE} are needed. Add people, or use klein_spady with cluster=."
        )
    if people.changers < z.shape[1] + 2 or people.least_spread > FINEST * SPREAD_PER_FINENESS:
        raise NoEstimateError(
            f"Only {people.changers} people in {column.name!r} ever change their answer, so the "
            "noise in an answer cannot be told from zero. Keep one row a person, and use "
            "klein_spady."
        )
    return people
