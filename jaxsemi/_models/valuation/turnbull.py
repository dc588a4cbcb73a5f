"""Turnbull's estimator for single answers, and as a method of `valuation`."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np

from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, read_equation
from jaxsemi._data.table import as_frame
from jaxsemi._errors import DataError, IdentificationWarning, quoted, warn
from jaxsemi._inference.inference import Inference
from jaxsemi._models.keywords import RowKeywords, with_shared_keywords
from jaxsemi._models.options import Options, estimate
from jaxsemi._models.valuation.answers import answers_sample, term_columns
from jaxsemi._models.valuation.bids import are_continuous, count_levels, review_trend
from jaxsemi._models.valuation.cells import averaged_steps, find_cells
from jaxsemi._models.valuation.limits import has_limits, limits_of, without_zeros
from jaxsemi._models.valuation.step_law import StepLaw, floor_below
from jaxsemi._models.valuation.steps import (
    Steps,
    distinct_limits,
    steps_from_answers,
    steps_from_intervals,
)
from jaxsemi._models.valuation.tails import MANY_PEOPLE, describe_truncation, matters
from jaxsemi._models.valuation.threshold import MEAN, InMoney
from jaxsemi._models.valuation.turnbull_result import TurnbullResult
from jaxsemi._report.result import Result
from jaxsemi._types import Data, PerRow


def _truncation(law: StepLaw, inference: Inference) -> str | None:
    bids, shares, beyond = law.knots, np.append(1, law.shares), law.share_beyond
    mean, gradient = law.moment(InMoney(MEAN, False), "lower", bids[-1])
    # The tail is taken to go on falling as it did from the last bid that twice as many accept.
    before = np.flatnonzero(shares >= min(2 * beyond, 1))[-1]
    decay = (bids[-1] - bids[before]) / np.log(max(shares[before] / beyond, 2)) if beyond else 0.0
    error, tails = inference.variances(gradient[None]).item() ** 0.5, []
    if beyond > MANY_PEOPLE or matters(beyond * decay, mean, error):
        tails.append(("above", bids[-1], beyond))
    if bids[1] < 0 and 1 - shares[1] > MANY_PEOPLE:
        tails.append(("below", bids[1], 1 - shares[1]))
    return describe_truncation(tails)


def step_result(
    sample: Sample, steps: Steps, law: StepLaw | None = None, **fields: Any
) -> TurnbullResult:
    law = law or StepLaw.of(steps, floor_below(steps.bids))
    found = replace(steps.estimate, names=[f"{level:.12g}" for level in steps.bids])
    inference = Inference.of(sample.sampling, found, "influence functions")
    if truncation := _truncation(law, inference):
        warn(truncation, IdentificationWarning)
    return TurnbullResult(
        converged=steps.converged,
        objective=steps.loss,
        _sample=sample,
        _inference=inference,
        _law=law,
        _truncation=truncation,
        _answers=not has_limits(sample),
        **fields,
    )


def _not_one_bid(names: list[str]) -> DataError:
    return DataError(
        "turnbull takes one numeric bid column and nothing else, as in 'yes ~ bid', not "
        f"{quoted(names)}. For covariates or a log bid, use valuation."
    )


@dataclass(frozen=True, kw_only=True)
class TurnbullOptions(Options):
    bid: str | None = None  # given by `valuation`, whose sample may have covariates too
    zero: PerRow = None

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        table = as_frame(data)
        right = read_equation(formula, table, rows, [self.zero] * isinstance(self.zero, str))[1]
        terms, bid = list(right.expressions), right.variables[0] if right.variables else ""
        if len(terms) == 1 and re.fullmatch(rf"`?{re.escape(bid)}`?\.fillna\(.*\)", terms[0]):
            (filled,) = term_columns(right.only(right.terms[-1:]), table)
            table = table.assign(**{bid: filled.array})
        elif terms != [bid]:
            raise _not_one_bid(terms)
        answer = f"{formula.partition('~')[0]} ~ 1"
        return answers_sample(answer, table, rows, bid, False, self.zero)

    def for_refits(self, result: Result) -> Self:
        return replace(self, zero=None)  # the sample has the marks

    def _review(self, sample: Sample, bid: str, cells: np.ndarray | None, steps: Steps) -> None:
        """Whether acceptance falls with the bid, within cells, as single answers must show."""
        offered = sample.frame[bid].to_numpy(float)
        levels, net = len(np.unique(offered)), offered
        if cells is not None:
            totals, sizes = (
                np.bincount(cells, a) for a in (sample.weights * offered, sample.weights)
            )
            net = offered - (totals / sizes)[cells]
        if (
            review_trend(bid, net, sample)
            and not are_continuous(levels)
            and steps.pooling_pvalue < 0.01
        ):
            warn(
                f"Acceptance rises with the bid {bid!r} over part of its range, by more than "
                "chance explains. Those bids were pooled; check that they were assigned at random.",
                IdentificationWarning,
            )

    def fit(self, sample: Sample) -> TurnbullResult:
        if self.bid is None and (
            len(sample.names) != 1 or sample.names != sample.encoder.variables
        ):
            raise _not_one_bid(sample.names)
        bid = self.bid or sample.names[0]

        def steps_of(rows: Sample) -> Steps:
            if has_limits(rows):
                return steps_from_intervals(rows)
            return steps_from_answers(rows, rows.frame[bid].to_numpy(float))

        if has_limits(sample):
            levels = len(distinct_limits(*limits_of(sample)))
        else:
            levels = count_levels(bid, sample.frame[bid].to_numpy(float))
        cells, details = find_cells(sample, bid), {"Bids": f"{bid}, {levels} levels"}
        law, steps = (
            (None, steps_of(sample)) if cells is None else averaged_steps(sample, cells, steps_of)
        )
        if not has_limits(sample):
            self._review(sample, bid, cells, steps)
        elif "second_answer" not in sample.extras and cells is None:
            self._review(without_zeros(sample), bid, None, steps)
        if cells is not None:
            details["Cells"] = f"{cells.max() + 1}, averaged by their shares"
        return step_result(
            sample,
            steps,
            law,
            model="Turnbull",
            _bid=bid,
            _cell=self if self.bid else None,
            _details=details,
        )


@with_shared_keywords
def turnbull(
    formula: str,
    data: Data,
    *,
    zero: PerRow = None,
    trials: PerRow = None,
    **shared: Unpack[RowKeywords],
) -> TurnbullResult:
    """The distribution of a threshold from single yes/no answers, with no assumption on it.

    Args:
        formula: The answer and the bid alone, as in "yes ~ bid".
        zero: A column that is true for the people known to value the good at zero.
        weights: Survey weights, as a column or array. The rest is as for `sls`.
    """
    options = TurnbullOptions(zero=zero)
    return estimate(turnbull, options, formula, data, trials=trials, **shared)
