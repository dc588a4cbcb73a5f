"""A score model in whitened coordinates, where only a direction is estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.ratios import Scale
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import total
from jaxsemi.pure._identification import DISCRETE_BELOW, WEAK_RATIO
from jaxsemi.pure._whitening import Design, lenient

PILOT_ROWS = 8192
LOGIT_SPREAD = 1.6  # the log-odds that make one deviation of the error


def rough_logit(z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A lightly penalised logit, for starting values and the scale of the noise."""
    coords, penalty = np.zeros(z.shape[1]), 0.02 * weights.max() * np.eye(z.shape[1])
    for _ in range(10):
        p = expit(z @ coords)
        gradient = (weights * (y - p)) @ z - penalty @ coords
        coords += (step := np.linalg.solve((z.T * (weights * p * (1 - p))) @ z + penalty, gradient))
        if step @ step < 1e-8 * (coords @ coords):  # which leaves an error of its square
            break
    return coords


@dataclass(frozen=True)
class ScoreProblem:
    design: Design
    y: np.ndarray
    weights: np.ndarray  # the sample's, or zero if trimmed
    sampling: Sampling
    pivot: int
    distinct: np.ndarray
    continuous: np.ndarray  # one for each coordinate that only continuous regressors move
    first_stage: Callable[[np.ndarray], np.ndarray] | None = None  # which resamples redo

    @property
    def lead(self) -> np.ndarray:
        return self.design.basis[self.pivot]

    @property
    def votes(self) -> np.ndarray:
        return self.weights * (2 * self.y - 1)

    @property
    def typical_weight(self) -> float:
        return float(self.weights.sum() / self.sampling.nobs)

    def some_rows(self, at_most: int = PILOT_ROWS) -> list[np.ndarray]:
        """The regressors, outcomes and weights of some written-out rows, from all processes."""
        counts = self.sampling.counts
        return [
            counts.some(a, at_most) for a in (self.design.z, self.y, self.weights / counts.each)
        ]

    @cached_property
    def logit(self) -> np.ndarray:
        z, y, weights = self.some_rows()
        near = self.sampling.counts.some(self.design.white.closeness, PILOT_ROWS)
        return rough_logit(z, y, weights * near)

    def _scale(self, params: np.ndarray) -> Scale:
        """As a logit measures the size of an index.

        These errors run long, so symmetric intervals cover unless the normalising term is weak.
        """
        z, to_coords = self.design.z, np.linalg.inv(self.design.basis)
        log_odds, mass = z @ self.logit, self.weights * lenient(self.design.white.closeness)
        chances = expit(log_odds)
        variances, residuals = mass * (chances * (1 - chances) + 1e-6), mass * (self.y - chances)
        strength = total(variances @ log_odds**2) * self.sampling.effective_size(mass)
        strength /= total(mass.sum())
        scale = Scale.of_working_model(
            z, to_coords @ params, variances, residuals, strength, self.sampling
        )
        return scale._replace(weights=scale.weights @ to_coords, symmetric_from=WEAK_RATIO)

    def unit(self, coords: np.ndarray) -> np.ndarray:
        """Coordinates rescaled so that the index's continuous part has unit variance."""
        return coords / np.linalg.norm(coords * self.continuous, axis=-1, keepdims=True)

    def tangents(self, coords: np.ndarray) -> np.ndarray:
        return np.linalg.svd((coords * self.continuous)[None])[2][1:]

    def params(self, coords: np.ndarray) -> np.ndarray:
        return coords @ self.design.basis.T / np.abs(coords @ self.lead)[..., None]

    def estimate(
        self,
        names: list[str],
        coords: np.ndarray,
        refits: Refits,
        influence: Influence | None = None,
    ) -> Estimate:
        params = self.params(coords)
        params[self.pivot] = np.sign(params[self.pivot])
        return Estimate(names, params, influence, refits, self.pivot, scale=self._scale(params))

    def jacobian(self, coords: np.ndarray) -> np.ndarray:
        lead = coords @ self.lead
        return self.design.basis / abs(lead) - np.outer(self.params(coords), self.lead) / lead

    def resampled_rows(self, multipliers: np.ndarray) -> np.ndarray | None:
        return self.first_stage(multipliers) @ self.design.basis if self.first_stage else None

    def share_correct(self, coords: np.ndarray) -> float:
        correct = (self.design.z @ coords > 0) == (self.y == 1)
        return float(total(self.weights @ correct) / total(self.weights.sum()))


def discrete_first(design: Design, distinct: np.ndarray) -> tuple[Design, np.ndarray]:
    """Rotate the coordinates so that the discrete regressors span the leading ones.

    Only continuous regressors smooth the index's density, so the bandwidth is measured
    against what they add. Against the whole index, it could swallow them.
    """
    first, discrete = int(design.constant), distinct < min(DISCRETE_BELOW, distinct.max())
    rotation = np.eye(len(design.basis))
    if discrete.any():
        spanned = np.linalg.inv(design.white.transform)[:, discrete]
        rotation[first:, first:] = np.linalg.qr(spanned, mode="complete")[0]
        design = replace(design, z=design.z @ rotation, basis=design.basis @ rotation)
    return design, (np.arange(len(rotation)) >= first + discrete.sum()).astype(float)
