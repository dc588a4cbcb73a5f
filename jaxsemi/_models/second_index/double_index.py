"""A regression on two indices (Ichimura and Lee, 1991; Klein and Vella, 2009)."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from scipy.linalg import block_diag

from jaxsemi._data.checks import review_pivot
from jaxsemi._data.equations import equation, paired_sample
from jaxsemi._data.parsing import has_tilde, outcome_text
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, read_equation
from jaxsemi._data.table import as_frame
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, require_choice, warn
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import estimate, report_convergence
from jaxsemi._models.second_index.baselines import BaselineResult
from jaxsemi._models.second_index.double_result import DoubleIndexResult
from jaxsemi._models.second_index.index_columns import IndexColumns, index_columns
from jaxsemi._models.second_index.procedure import (
    SANDWICH,
    TwoIndexOptions,
    review_fit,
    surface_response,
)
from jaxsemi._models.second_index.scaled_probit import DoubleIndexBaseline
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data
from jaxsemi.pure._identification import WEAK_RATIO, beyond_span, distinct_values
from jaxsemi.pure._second_index.double_index import double_index_fit
from jaxsemi.pure._second_index.refits import TwoIndexRefits
from jaxsemi.pure._second_index.search import USUAL_STARTS


@dataclass(frozen=True, kw_only=True)
class DoubleIndexOptions(TwoIndexOptions):
    second: str
    method: str = "auto"

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        table = as_frame(data)
        left, main = read_equation(formula, table, rows)
        terms = self.second.strip().removeprefix("~") if isinstance(self.second, str) else ""
        if not terms.strip() or has_tilde(terms):
            raise DataError("second= must list the second index's terms, as in second='z1 + z2'.")
        second = read_equation(f"{outcome_text(formula)} ~ {terms}", table, rows)[1]
        if not (main.variables and second.variables):
            raise DataError("One of the indices has no regressors. Give each at least one.")
        return paired_sample(table, left, (main, second), rows)

    def fit(self, sample: Sample) -> DoubleIndexResult | BaselineResult:
        require_choice("method", self.method, ("auto", "probit"))
        main, second = equation(sample, 0), equation(sample, 1)
        spanning = np.append(
            np.ones(len(main.names), bool), beyond_span(second.x, main.x, second.weights)
        )
        usual = DoubleIndexBaseline(columns=tuple(np.flatnonzero(spanning).tolist()))
        if self.method == "auto":
            try:
                return self._free_fit(sample, usual)
            except NoEstimateError as error:
                hint = " For the heteroskedastic probit, pass method='probit'." * sample.is_binary
                raise NoEstimateError(f"{error}{hint}") from error
        if not sample.is_binary:
            raise DataError(
                f"method='probit' needs a binary outcome, and {sample.outcome!r} is not."
            )
        idle = "normalize", "bandwidth", "optimizer", "n_starts", "max_steps"
        self.unused("with method='probit'", *idle)
        return usual.fit(sample)

    def _free_fit(self, sample: Sample, usual: DoubleIndexBaseline) -> DoubleIndexResult:
        sides = main, second = equation(sample, 0), equation(sample, 1)
        columns, counts = index_columns(main, second, self.normalize), [len(s.names) for s in sides]
        used = [
            (side.x[:, c.fitted], list(np.array(side.names)[c.fitted]))
            for side, c in zip(sides, columns, strict=True)
        ]
        whites = [self.whitened(main, *used[0]), whiten(used[1][0], sample.sampling, used[1][1])]
        fit = self.model(sample, whites).fit(whites, sample.y, sample.sampling)
        review_fit(fit)
        basis = block_diag(*map(IndexColumns.basis, columns, whites))
        both = double_index_fit(fit, basis, counts, [c.pivot for c in columns])

        (names, first, pivot), (other_names, rest, other_pivot) = (c.in_order() for c in columns)
        order, positions = np.append(first, counts[0] + rest), np.arange(counts[0], sum(counts))
        values, influence, own = both.values[order], both.influence.of(order), slice(counts[0])
        refits = TwoIndexRefits.of(fit, both.normalized, order)
        scale = fit.scale(0, main.x[:, first], values[own], influence.of(own))
        found = Estimate(names, values, influence, refits, pivot, scale=scale)
        scale = fit.scale(1, second.x[:, rest], values[positions], influence.of(positions))
        other = Estimate(other_names, values[positions], pivot=other_pivot, scale=scale)
        inference = Inference.of(sample.sampling, found, SANDWICH)
        if len(names) > 1:
            distinct = distinct_values(main.x[:, columns[0].reported], sample.counts)
            review_pivot(names, pivot, distinct, inference.scale_free_statistics)
        review_second(inference.of_part(other, positions), both.second_is_noise)
        return DoubleIndexResult(
            model="Double index",
            converged=report_convergence(fit.point.solution),
            objective=float(fit.objective),
            bandwidth=float(fit.point.bandwidth),
            _sample=sample,
            _inference=inference,
            _response=surface_response(fit, sample, both.values, np.argsort(order)),
            _usual=usual,
            _other=other,
            _other_positions=positions,
            _details=self.details(fit),
        )


def review_second(inference: Inference, is_noise: bool) -> None:
    names, pivot = inference.estimate.names, inference.estimate.pivot or 0
    if is_noise:
        warn(
            "The second index explains little more than chance would, so its coefficients, and "
            "those of any terms that the indices share, mean little. See second_index_test(), and "
            "consider a single index.",
            IdentificationWarning,
        )
    elif len(names) > 1 and (ratio := abs(inference.scale_free_statistics[pivot])) < WEAK_RATIO:
        warn(
            f"The second index's first term {names[pivot]!r} is weak (|z| = {ratio:.1f}), so go by "
            "intervals, and not by standard errors. Begin second= with a stronger term.",
            IdentificationWarning,
        )


@with_shared_keywords
def double_index(
    formula: str,
    data: Data,
    *,
    second: str,
    method: str = "auto",
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = USUAL_STARTS,
    max_steps: int | None = None,
    seed: int = 0,
    **shared: Unpack[Keywords],
) -> DoubleIndexResult | BaselineResult:
    """Fit E[y] = g(first index, second index) with g unknown, for a binary or numeric outcome.

    Heteroskedasticity is the case in which the second index sets the error's spread. The
    arguments that are not listed here are those of `sls`.

    Args:
        formula: Such as "y ~ a + b". The first term's coefficient is fixed at +1 or -1.
        second: The second index's terms, such as "z1 + z2". The first has a coefficient of +1.
            Each index should have a continuous variable that the other lacks.
        method: "probit" fits only the heteroskedastic probit, which is otherwise the `baseline`.
            It needs no continuous variable.
        bandwidth: "auto", or a number of standard deviations of each index.
        n_starts: How many starting values to try; those beyond the third are random.
    """
    options = DoubleIndexOptions(
        second=second,
        method=method,
        normalize=normalize,
        bandwidth=bandwidth,
        optimizer=optimizer,
        n_starts=n_starts,
        max_steps=max_steps,
        seed=seed,
    )
    return estimate(double_index, options, formula, data, **shared)
