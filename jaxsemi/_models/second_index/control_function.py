"""A single-index model with an endogenous regressor (Blundell and Powell, 2004; Rothe, 2009)."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from jaxsemi._data.amounts import with_any_amounts
from jaxsemi._data.checks import find_pivot, review_pivot
from jaxsemi._data.equations import equation, own_columns, paired_sample
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import IdentificationWarning, NoEstimateError, warn
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import estimate, report_convergence
from jaxsemi._models.second_index.control_result import ControlFunctionResult
from jaxsemi._models.second_index.endogenous_terms import review_first_stage_terms
from jaxsemi._models.second_index.instruments import (
    instrumented,
    review_instruments,
    review_support,
)
from jaxsemi._models.second_index.least_squares import first_stage
from jaxsemi._models.second_index.misfit import review_misfit
from jaxsemi._models.second_index.procedure import (
    SANDWICH,
    TwoIndexOptions,
    review_fit,
    surface_response,
)
from jaxsemi._models.second_index.two_steps import ControlFunctionBaseline
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data
from jaxsemi.pure._identification import DISCRETE_BELOW, UNUSABLE_BELOW, distinct_values
from jaxsemi.pure._second_index.control_function import ControlRefits, fit_control_function
from jaxsemi.pure._second_index.search import USUAL_STARTS


@dataclass(frozen=True, kw_only=True)
class ControlFunctionOptions(TwoIndexOptions):
    first_stage: str

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        table = as_frame(data)
        left, main, endogenous, given, exogenous = instrumented(
            formula, self.first_stage, table, rows
        )
        table = with_any_amounts(table, set(endogenous.variables) - set(endogenous.borrowed))
        sample = paired_sample(table, left, (main, endogenous + given + exogenous), rows)
        name = str(endogenous.terms[0])
        second = equation(sample, 1)
        values = distinct_values(second.x[:, :1], sample.counts)[0]
        if second.names[0] != name or values < UNUSABLE_BELOW:
            raise NoEstimateError(
                f"{name!r} is not one continuous number, so its residual cannot control for "
                "endogeneity. For a yes/no treatment and outcome, use endogenous_treatment."
            )
        if values < DISCRETE_BELOW:
            warn(
                f"{name!r} takes only {values} values, and the control function assumes that it "
                "is continuous. Treat the results with caution.",
                IdentificationWarning,
            )
        review_first_stage_terms(sample, given.variables)
        return sample

    def fit(self, sample: Sample) -> ControlFunctionResult:
        main, second = equation(sample, 0), equation(sample, 1)
        whites = [self.whitened(main, main.x, main.names)]
        whites.append(whiten(second.x, sample.sampling, second.names))
        first = first_stage(sample)
        excluded = own_columns(second, main)[1:]
        strengths = review_instruments(sample, first, excluded)
        strength = ", ".join(f"{kind} F = {f:.2f}" for kind, f in strengths.items())
        pivot, model = find_pivot(main.names, self.normalize), self.model(sample, whites)
        fit, normalized, values, influence, scale = fit_control_function(
            model, main.x, sample.y, whites, first, pivot
        )
        review_fit(fit)
        order = np.arange(len(values))
        refits = ControlRefits.of(fit, normalized, order, whites[1].transform, sample.weights)
        found = Estimate(main.names, values, influence, refits, pivot, scale=scale)
        inference = Inference.of(sample.sampling, found, f"{SANDWICH} with the first stage")
        if len(main.names) > 1:
            distinct = distinct_values(main.x, sample.counts)
            review_pivot(main.names, pivot, distinct, inference.scale_free_statistics)
        surface = surface_response(fit, sample, values, order)
        review_support(surface.fitted, sample)
        review_misfit(replace(surface, y=fit.problem.y), fit.at.fit, sample.outcome)
        instruments = ", ".join(np.array(second.names[1:])[excluded])
        return ControlFunctionResult(
            model="Semiparametric control function",
            converged=report_convergence(fit.point.solution),
            objective=float(fit.objective),
            bandwidth=surface.bandwidth,
            first_stage_f=next(iter(strengths.values())),
            _sample=sample,
            _inference=inference,
            _response=replace(surface, averaged=True),
            _given_residual=surface,
            _usual=ControlFunctionBaseline(),
            _details={
                "First stage": f"{second.names[0]} by {instruments}; {strength}",
                "First stage's terms": ", ".join(second.names[1:]),
                **self.details(fit),
            },
        )


@with_shared_keywords
def control_function(
    formula: str,
    data: Data,
    *,
    first_stage: str,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = USUAL_STARTS,
    max_steps: int | None = None,
    seed: int = 0,
    **shared: Unpack[Keywords],
) -> ControlFunctionResult:
    """Fit E[y | x, v] = g(index, v) with g unknown, where v is a first stage's residual.

    The outcome is binary or numeric, and one continuous regressor is endogenous. The arguments
    that are not listed here are those of `sls`.

    Args:
        formula: Such as "y ~ a + w". The first term's coefficient is fixed at +1 or -1.
        first_stage: Such as "w ~ z": the endogenous regressor and its instruments. The formula's
            terms that do not involve w are added.
        bandwidth: "auto", or a number of standard deviations of the index and of v.
        n_starts: How many starting values to try; those beyond the third are random.
    """
    options = ControlFunctionOptions(
        first_stage=first_stage,
        normalize=normalize,
        bandwidth=bandwidth,
        optimizer=optimizer,
        n_starts=n_starts,
        max_steps=max_steps,
        seed=seed,
    )
    return estimate(control_function, options, formula, data, **shared)
