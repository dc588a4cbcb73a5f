"""Which coefficients of two indices are identified."""

from typing import NamedTuple

import numpy as np

from jaxsemi._data.checks import find_pivot
from jaxsemi._data.equations import own_columns
from jaxsemi._data.sample import Sample
from jaxsemi._errors import IdentificationWarning, NoEstimateError, quoted, warn
from jaxsemi.pure._identification import (
    DISCRETE_BELOW,
    UNUSABLE_BELOW,
    beyond_span,
    distinct_values,
)
from jaxsemi.pure._whitening import Whitening


class IndexColumns(NamedTuple):
    """The part that each column of an index plays."""

    names: list[str]
    own: np.ndarray  # those that the other index lacks
    fitted: np.ndarray  # the rest are held at zero
    reported: np.ndarray  # the rest are not identified
    pivot: int

    def basis(self, white: Whitening) -> np.ndarray:
        """From the coordinates of the fitted columns to the coefficients of all."""
        return np.eye(len(self.names))[:, self.fitted] @ white.transform

    def in_order(self) -> tuple[list[str], np.ndarray, int]:
        """The reported names, the order of all columns with those first, and the pivot's place."""
        order = np.argsort(~self.reported, kind="stable")
        names = [self.names[j] for j in order[: self.reported.sum()]]
        return names, order, names.index(self.names[self.pivot])


def _nested(larger: Sample, smaller: Sample, own: np.ndarray, pivot: int) -> IndexColumns:
    """Any multiple of the smaller index could be added to the larger, so one is ruled out."""
    lacking = set(larger.encoder.variables) ^ set(smaller.encoder.variables)
    renamed = larger.encoder.involving(lacking, larger.frame) & ~own
    if renamed.any():
        raise NoEstimateError(
            f"{quoted(np.array(larger.names)[renamed])} is in both indices under different names, "
            "so its effects cannot be told apart. Use the same variable in each."
        )
    fitted = own.copy()  # the surface holds any function of a variable that is an index by itself
    if smaller.names != smaller.encoder.variables[:1]:
        x, lead = (s.x - s.counts.mean(s.x) for s in (larger, smaller))
        shares = np.linalg.lstsq(x / x.std(axis=0), lead[:, 0] / lead[:, 0].std(), rcond=None)[0]
        fitted = np.arange(len(own)) != np.where(own, -1, np.abs(shares)).argmax()
    shared = np.array(larger.names)[~own]
    if not own[pivot]:
        raise NoEstimateError(
            f"The normalising term {larger.names[pivot]!r} is in both indices, and one of them has "
            "no term of its own, so ratios to it are not identified. Begin with, or pass as "
            f"normalize=, one of {quoted(np.array(larger.names)[own])}."
        )
    warn(
        f"One index has no variable that the other lacks, so the other's coefficients on "
        f"{quoted(shared)} are not identified, and are left out. Effects and predictions are "
        "identified. To estimate those coefficients, give each index a variable of its own.",
        IdentificationWarning,
    )
    return IndexColumns(larger.names, own, fitted, own, pivot)


def index_columns(main: Sample, second: Sample, normalize: str | None) -> list[IndexColumns]:
    """Refuse indices that cannot be told apart."""
    sides, owns = (main, second), (own_columns(main, second), own_columns(second, main))
    if not (owns[0].any() or owns[1].any()):
        raise NoEstimateError(
            "The model is not identified, as the two indices share all their variables. Give each "
            "a continuous one that the other lacks."
        )
    pivots = find_pivot(main.names, normalize), 0 if owns[0].any() else int(owns[1].argmax())
    found = []
    for side, own, pivot, other, others in zip(
        sides, owns, pivots, sides[::-1], owns[::-1], strict=True
    ):
        everything, distinct = np.ones(len(own), bool), distinct_values(side.x, side.counts)
        if len(own) > 1 and distinct.max() < UNUSABLE_BELOW:
            raise NoEstimateError(
                f"The index of {quoted(side.names)} has no continuous term, so its coefficients "
                "are not identified. Add one, or keep a single term."
            )
        if own.any() and not own.all() and distinct[own].max() < DISCRETE_BELOW:
            warn(
                f"Only discrete terms, {quoted(np.array(side.names)[own])}, set one index apart "
                "from the other, so the coefficients of shared terms rest on smoothness. Add a "
                "continuous variable that the other lacks.",
                IdentificationWarning,
            )
        plain = IndexColumns(side.names, own, everything, everything, pivot)
        nested = not others.any() and not beyond_span(other.x, side.x, other.weights).any()
        if not (others.any() or nested):
            warn(
                f"Only the form of their terms sets {quoted(other.names)} apart from the other "
                "index, so the coefficients of shared variables rest on that form. Add a variable.",
                IdentificationWarning,
            )
        found.append(_nested(side, other, own, pivot) if nested else plain)
    return found
