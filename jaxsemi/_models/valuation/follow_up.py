"""A test of whether one threshold explains both a first answer and its follow-up."""

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError
from jaxsemi._inference.delta import HypothesisTest, wald
from jaxsemi._inference.estimate import Estimate, Influence
from jaxsemi._inference.parts import summed
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.valuation.limits import NO_ANSWER
from jaxsemi._models.valuation.threshold import Acceptance

_FEWEST = 10  # follow-up answers in a group


def follow_up_test(sample: Sample, model: Acceptance, found: Estimate, log: bool) -> HypothesisTest:
    """Among those who first said yes, and those who said no: are second yeses as many as implied?

    It is a conditional moment test (Newey, 1985), so it allows for the error in the fit.
    """
    answer, bid = (sample.extras[name].to_numpy() for name in ("second_answer", "second_bid"))
    asked, accepted = answer != NO_ANSWER, sample.y > 0.5
    first, second = sample.x, sample.x.copy()
    second[asked, 0] = np.log(bid[asked]) if log else bid[asked]
    groups = np.array(
        [accepted & (second[:, 0] > first[:, 0]), ~accepted & (second[:, 0] < first[:, 0])]
    )
    groups = groups[[sample.counts.count(group) >= _FEWEST for group in groups]]
    if not len(groups):
        raise DataError(
            f"The test needs at least {_FEWEST} follow-ups to a higher bid after a yes, or to a "
            "lower bid after a no."
        )
    response = ParametricResponse(model, found.values)
    at_first, at_second = response.mean(first), response.mean(second)
    given = np.maximum(np.where(accepted, at_first, 1 - at_first), 1e-9)
    implied = np.clip((at_second - at_first * ~accepted) / given, 0, 1)
    masses = groups * sample.weights
    moments = (masses * (answer - implied)).T
    gradients = [
        response.linearize(
            first, None, mass * np.where(accepted, implied, 1 - implied) / given
        ).gradient
        - response.linearize(second, None, mass / given).gradient
        for mass in masses
    ]
    assert found.influence is not None
    sources = (
        Influence(moments, np.eye(len(groups))),
        found.influence.through(np.array(gradients)),
    )
    covariance = summed(*sources).covariance(sample.sampling)
    hypothesis = "one threshold explains both answers"
    return wald(hypothesis, moments.sum(axis=0), covariance, sample.sampling)
