"""Whether a random effect follows the person's means of the regressors (Mundlak, 1978)."""

from typing import Any

import numpy as np

from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import projection
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.specification import likelihood_score_test
from jaxsemi.pure._fixed_effects.answers import person_means
from jaxsemi.pure._least_squares import with_constant
from jaxsemi.pure._panel.people import People
from jaxsemi.pure._panel.search import regularizer
from jaxsemi.pure._panel.sieve import Coordinates

_SPANNED = 1e-9  # what rounding may leave of a whitened mean that the regressors already hold


def _new_means(people: People) -> np.ndarray:
    """Combinations of the means that are neither constant nor regressors already."""
    means, terms = (
        person_means(people.z, people.person, people.frequencies),
        with_constant(people.z),
    )
    mass = people.sampling.weights[people.person] * people.frequencies
    left = means[people.person] - terms @ projection(means[people.person], terms, mass)
    shares, axes = np.linalg.eigh((left.T * mass) @ left / mass.sum())
    return means @ axes[:, shares > _SPANNED]


def independence_test(inference: Inference) -> HypothesisTest:
    """The means would shift U, so their scores are the means times the score of U's own mean."""
    estimate: Any = inference.estimate
    fitted, sampling = estimate.refits.inner, inference.sampling
    if not (means := _new_means(fitted.people)).size:
        raise DataError(
            "Independence cannot be tested, as it takes a regressor that varies within people, and "
            "whose mean varies between them."
        )
    scores = estimate.influence.rows / sampling.weights[:, None]
    added = means * Coordinates.of(scores, fitted.resolution.slots).mean[:, None]
    prior = regularizer(fitted.coords, (fitted.resolution.slots,) * 2)
    hypothesis = "U is independent of the person's means of the regressors"
    return likelihood_score_test(hypothesis, scores, added, sampling.weights, prior, sampling)
