"""Several statistics of one fit, with their joint covariance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._inference.inference import Inference

_MOST_CELLS = 2**23  # units times statistics that are held at once
_FEWEST_GROUPS = 2**13
_ROUNDING = 2e-7  # about the root of that in a variance


class Statistic(NamedTuple):
    """A number, and how it moves with the parameters and the data."""

    value: float
    gradient: np.ndarray  # empty if it does not depend on the parameters
    direct: np.ndarray | None = None  # each row's influence with the parameters held fixed
    departure: float = 0.0  # from a more precise estimate that the rest describes


class JointEstimates(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray
    gradients: np.ndarray  # (statistics, parameters)
    errors: np.ndarray | None = None  # (draws, statistics), after a bootstrap

    @classmethod
    def of_draws(cls, values: np.ndarray, errors: np.ndarray) -> "JointEstimates":
        covariance = np.atleast_2d(np.cov(errors, rowvar=False))
        return cls(values, covariance, np.zeros((len(values), 0)), errors)

    def combined(self, matrix: np.ndarray) -> "JointEstimates":
        """Linear combinations of them, one for each row of `matrix`."""
        errors = None if self.errors is None else self.errors @ matrix.T
        covariance = matrix @ self.covariance @ matrix.T
        # Where the model makes two numbers equal, their difference is only rounding.
        size = np.abs(matrix) @ np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        free = covariance.diagonal() > (_ROUNDING * size) ** 2
        values = matrix @ self.values
        values *= free | (
            np.abs(values) > _ROUNDING * (size + np.abs(matrix) @ np.abs(self.values))
        )
        errors = None if errors is None else errors * free
        return JointEstimates(
            values, covariance * np.outer(free, free), matrix @ self.gradients, errors
        )

    def reordered(self, order: np.ndarray) -> "JointEstimates":
        errors = None if self.errors is None else self.errors[:, order]
        covariance = self.covariance[np.ix_(order, order)]
        return JointEstimates(self.values[order], covariance, self.gradients[order], errors)

    def with_errors(self, std_errors: np.ndarray) -> "JointEstimates":
        """With the same correlations."""
        own = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        factors = np.divide(std_errors, own, out=np.zeros(len(own)), where=own > 0)
        covariance = self.covariance * np.outer(factors, factors)
        np.fill_diagonal(covariance, std_errors**2)
        return self._replace(covariance=covariance)

    def table(self, inference: Inference, alpha: float) -> pd.DataFrame:
        if self.errors is not None:
            return inference.table_of_errors(self.values, self.errors, alpha)
        table = inference.table(self.values, np.maximum(np.diag(self.covariance), 0), alpha)
        return table.assign(p_value=np.where(self.values == 0, 1.0, inference.p_values(table)))


def _to_length(vector: np.ndarray, length: float) -> np.ndarray:
    own = np.linalg.norm(vector)
    return vector * (length / own if own > 0 else 0.0)


def joint_estimates(
    statistics: Iterable[Statistic], inference: Inference, count: int
) -> JointEstimates:
    """V = G S G' + D'D + D'T + T'D, for about `count` statistics.

    G holds their gradients and S is the parameters' covariance. A column of D has the sampled
    units' direct influence, and one of T their influence through the parameters, scaled to agree
    with S. If there are too many units to hold, the correlations come from random groups of them,
    each summed as a cluster would be. The variances are exact either way.
    """
    most, groups = max(_MOST_CELLS // count, _FEWEST_GROUPS), None
    found, variances, direct, through = [], [], {}, {}
    for place, statistic in enumerate(statistics):
        if not statistic.gradient.size:
            statistic = statistic._replace(gradient=np.zeros(len(inference.estimate.values)))
        found.append(statistic._replace(direct=None))
        variance = inference.variances(statistic.gradient[None]).item()
        if statistic.direct is not None:
            own = inference.unit_deviations(statistic.direct)
            shared = inference.deviations_through(statistic.gradient)
            shared = 0 * own if shared is None else _to_length(shared, np.sqrt(variance))
            variance += own @ own + 2 * own @ shared
            if len(own) > most:
                if groups is None:
                    groups = np.random.default_rng(0).integers(most, size=len(own))
                own, shared = (
                    _to_length(np.bincount(groups, part, most), np.linalg.norm(part).item())
                    for part in (own, shared)
                )
            direct[place], through[place] = own, shared
        # An estimate's departure from an efficient one adds its own variance (Hausman, 1978).
        variances.append(max(variance, 0.0) + statistic.departure**2)
    values, gradients, _, departures = (np.array(part) for part in zip(*found, strict=True))
    covariance = inference.covariance_of(gradients) + np.outer(departures, departures)
    if places := list(direct):
        own = np.array([direct.pop(place) for place in places])
        crossed = np.array([own @ through.pop(place) for place in places])
        covariance[np.ix_(places, places)] += own @ own.T + crossed + crossed.T
    return JointEstimates(values, covariance, gradients).with_errors(np.sqrt(variances))
