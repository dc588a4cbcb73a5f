"""A panel's answers, a row each."""

from typing import NamedTuple

import numpy as np

from jaxsemi._inference.algebra import sum_by


class Answers(NamedTuple):
    y: np.ndarray
    person: np.ndarray  # codes from zero
    counts: np.ndarray  # how many answers each row stands for


def person_means(x: np.ndarray, person: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sum_by(x * counts[:, None], person) / np.bincount(person, counts)[:, None]
