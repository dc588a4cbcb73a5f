"""From the optimiser's coordinates to reported parameters, with their covariance and refits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxsemi._data.whiten import Whitening
from jaxsemi._errors import DataError
from jaxsemi._estimators.common import warn_of_rounding
from jaxsemi._estimators.panel import core
from jaxsemi._estimators.panel.people import Blocks, People
from jaxsemi._estimators.panel.search import ROUGH, Fit, Fitter, inverse_root, penalty
from jaxsemi._inference.resampling import Refit
from jaxsemi._inference.sandwich import invert, sandwich
from jaxsemi._runtime import fetch, total
from jaxsemi._solve.driver import Status


@dataclass(frozen=True)
class Units:
    """Probit units, or with a `pivot` those of the normalised index."""

    center: np.ndarray
    transform: np.ndarray
    pivot: int | None

    @classmethod
    def of(cls, white: Whitening, pivot: int | None) -> "Units":
        return cls(white.center, white.transform, pivot)

    def __call__(self, coords: np.ndarray) -> np.ndarray:
        """Written with analytic operations only, so that a complex step differentiates it."""
        count = len(self.center)
        slopes = coords[..., :count] @ self.transform.T
        mean = coords[..., count : count + 1] + slopes @ self.center[:, None]
        spread = np.sqrt(coords[..., count + 1 : count + 2] ** 2 + core.LEAST_SPREAD**2)
        if self.pivot is None:
            return np.concatenate([-mean, slopes, spread], axis=-1)
        scaled = np.concatenate([slopes, mean, spread, np.ones_like(mean)], axis=-1)
        lead = slopes[..., self.pivot : self.pivot + 1]
        return np.concatenate(
            [scaled / (lead * np.sign(lead.real)), coords[..., count + 2 :]], axis=-1
        )

    def jacobian(self, coords: np.ndarray) -> np.ndarray:
        return self(coords + 1e-30j * np.eye(len(coords))).imag.T / 1e-30


def covariance(fitter: Fitter, fit: Fit, vcov: str, rounded: bool) -> np.ndarray:
    """Of the coordinates. The penalty counts as a prior, which errs on the wide side."""
    people, prior = fitter.blocks.people, penalty(len(fit.coords))
    scores, bread = (
        fitter.measure(fit.sizes, fit.coords) if rounded else (fit.scores, fit.information)
    )
    if rounded:
        gradient = total(people.weights @ scores) - prior @ fit.coords
        warn_of_rounding(float(np.sqrt(gradient @ np.linalg.solve(bread, gradient))))
    if vcov == "hessian":
        bread = fetch(
            core.hessian(
                fitter.resolution, fitter.blocks.panel, fitter.shape(fit.sizes), fit.coords
            )
        )
    inverse = invert(bread)
    if inverse is None:
        raise DataError(
            "The Hessian is not positive definite at the solution. Use the default vcov."
        )
    return inverse @ (sandwich(scores * people.weights[:, None], people.clusters) + prior) @ inverse


@dataclass(frozen=True)
class Refits:
    people: People
    resolution: core.Resolution
    shape: core.Shape
    coords: np.ndarray
    information: np.ndarray
    units: Callable[[np.ndarray], np.ndarray]

    def resampler(self) -> tuple[Refit, int]:
        blocks, metric = (
            Blocks(self.people),
            inverse_root(self.information + np.eye(len(self.coords))),
        )
        shape = self.shape._replace(sizes=self.shape.sizes.astype(np.float64))

        def refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights = np.array(
                [
                    blocks.dealt(count[self.people.first_row] * self.people.weights)
                    for count in counts
                ]
            )
            found = fetch(
                core.refit(
                    self.resolution, blocks.panel, shape, metric, (ROUGH, 300), self.coords, weights
                )
            )
            return self.units(found.params), (found.status != Status.NOT_FINITE) & (
                found.gradient_norm <= 5 * ROUGH
            )

        return refit, 32 * self.resolution.fineness * blocks.slots
