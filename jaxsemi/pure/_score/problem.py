"""A score model in whitened coordinates, where only a direction is estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxsemi._arrays import (
    Values,
    assigned,
    cached_if_known,
    constant,
    is_traced,
    namespace,
)
from jaxsemi._compile import over_rows
from jaxsemi._inference.algebra import orthogonal_to
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.ratios import Scale
from jaxsemi._inference.sampling import Sampling
from jaxsemi._newton import expit, ridge_logit
from jaxsemi._runtime import total
from jaxsemi.pure._identification import DISCRETE_BELOW, WEAK_RATIO
from jaxsemi.pure._whitening import Design, lenient

PILOT_ROWS = 8192
LOGIT_SPREAD = 1.6  # the log-odds that make one deviation of the error
FEW_ON_ONE_SIDE = 20
_HOPELESS = 1.4  # log-odds; a chance that stays under a fifth, or over four fifths


def rough_logit(z: Values, y: Values, weights: Values) -> Values:
    """A lightly penalised logit, for starting values and the scale of the noise."""
    return ridge_logit(z.T, y, weights, 0.02 * weights.max() * np.ones(z.shape[1]))


@over_rows
def _logit_scale(
    sampling: Sampling,
    z: Values,
    y: Values,
    weights: Values,
    near: Values,
    logit: Values,
    coords: Values,
) -> Scale:
    log_odds, mass = z @ logit, weights * lenient(near)
    chances = expit(log_odds)
    variances, residuals = mass * (chances * (1 - chances) + 1e-6), mass * (y - chances)
    strength = total(variances @ log_odds**2) * sampling.effective_size(mass) / total(mass.sum())
    return Scale.of_working_model(z, coords, variances, residuals, strength, sampling)


@over_rows
def _index(z: Values, coords: Values) -> Values:
    return z @ coords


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
    def signed_weights(self) -> np.ndarray:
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

    @cached_if_known
    def logit(self) -> np.ndarray:
        z, y, weights = self.some_rows()
        near = self.sampling.counts.some(self.design.white.closeness, PILOT_ROWS)
        return rough_logit(z, y, weights * near)

    def _scale(self, params: np.ndarray) -> Scale:
        """As a logit measures the size of an index.

        These errors run long, so symmetric intervals cover unless the normalising term is weak.
        """
        z, to_coords = self.design.z, np.linalg.inv(self.design.basis)
        rows = z, self.y, self.weights, self.design.white.closeness
        scale = _logit_scale(self.sampling, *rows, self.logit, to_coords @ params)
        return scale._replace(weights=scale.weights @ to_coords, symmetric_from=WEAK_RATIO)

    def unit(self, coords: np.ndarray) -> np.ndarray:
        """Coordinates rescaled so that the index's continuous part has unit variance."""
        norm = namespace(coords).linalg.norm
        return coords / norm(coords * self.continuous, axis=-1, keepdims=True)

    def tangents(self, coords: np.ndarray) -> np.ndarray:
        return orthogonal_to(coords * self.continuous)

    def params(self, coords: np.ndarray) -> np.ndarray:
        return coords @ self.design.basis.T / abs(coords @ self.lead)[..., None]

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
        lead, outer = coords @ self.lead, namespace(coords).outer
        return self.design.basis / abs(lead) - outer(self.params(coords), self.lead) / lead

    def resampled_rows(self, multipliers: np.ndarray) -> np.ndarray | None:
        return self.first_stage(multipliers) @ self.design.basis if self.first_stage else None

    def share_correct(self, coords: np.ndarray) -> float:
        correct = (_index(self.design.z, coords) > 0) == (self.y == 1)
        return float(total(self.weights @ correct) / total(self.weights.sum()))

    def statistics(self, coords: Values, covariance: Values) -> Values:
        """Each slope's z statistic, given the covariance of the coordinates."""
        xp, slopes = namespace(coords), self.design.basis[int(self.design.constant) :]
        errors = xp.sqrt(xp.einsum("ij,jk,ik->i", slopes, covariance, slopes))
        return slopes @ coords / xp.maximum(errors, 1e-300)

    def on_smaller_side(self, coords: Values) -> Values:
        """How many rows lie on that side of the threshold."""
        above, count = _index(self.design.z, coords) > 0, self.sampling.counts.count
        present = self.sampling.weights > 0
        return namespace(coords).minimum(count(above & present), count(~above & present))

    def never_crosses(self, coords: Values) -> Values:
        """Whether the chance of the outcome stays well to one side of a half."""
        log_odds = self.some_rows()[0] @ self.logit
        one_sided = (log_odds.min() > _HOPELESS) | (log_odds.max() < -_HOPELESS)
        return one_sided & (self.on_smaller_side(coords) <= 1)


def discrete_first(design: Design, distinct: Values) -> tuple[Design, Values]:
    """Rotate the coordinates so that the discrete regressors span the leading ones.

    Only continuous regressors smooth the index's density, so the bandwidth is measured
    against what they add. Against the whole index, it could swallow them.
    """
    xp, first = namespace(distinct), int(design.constant)
    discrete = distinct < xp.minimum(DISCRETE_BELOW, distinct.max())
    continuous = 1.0 * (np.arange(len(design.basis)) >= first + discrete.sum())
    if not (is_traced(discrete) or discrete.any()):
        return design, continuous
    order = xp.argsort(~discrete, stable=True)
    spanned, leading = xp.linalg.inv(design.white.transform)[:, order], discrete[order]
    axes = xp.linalg.qr(constant(spanned) * leading)[0]
    # The same axes, from a matrix of full rank, without which they would have no derivative.
    again = xp.linalg.qr(xp.where(leading, spanned, axes))[0]
    rotation = assigned(
        np.eye(len(design.basis)), np.s_[first:, first:], again * xp.sign((again * axes).sum(0))
    )
    return replace(design, z=design.z @ rotation, basis=design.basis @ rotation), continuous
