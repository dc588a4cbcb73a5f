"""Clusters as 0.1.0 treated them, so that a stored result reports the numbers that it did."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsemi._inference.sampling import Sampling


class Format1Clusters(Sampling):
    """Naming clusters or strata again, in `bootstrap`, gives today's `Sampling`."""

    @property
    def degrees_of_freedom(self) -> float:
        return np.inf

    @property
    def has_groups(self) -> bool:
        """Effects were those at the sampled regressors."""
        return False

    def label(self, kind: str) -> str:
        return f"{kind}, clustered"

    def grouped(self, *groups: Any, **options: Any) -> Sampling:
        today = Sampling(self.weights, self.counts, self.nobs, self.weighted)
        return today.grouped(*groups, **options)

    def subset(self, chosen: np.ndarray) -> Sampling:
        cell = super().subset(chosen)
        present, codes = np.unique(np.asarray(cell.clusters), return_inverse=True)
        return replace(cell, clusters=codes, units=np.array([len(present)]))

    def with_design_effect(
        self, independent: np.ndarray, influence: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        return observed

    def population_variance(self, deviations: np.ndarray) -> float:
        return super().population_variance(deviations) * (1 - 1 / self.unit_count)


def clustered(sampling: Sampling, clusters: np.ndarray | None) -> Sampling:
    return (
        sampling if clusters is None else Format1Clusters(**vars(sampling.grouped(clusters, None)))
    )
