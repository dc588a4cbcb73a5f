"""A regression on two indices (Ichimura and Lee, 1991; Klein and Vella, 2009).

    E[y | x, z] = g(x @ b, z @ c)

One coefficient of each index is fixed, and its regressor is left out of the other.
"""

from typing import NamedTuple

from scipy.special import chdtri

from jaxsemi._arrays import Values
from jaxsemi._inference.estimate import Influence, jacobian_of
from jaxsemi.pure._second_index.fit import Normalized, TwoIndexFit

_SURFACE_FREEDOM = 6  # about how many parameters the second index adds to the surface


class DoubleIndexFit(NamedTuple):
    normalized: Normalized
    values: Values  # b, and then c
    influence: Influence
    second_is_noise: Values  # whether it explains little more than chance would


def double_index_fit(
    surface: TwoIndexFit, basis: Values, counts: list[int], pivots: list[int]
) -> DoubleIndexFit:
    """`basis` takes the coordinates to the `counts` coefficients of each index."""
    normalized, coords = surface.normalized(basis, counts, pivots), surface.point.coords
    rows, jacobian = surface.problem.influence(surface.at), jacobian_of(normalized.params, coords)
    is_noise = surface.partial_trend(1)[1] < chdtri(counts[1] + _SURFACE_FREEDOM, 0.01)
    return DoubleIndexFit(
        normalized, normalized.params(coords), Influence(rows, jacobian), is_noise
    )
