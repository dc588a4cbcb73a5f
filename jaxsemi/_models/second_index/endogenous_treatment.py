"""A binary outcome and a binary treatment that people choose (Han and Lee, 2019)."""

from dataclasses import dataclass, replace
from typing import Self, Unpack

import numpy as np

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.equations import equation, own_columns, paired_sample
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import (
    DataError,
    IdentificationWarning,
    NoEstimateError,
    quoted,
    require_choice,
    warn,
)
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import Options, estimate, is_classical
from jaxsemi._models.second_index.bivariate import bivariate_fields, design_of
from jaxsemi._models.second_index.instruments import instrumented, review_instruments
from jaxsemi._models.second_index.least_squares import first_stage
from jaxsemi._models.second_index.treatment_result import TreatmentResult, treatment_variable
from jaxsemi._report.result import Result
from jaxsemi._runtime import on_one_device
from jaxsemi._solve.driver import Optimizer, check_optimizer
from jaxsemi._types import Data
from jaxsemi.pure._bivariate.fit import BivariateSolver
from jaxsemi.pure._identification import (
    DISCRETE_BELOW,
    WEAK_RATIO,
    distinct_values,
    separating_columns,
)
from jaxsemi.pure._least_squares import Regression
from jaxsemi.pure._whitening import Design

_MOST_GAIN = 4.0  # past this ratio of errors, the instruments give under 7% of the information


def _treatment_equation(sample: Sample) -> Sample:
    own = equation(sample, 1)
    name, encoder = treatment_variable(sample), replace(own.encoder, names=own.names[1:])
    return replace(own, outcome=name, success=None, y=own.x[:, 0], x=own.x[:, 1:], encoder=encoder)


def _treatment_design(treatment: Sample) -> tuple[Design, np.ndarray]:
    """With the dummies that decide the treatment in some rows, as eligibility does."""
    white = whiten(treatment.x, treatment.sampling, treatment.names)
    deciding = separating_columns(treatment.y, white)
    if (distinct_values(treatment.x, treatment.counts)[deciding] > 2).any():
        refuse_separation(treatment, white, treatment.names)
    if deciding.any():
        warn(
            f"{quoted(np.array(treatment.names)[deciding])} decides {treatment.outcome!r} in some "
            "rows, as when only the eligible can be treated. In the treatment's equation its "
            "coefficient and any intercept have no finite estimate. The effects are not harmed.",
            IdentificationWarning,
        )
    return Design.of(white, treatment.names), deciding


def _strongest(first: Regression, treatment: Sample) -> int:
    """The regressor on which the treatment's equation is normalised: continuous, if any is."""
    variances = first.influence().covariance(first.sampling).diagonal()
    statistics = abs(first.params / np.sqrt(variances))[1:]
    continuous = distinct_values(treatment.x, treatment.counts) >= DISCRETE_BELOW
    return int(np.lexsort((statistics, continuous & (statistics > WEAK_RATIO)))[-1])


def _review_precision(result: TreatmentResult) -> None:
    """Two-stage least squares has the precision that the instruments alone can give."""
    _, own, linear = result.treatment_effects()["std_error"]
    if own * _MOST_GAIN < linear:
        warn(
            f"The effect on the treated has the standard error {own:.2g}, and that by 2SLS has "
            f"{linear:.2g}. So it rests less on the instruments than on the form of the equations "
            "and on the copula. Try other forms, such as squares, and report 2SLS beside it.",
            IdentificationWarning,
        )


