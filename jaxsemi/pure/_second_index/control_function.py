"""A single-index model with an endogenous regressor (Blundell and Powell, 2004; Rothe, 2009).

    w = z @ c + v        E[y | x, v] = g(x @ b, v)

Least squares gives the residual v, and the fit on two indices takes it as its second. The first
stage's error reaches b by the chain rule.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import Values, namespace
from jaxsemi._inference.algebra import block_diagonal
from jaxsemi._inference.estimate import Influence, jacobian_of
from jaxsemi._inference.ratios import Scale
from jaxsemi.pure._least_squares import Regression, with_constant
from jaxsemi.pure._second_index.fit import Normalized, TwoIndexFit, TwoIndexModel
from jaxsemi.pure._second_index.refits import TwoIndexRefits
from jaxsemi.pure._whitening import Whitening


class ControlFunctionFit(NamedTuple):
    surface: TwoIndexFit
    normalized: Normalized
    values: Values  # b, and then the residual's coefficients on w and z
    influence: Influence
    scale: Scale


def fit_control_function(
    model: TwoIndexModel,
    x: Values,
    y: Values,
    whites: list[Whitening],
    first: Regression,
    pivot: int,
) -> ControlFunctionFit:
    """`whites` whiten x, and w beside z. The residual's level does not matter."""
    xp, counts = namespace(x), [white.z.shape[1] for white in whites]
    to_coords = xp.linalg.inv(whites[1].transform)
    surface = model.fit(whites, y, first.sampling, to_coords @ xp.append(1.0, -first.params[1:]))
    problem, coords, at = surface.problem, surface.point.coords, surface.at
    by_first = (
        first.influence().of(slice(1, None)).through(-problem.by_given(at) @ to_coords[:, 1:])
    )

    basis = block_diagonal(*(white.transform for white in whites))
    normalized = surface.normalized(basis, counts, [pivot, 0])
    rows, values = problem.influence(at) + by_first.by_row(), normalized.params(coords)
    influence, own = Influence(rows, jacobian_of(normalized.params, coords)), slice(counts[0])
    scale = surface.scale(0, x, values[own], influence.of(own))
    return ControlFunctionFit(surface, normalized, values, influence, scale)


@dataclass(frozen=True)
class ControlRefits(TwoIndexRefits):
    transform: np.ndarray  # from the second index's coordinates to its coefficients
    weights: np.ndarray  # the sample's own

    def starts(self, multipliers: np.ndarray) -> np.ndarray:
        """Each draw has its own first stage."""
        starts, fixed = super().starts(multipliers), ~self.problem.free
        z, lead = with_constant(self.problem.z[:, fixed]), np.append(0, self.transform[0])
        for start, factors in zip(starts, multipliers, strict=True):
            # The residual is the least variable index that has the regressor's coefficient at one.
            gram = (z.T * (factors * self.weights)) @ z
            coords = np.linalg.lstsq(gram, lead, rcond=None)[0]
            start[fixed] = coords[1:] / (coords @ lead)
        return starts
