"""The average effect of a change in the design on E[y | x], and its variance."""

from typing import NamedTuple

import numpy as np

from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import Response


class Contrast(NamedTuple):
    """A derivative at `x` along `direction`, or else a move from `base` to `x`."""

    label: str
    x: np.ndarray
    direction: np.ndarray | None = None
    base: np.ndarray | None = None


def average_effect(
    response: Response, contrast: Contrast, weights: np.ndarray, inference: Inference, at_mean: bool
) -> tuple[float, float]:
    _, x, direction, base = contrast
    mass = weights / weights.sum() if len(x) > 1 else np.ones(1)
    if at_mean:
        direction, base = (a if a is None else (mass @ a)[None] for a in (direction, base))
        x, mass = (mass @ x)[None], np.ones(1)
    rows, gradient, direct = response.linearize(x, direction, mass)
    if base is not None:
        before = response.linearize(base, None, mass)
        rows, gradient = rows - before.rows, gradient - before.gradient
        direct = None if direct is None or before.direct is None else direct - before.direct
    value = float(mass @ rows)
    # A known link's effect is that at the sampled regressors, as in statsmodels. In a grouped
    # sample those may lie far from the population's, so their noise counts, as beside a kernel's.
    if direct is None and (len(x) == 1 or not inference.sampling.has_groups):
        return value, inference.variances(gradient[None]).item()
    return value, inference.variance(
        mass * (rows - value) + (0 if direct is None else direct), gradient
    )
