"""A model's second equation, as a result that has only coefficients."""

from dataclasses import replace

import numpy as np

from jaxsemi._data.equations import SelectedSample, equation
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._models.parametric.estimators import baseline
from jaxsemi._models.second_index.least_squares import first_stage
from jaxsemi._report.result import Result


def of_equation(sample: Sample, inference: Inference) -> Result:
    return Result(model="", converged=True, objective=np.nan, _sample=sample, _inference=inference)


def first_stage_result(sample: Sample, whole: Inference) -> Result:
    """Least squares, on the resamples of the `whole` fit if it has any."""
    fit, names = first_stage(sample), [INTERCEPT, *equation(sample, 1).names[1:]]
    found = Estimate(names, fit.params, fit.influence(sample.sampling.is_simple))
    inference = Inference.of(sample.sampling, found)
    if whole.resamples is not None:
        drawn = (replace(sample, sampling=sample.sampling.redrawn(k)) for _, k in whole.resamples)
        errors = np.array([first_stage(each).params for each in drawn]) - fit.params
        own = Uncertainty.from_errors(errors, 0, "", "percentile", sample.sampling)
        inference = replace(inference, uncertainty=own)
    return of_equation(sample, inference)


def selection_probit(sample: SelectedSample, whole: Inference) -> Result:
    """The first of Heckman's two steps."""
    fit, drawn = baseline("probit", sample.plain, sample.x, sample.names), whole.resamples
    return fit if drawn is None else fit.bootstrap(len(drawn.succeeded), seed=drawn.seed)