@dataclass(frozen=True, kw_only=True)
class TreatmentOptions(Options):
    placement = staticmethod(on_one_device)
    first_stage: str
    method: str = "auto"
    normalize: str | None = None

    def for_refits(self, result: Result | None) -> Self:
        return replace(super().for_refits(result), vcov="auto")

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        require_choice("method", self.method, ("auto", "spline", "probit"))
        table = as_frame(data)
        left, main, chosen, given, exogenous = instrumented(formula, self.first_stage, table, rows)
        sample = paired_sample(table, left, (main, chosen + given + exogenous), rows, binary=True)
        second, name = equation(sample, 1), chosen.variables[0]
        columns = second.encoder.involving(set(chosen.variables), second.frame)
        values = second.frame[name].nunique(dropna=False)
        is_dummy = columns.sum() == 1 and np.isin(second.x[:, 0], (0, 1)).all()
        is_level = name in sample.encoder.levels or second.frame[name].isin((0, 1)).all()
        if values == 1:
            raise NoEstimateError(f"The treatment {name!r} is constant. It needs both its values.")
        if not (len(chosen.variables) == 1 and values == 2 and is_dummy and is_level):
            raise DataError(
                f"The treatment {str(chosen.terms[0])!r} must be one column of zeros and ones, or "
                f"of two categories. {name!r} has {values} values; recode it, or for a "
                "continuous regressor, use control_function."
            )
        return sample

    def fit(self, sample: Sample) -> TreatmentResult:
        main, treatment = equation(sample, 0), _treatment_equation(sample)
        sampling, is_free = sample.sampling, self.method != "probit"
        classical = is_classical(self.vcov, sampling.is_simple and not is_free, sample)
        if not (excluded := own_columns(equation(sample, 1), main)[1:]).any():
            raise NoEstimateError(
                "The model is not identified, as no instrument varies apart from the formula's "
                "regressors. Put another in first_stage=."
            )
        own, (other, deciding) = design_of(main), _treatment_design(treatment)
        first, pivots = first_stage(sample), None
        if is_free:
            distinct = require_continuous(main.x, main.names, main.counts, "method='probit'")
            pivots = find_pivot(main.names, self.normalize), _strongest(first, treatment)
            self.unused(
                "with free laws, whose errors are a sandwich", *["vcov"] * (self.vcov != "cluster")
            )
        else:
            self.unused("with method='probit', which fixes the errors' scale", "normalize")
        strengths = review_instruments(sample, first, excluded)
        steps = check_optimizer(self.optimizer, self.max_steps)
        solver = BivariateSolver(
            (own, other),
            sample.y,
            treatment.y,
            False,
            sampling,
            self.optimizer,
            steps,
            bool(deciding.any()),
        )
        fit = solver.fit(pivots, classical)
        fields = bivariate_fields(fit, sample, [main.names, treatment.names], pivots)
        unlimited = tuple(int(j) + (not is_free) for j in np.flatnonzero(deciding))
        fields["_other"] = replace(fields["_other"], unlimited=unlimited)
        if pivots is not None:
            review_pivot(
                main.names, pivots[0], distinct, fields["_inference"].scale_free_statistics
            )
        instruments = ", ".join(np.array(treatment.names)[excluded])
        strength = ", ".join(f"{kind} F = {f:.2f}" for kind, f in strengths.items())
        assumed = "a Gaussian copula joins the errors, whose own laws are free"
        fields["_details"] |= {
            "Treatment": f"{equation(sample, 1).names[0]} by {instruments}; {strength}",
            "Assumed": assumed if is_free else "normal errors, and so a Gaussian copula",
        }
        result = TreatmentResult(
            model="Endogenous treatment, free laws" if is_free else "Recursive bivariate probit",
            first_stage_f=next(iter(strengths.values())),
            _usual=replace(self.for_refits(None), method="probit"),
            **fields,
        )
        _review_precision(result)
        return result


@with_shared_keywords
def endogenous_treatment(
    formula: str,
    data: Data,
    *,
    first_stage: str,
    method: str = "auto",
    normalize: str | None = None,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    **shared: Unpack[Keywords],
) -> TreatmentResult:
    """Fit y = 1{index > u}, where a binary regressor d = 1{second index > v} is endogenous.

    The laws of u and v are unknown, and a Gaussian copula joins them (Han and Lee, 2019). Arguments
    not listed are those of `sls`.

    Args:
        formula: Such as "y ~ a + b + d". Under free laws it needs a continuous term, and the first
            term's coefficient is fixed at +1 or -1.
        first_stage: Such as "d ~ z": the treatment and its instruments. The formula's terms that do
            not involve d are added.
        method: "auto" is "spline", which leaves the laws free. "probit" is the recursive bivariate
            probit.
        vcov: For the bivariate probit, as in `probit`.
    """
    options = TreatmentOptions(
        first_stage=first_stage,
        method=method,
        normalize=normalize,
        vcov=vcov,
        optimizer=optimizer,
        max_steps=max_steps,
    )
    return estimate(endogenous_treatment, options, formula, data, **shared)
