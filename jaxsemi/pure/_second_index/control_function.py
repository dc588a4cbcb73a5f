"""A single-index model with an endogenous regressor (Blundell and Powell, 2004; Rothe, 2009).

    w = z @ c + v        E[y | x, v] = g(x @ b, v)

Least squares gives the residual v, and the fit on two indices takes it as its second. The first
stage's error reaches b by the chain rule.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import Values, namespace
from jaxsemi._inference.algebra import block_diagonal, inverse_root, orthogonal_to, projection
from jaxsemi._inference.estimate import Influence, jacobian_of
from jaxsemi._inference.ratios import Scale
from jaxsemi.pure._least_squares import Regression, with_constant
from jaxsemi.pure._second_index.fit import Normalized, TwoIndexFit, TwoIndexModel
from jaxsemi.pure._second_index.problem import Linearization, TwoIndexProblem
from jaxsemi.pure._second_index.refits import TwoIndexRefits
from jaxsemi.pure._whitening import Whitening


class ControlFunctionFit(NamedTuple):
    surface: TwoIndexFit
    normalized: Normalized
    values: Values  # b, and then the residual's coefficients on w and z
    influence: Influence
    scale: Scale


def _influence(
    problem: TwoIndexProblem, at: Linearization, first: Regression, to_coords: Values
) -> Values:
    """Each row's on the coordinates: directly, and through the first stage's slopes."""
    by_slopes = -problem.by_given(at) @ to_coords[:, 1:]
    return problem.influence(at) + first.influence().of(slice(1, None)).through(by_slopes).by_row()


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

    basis = block_diagonal(*(white.transform for white in whites))
    normalized = surface.normalized(basis, counts, [pivot, 0])
    rows, values = _influence(problem, at, first, to_coords), normalized.params(coords)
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


def surplus_step(
    refits: ControlRefits, first: Regression, excluded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients for the surplus instruments in the index, and each row's influence on them.

    One combination of the instruments is spent on the first stage. Those uncorrelated with it get
    one Gauss-Newton step from zero, so that testing the step is a score test.
    """
    problem, weights, chosen = refits.problem, first.sampling.weights, np.append(False, excluded)
    z, others = first.x[:, chosen], first.x[:, ~chosen]
    others = with_constant(others[:, 1:] - others[:, 1:].mean(axis=0))
    others = others / abs(others).max(axis=0)
    z = z - others @ projection(z, others, weights)
    z, spent = z / z.std(axis=0), z @ first.params[chosen]
    z = z @ inverse_root((z.T * weights) @ z / weights.sum())
    surplus = z @ orthogonal_to((weights * spent) @ z).T
    count = surplus.shape[1]
    owners = np.hstack([np.tile([[1.0], [0.0]], count), problem.owners])
    wider = replace(problem, z=np.hstack([surplus, problem.z]), owners=owners)
    at = wider.linearize(np.pad(refits.coords, (count, 0)), float(refits.target.bandwidth))
    rows = _influence(wider, at, first, np.linalg.inv(refits.transform))[:, :count]
    return wider.step(at)[:count], rows
