"""From the optimiser's coordinates to reported parameters, with their influence and refits."""

from dataclasses import dataclass

import numpy as np

from jaxsemi._arrays import namespace
from jaxsemi._inference.algebra import inverse_root
from jaxsemi._inference.estimate import Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._runtime import fetch
from jaxsemi._solve.driver import Status
from jaxsemi._vectors import pack
from jaxsemi.pure._panel import programs
from jaxsemi.pure._panel.people import Blocks, People
from jaxsemi.pure._panel.programs import LEAST_SPREAD, Limits, Resolution, SieveShape
from jaxsemi.pure._panel.search import ROUGH, SieveFit
from jaxsemi.pure._panel.sieve import FEWEST_SLOTS, Coordinates, PanelParams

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
        mean, spread = named.mean + slopes @ self.center, (named.spread**2 + LEAST_SPREAD**2) ** 0.5
        if self.pivot is None:
            return pack((-mean, slopes, spread))
        unit = slopes[..., self.pivot] * namespace(slopes).sign(slopes[..., self.pivot].real)
        scaled = slopes / unit[..., None], mean / unit, spread / unit, 1 / unit
        return pack(PanelParams(*scaled, named.heterogeneity, named.error))


def on_boundary(fit: SieveFit) -> bool:
    return bool(abs(fit.named.spread) < _BOUNDARY)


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
