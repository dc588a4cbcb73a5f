"""What a panel says within people, with the checks that fixed effects must pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, NoEstimateError, quoted
from jaxsemi._inference.sampling import Sampling
from jaxsemi._limits import check_size
from jaxsemi._models.panel.people import sampling_of_people
from jaxsemi.pure._fixed_effects.answers import Answers, person_means
from jaxsemi.pure._fixed_effects.levels import Levels
from jaxsemi.pure._fixed_effects.pairs import Pairs, changes
from jaxsemi.pure._whitening import Whitening


def answers_of(sample: Sample) -> tuple[Answers, pd.Index]:
    person, ids = pd.factorize(sample.extras["group"])
    return Answers(sample.y, person, np.ones(len(person)) * sample.counts.each), ids


@dataclass(frozen=True)
class Histories:
    sample: Sample
    people: Sampling
    ids: pd.Index
    levels: Levels
    changes: np.ndarray  # whether each person ever changes their answer

    @classmethod
    def of(cls, sample: Sample) -> "Histories":
        (answers, ids), x, name = answers_of(sample), sample.x, sample.extras["group"].name
        y, person, counts = answers
        ones, length = np.bincount(person, counts * y), np.bincount(person, counts)
        changes = (ones > 0) & (ones < length)
        if not changes.any():
            raise NoEstimateError(
                f"None of the {len(ids):,} people in {name!r} ever changes their answer, and fixed "
                "effects learn only from changes. Check group=, or use klein_spady."
            )
        means = person_means(x, person, counts)
        within = x - means[person]
        moves = abs(within) > 1e-12 * abs(x).max(axis=0)
        for rows, whom in (
            (slice(None), "a person"),
            (changes[person], "a person whose answer changes"),
        ):
            if (fixed := ~moves[rows].any(axis=0)).any():
                raise NoEstimateError(
                    f"{quoted(np.array(sample.names)[fixed])} never varies within {whom} in "
                    f"{name!r}, so the fixed effects absorb it. Remove it, or interact it with a "
                    "regressor that varies."
                )
        return cls(sample, sampling_of_people(sample), ids, Levels(within, means, answers), changes)

    @cached_property
    def rows(self) -> np.ndarray:
        """Those of the people who change."""
        return self.changes[self.levels.answers.person]

    @cached_property
    def answers(self) -> Answers:
        """Of those rows, with people numbered among them."""
        y, person, counts = (part[self.rows] for part in self.levels.answers)
        return Answers(y, (np.cumsum(self.changes) - 1)[person], counts)

    def whitened(self, differences: np.ndarray, sampling: Sampling) -> Whitening:
        try:
            return whiten(differences, sampling, self.sample.names, center=False)
        except DataError as error:
            raise type(error)(f"Within the people whose answer changes: {error}") from error

    def pairs(self, lead: int) -> Pairs:
        """Among all the rows and people."""
        own, people = np.flatnonzero(self.rows), np.flatnonzero(self.changes)
        ranks = pd.factorize(self.ids[people], sort=True)[0]
        found = changes(self.sample.x[own], self.answers, ranks, lead)
        check_size(len(found.y), len(self.sample.names))
        first, second, person = own[found.first], own[found.second], people[found.person]
        return found._replace(first=first, second=second, person=person)

    def describe(self) -> dict[str, str]:
        count, longest = len(self.ids), np.bincount(*self.levels.answers[1:]).max()
        return {
            "People": f"{count:,}, with up to {longest:,.0f} answers",
            "Never change": f"{count - self.changes.sum():,} people, who tell nothing of slopes",
        }
