"""Linear regressions of a sample, whose columns are refused if constant or collinear."""

import numpy as np

from jaxsemi._data.equations import equation
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._inference.sampling import Sampling
from jaxsemi.pure._least_squares import Regression
from jaxsemi.pure._whitening import Design


def regress(x: np.ndarray, y: np.ndarray, sampling: Sampling, names: list[str]) -> Regression:
    return Regression.of(x, y, sampling, Design.of(whiten(x, sampling, names), names))


def first_stage(sample: Sample) -> Regression:
    """The second equation of a control function holds the endogenous regressor, then the rest."""
    own = equation(sample, 1)
    return regress(own.x[:, 1:], own.x[:, 0], sample.sampling, own.names[1:])
