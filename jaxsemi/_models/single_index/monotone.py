"""The monotone curve that is nearest to an estimated link."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsemi._data.sample import Sample

_NODES = 200  # spaced evenly, and as many again by quantile
_BEYOND = np.geomspace(1e-3, 4, 48)  # in lengths of the fitted range


class MonotoneCurve(NamedTuple):
    """Smooth between its nodes, and flat beyond them."""

    spline: Any

    @classmethod
    def nearest(
        cls, link: Callable[[np.ndarray], np.ndarray], index: np.ndarray, sample: Sample
    ) -> "MonotoneCurve":
        """By least squares over the sample's `index`, rising or falling as fits better."""
        # Few fits get here, and these imports would add a tenth of a second to all the others.
        from scipy.interpolate import PchipInterpolator
        from scipy.optimize import isotonic_regression

        low, high, shares = index.min(), index.max(), np.linspace(0, 1, _NODES)
        places = np.append(shares, (sample.counts.quantile(index, shares) - low) / (high - low))
        places = np.unique(np.concatenate([-_BEYOND, places, 1 + _BEYOND]).round(9))
        nodes = low + (high - low) * places
        nearest = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, index)
        mass = np.bincount(nearest, sample.weights, len(nodes)) + 1e-6
        found = link(nodes)
        fits = [isotonic_regression(found, weights=mass, increasing=up).x for up in (True, False)]
        return cls(PchipInterpolator(nodes, min(fits, key=lambda fit: mass @ (fit - found) ** 2)))

    def __call__(self, index: np.ndarray) -> np.ndarray:
        return self.spline(np.clip(index, *self.spline.x[[0, -1]]))

    def slope(self, index: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.spline(index, 1, extrapolate=False))
