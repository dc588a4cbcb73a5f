"""A binary outcome on a selected sample (Schwiebert, 2012).

    P(y = 1 | x, z, selected) = g(x @ b, z @ a)

Klein and Spady's fit gives a, and the fit on two indices takes z @ a as its second, as a control
function takes a residual. The first step's error reaches b by the chain rule.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from jaxsemi._inference.estimate import Estimate, Influence, Refits, jacobian_of
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.sampling import Sampling
from jaxsemi.pure._second_index.control_function import ControlFunctionFit
from jaxsemi.pure._second_index.fit import TwoIndexModel
from jaxsemi.pure._second_index.refits import TwoIndexRefits
from jaxsemi.pure._whitening import Whitening


def fit_binary_step(
    model: TwoIndexModel, first: Estimate, chosen: np.ndarray, x: np.ndarray, y: np.ndarray,
    whites: list[Whitening], sampling: Sampling, pivot: int,
) -> ControlFunctionFit:  # fmt: skip
    """All but `first` is of the `chosen` rows. `whites` whiten x and z."""
    assert first.influence is not None
    assert first.pivot is not None
    to_coords, counts = np.linalg.inv(whites[1].transform), [len(w.center) for w in whites]
    surface = model.fit(whites, y, sampling, to_coords @ first.values)
    problem, coords, at = surface.problem, surface.point.coords, surface.at
    rows = first.influence.through(problem.by_given(at) @ to_coords).by_row()
    rows[chosen] += problem.influence(at)

    basis = block_diag(*(white.transform for white in whites))
    normalized = surface.normalized(basis, counts, [pivot, first.pivot])
    signs = np.where(problem.free, normalized.signs, np.sign(first.values[first.pivot]))
    normalized, own = normalized._replace(signs=signs), slice(counts[0])
    values, jacobian = normalized.params(coords), jacobian_of(normalized.params, coords)
    scale = surface.scale(0, x, values[own], Influence(rows[chosen], jacobian[own]))
    return ControlFunctionFit(surface, normalized, values, Influence(rows, jacobian), scale)


@dataclass(frozen=True)
class BinarySelectionRefits(TwoIndexRefits):
    first: Refits
    chosen: np.ndarray
    to_coords: np.ndarray  # from the selection index's coefficients

    def resampler(self) -> Resampler:
        first = self.first.resampler()

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (params, ok), starts = first.refit(multipliers), self.starts(multipliers)
            starts[np.ix_(ok, ~self.problem.free)] = params[ok] @ self.to_coords.T
            values, solved = self.solved(multipliers[:, self.chosen], starts)
            return values, ok & solved

        return Resampler(refit, max(first.cells, super().resampler().cells))
