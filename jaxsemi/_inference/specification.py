"""A score test of a binary model's link against smooth departures of any shape."""

import numpy as np
from numpy.polynomial.legendre import legvander

from jaxsemi._errors import DataError
from jaxsemi._inference.delta import HypothesisTest, wald
from jaxsemi._inference.sandwich import sandwich

_DEPARTURES = 4


def link_test(
    name: str,
    x: np.ndarray,
    y: np.ndarray,
    probability: np.ndarray,
    density: np.ndarray,
    weights: np.ndarray,
    clusters: np.ndarray | None,
) -> HypothesisTest:
    """Would polynomials of degree 2 to 5 in the fitted probability help, added to the index?

    Polynomials in a probability are bounded, so no far-out row can drive the statistic.
    """
    variance = np.maximum(probability * (1 - probability), 1e-12)
    root = np.sqrt(weights * density**2 / variance)[:, None]
    low, high = probability.min(), probability.max()
    added = (
        root
        * legvander(2 * (probability - low) / max(high - low, 1e-300) - 1, _DEPARTURES + 1)[:, 2:]
    )
    fitted = np.linalg.qr(root * x)[0]
    directions, sizes, _ = np.linalg.svd(added - fitted @ (fitted.T @ added), full_matrices=False)
    directions = directions[:, sizes > 1e-7 * np.linalg.norm(added)]
    if not directions.shape[1]:
        raise DataError(
            f"The {name} fits every distinct value of the regressors freely, so its link cannot "
            "be tested. Add a continuous regressor."
        )
    scores = directions * (np.sqrt(weights / variance) * (y - probability))[:, None]
    # Under the hypothesis the variance of y is known, which keeps the test's size in small samples.
    covariance = (
        (directions.T * weights) @ directions if clusters is None else sandwich(scores, clusters)
    )
    return wald(f"the link is a {name}", scores.sum(axis=0), covariance)
