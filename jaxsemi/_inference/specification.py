"""A score test of a binary model's link against smooth departures of any shape."""

import numpy as np
from numpy.polynomial.legendre import legvander

from jaxsemi._errors import DataError
from jaxsemi._inference.delta import HypothesisTest, wald
from jaxsemi._inference.sampling import Sampling

_DEPARTURES = 4


def link_test(
    name: str,
    x: np.ndarray,
    y: np.ndarray,
    probability: np.ndarray,
    density: np.ndarray,
    sampling: Sampling,
) -> HypothesisTest:
    """Would polynomials of degree 2 to 5 in the fitted probability help, added to the index?

    Polynomials in a probability are bounded, so no far-out row can drive the statistic.
    """
    weights, variance = sampling.weights, np.maximum(probability * (1 - probability), 1e-12)
    root = np.sqrt(weights * density**2 / variance)[:, None]
    low, high = probability.min(), probability.max()
    polynomials = legvander(2 * (probability - low) / max(high - low, 1e-300) - 1, _DEPARTURES + 1)
    added = root * polynomials[:, 2:]
    fitted = np.linalg.qr(root * x)[0]
    directions, sizes, _ = np.linalg.svd(added - fitted @ (fitted.T @ added), full_matrices=False)
    directions = directions[:, sizes > 1e-7 * np.linalg.norm(added)]
    if not directions.shape[1]:
        raise DataError(
            f"The {name} fits every distinct value of the regressors freely, so its link cannot "
            "be tested. Add a continuous regressor."
        )
    scores = directions * (np.sqrt(weights / variance) * (y - probability))[:, None]
    # Under the hypothesis the variance of y is known. The test leans on rare outcomes in the tails,
    # so with the observed squares in its place it would reject a true link far too often.
    expected = _expected_weights(sampling, np.column_stack([x, polynomials]), y, probability)
    covariance = sampling.with_design_effect((directions.T * expected) @ directions, scores)
    return wald(f"the link is a {name}", scores.sum(axis=0), covariance)


def _expected_weights(
    sampling: Sampling, controls: np.ndarray, y: np.ndarray, probability: np.ndarray
) -> np.ndarray:
    """Each row's weight, averaged over both outcomes by their shares of its variance.

    Weights may depend on y, as in a case-control sample. A regression finds by what factor.
    """
    weights, root = sampling.weights / sampling.counts.each, np.sqrt(sampling.counts.each)
    if not sampling.weighted:
        return weights
    design = np.column_stack([y, controls / np.abs(controls).max(axis=0)])
    ratio = np.exp(np.linalg.lstsq((design.T * root).T, root * np.log(weights), rcond=None)[0][0])
    return weights / ratio**y * (ratio * (1 - probability) + probability)
