"""From the optimiser's coordinates to reported parameters, with their influence and refits."""

from dataclasses import dataclass

import numpy as np

from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import inverse_root, invert
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._models.options import warn_of_rounding
from jaxsemi._models.panel import programs
from jaxsemi._models.panel.people import Blocks, People
from jaxsemi._models.panel.programs import LEAST_SPREAD, Limits, Resolution, SieveShape
from jaxsemi._models.panel.search import ROUGH, Fitter, SieveFit, penalty
from jaxsemi._models.panel.sieve import FEWEST_SLOTS, Coordinates, PanelParams
from jaxsemi._runtime import fetch, total
from jaxsemi._solve.driver import Status
from jaxsemi._vectors import pack

# A spread under this share of the error's is the least that the model allows.
_BOUNDARY = 0.02


@dataclass(frozen=True)
class Units:
    """Probit units, or with a `pivot` those of the normalised index."""

    center: np.ndarray
    transform: np.ndarray
    pivot: int | None
    slots: int = FEWEST_SLOTS

    def __call__(self, coords: np.ndarray) -> np.ndarray:
        """Written with analytic operations only, so that a complex step differentiates it."""
        named = Coordinates.of(coords, self.slots)
        slopes = named.slopes @ self.transform.T
        mean, spread = named.mean + slopes @ self.center, np.sqrt(named.spread**2 + LEAST_SPREAD**2)
        if self.pivot is None:
            return pack((-mean, slopes, spread))
        unit = slopes[..., self.pivot] * np.sign(slopes[..., self.pivot].real)
        scaled = slopes / unit[..., None], mean / unit, spread / unit, 1 / unit
        return pack(PanelParams(*scaled, named.heterogeneity, named.error))


def on_boundary(fit: SieveFit) -> bool:
    return bool(abs(fit.named.spread) < _BOUNDARY)


def coordinate_estimate(fitter: Fitter, fit: SieveFit, vcov: str, rounded: bool) -> Estimate:
    """The penalty counts as a prior, which errs on the wide side."""
    people, prior = fitter.blocks.people, penalty(fit.coords, fit.sizes)
    resolution, shape = fitter.resolution_at(fit.sizes), fitter.shape(fit.sizes)
    scores, bread = (
        fitter.measure(fit.sizes, fit.coords) if rounded else (fit.scores, fit.information)
    )
    if rounded:
        gradient = total(people.sampling.weights @ scores) - prior @ fit.coords
        warn_of_rounding(float(np.sqrt(gradient @ np.linalg.solve(bread, gradient))))
    if vcov == "hessian":
        blocks, own = fitter.blocks, slice(fitter.blocks.idle, None)
        bread = fetch(programs.hessian(resolution, blocks.panel, shape, blocks.wide(fit.coords)))[
            own, own
        ]
    if (inverse := invert(bread)) is None:
        raise DataError(
            "The Hessian is not positive definite at the solution. Use the default vcov."
        )
    influence = Influence(scores * people.sampling.weights[:, None], inverse, prior)
    refits = PanelRefits(people, resolution, shape, fit.coords, fit.information)
    return Estimate([], fit.coords, influence, refits)


@dataclass(frozen=True)
class PanelRefits(Refits):
    people: People
    resolution: Resolution
    sieves: SieveShape
    coords: np.ndarray
    information: np.ndarray

    def resampler(self) -> Resampler:
        blocks = Blocks(self.people)
        metric = blocks.wide(inverse_root(self.information + np.eye(len(self.coords))), 2)
        shape = self.sieves._replace(sizes=self.sieves.sizes.astype(np.float64))
        fixed = (
            self.resolution,
            blocks.panel,
            shape,
            metric,
            Limits(ROUGH, 300),
            blocks.wide(self.coords),
        )

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights = np.array([*map(blocks.dealt, multipliers * self.people.sampling.weights)])
            found = fetch(programs.refit(*fixed, weights))
            arrived = found.gradient_norm <= 5 * ROUGH
            return found.params[:, blocks.idle :], arrived & (found.status != Status.NOT_FINITE)

        return Resampler(refit, 32 * self.resolution.fineness * blocks.slots)
