"""Ordered answers: y is the level between whose cuts index + error lies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from jaxsemi._data.checks import find_pivot, require_continuous, review_pivot, separation_message
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.scenarios import value_text
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import (
    DataError,
    IdentificationWarning,
    NoEstimateError,
    quoted,
    require_choice,
    warn,
)
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Estimate, TransformedRefits
from jaxsemi._models.keywords import DeviceKeywords, with_shared_keywords
from jaxsemi._models.options import estimate
from jaxsemi._models.outcomes.levels import ordered_outcome
from jaxsemi._models.outcomes.procedure import LatentOptions
from jaxsemi._models.outcomes.quantities import Latent, limit_columns
from jaxsemi._models.outcomes.result import LatentResult, Target
from jaxsemi._models.outcomes.score_tests import Residuals, slopes_by_cut
from jaxsemi._settings import on_fit_device
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data
from jaxsemi.pure._likelihood import LikelihoodRefits
from jaxsemi.pure._outcomes.laws import ORDERED
from jaxsemi.pure._outcomes.ordered import Levels

_RARE = 5  # rows
_RELATIONS = {"level": "=", "at_most": "<=", "at_least": ">="}


def _levels_of(sample: Sample) -> tuple[list[Any], np.ndarray]:
    """Those that its rows have, and each row's place among them."""
    column = sample.extras["levels"].cat.remove_unused_categories()
    return column.cat.categories.tolist(), column.cat.codes.to_numpy(int)


def _whitened(sample: Sample) -> Levels:
    labels, codes = _levels_of(sample)
    white = whiten(sample.x, sample.sampling, sample.names)
    return Levels(codes, len(labels), white, sample.sampling)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrderedResult(LatentResult):
    """The result of `ordered`. Predictions, margins and effects are by level."""

    @property
    def levels(self) -> list[Any]:
        """The outcome's levels that some row has, lowest first."""
        return _levels_of(self._sample)[0]

    @property
    def cuts(self) -> pd.Series:
        """Where index + error passes from one level to the next. They are the last of `params`."""
        return self.params.iloc[self._model.slopes :]

    def predicting(self, kind: str, values: Any = None) -> Self:
        """The same fit, with predictions, margins and effects of another kind.

        "level" is the chance of each level, and "at_most" and "at_least" are cumulative chances.
        `values` picks some of the levels.
        """
        require_choice("kind", kind, _RELATIONS)
        levels, name = self.levels, self._sample.outcome
        if values is None:
            values = {"level": levels, "at_most": levels[:-1], "at_least": levels[1:]}[kind]
        own = {value_text(level): level for level in levels}
        wanted = [*map(value_text, values if pd.api.types.is_list_like(values) else [values])]
        if not wanted or set(wanted) - set(own):
            raise DataError(f"values={values!r} must be some of the levels {quoted(levels, 12)}.")
        label = f"P({name} {_RELATIONS[kind]} level)"
        chosen = [own[text] for text in dict.fromkeys(wanted)]
        return self._aimed("between", Target(kind, label, "level", chosen))

    def _limits(self, rows: Sample | pd.DataFrame) -> list[np.ndarray]:
        levels, kind = self.levels, self._target.kind
        return [
            limit_columns(j * (kind != "at_most"), len(levels) if kind == "at_least" else j + 1)
            for j in map(levels.index, self._target.values)
        ]

    def _brackets(self) -> tuple[np.ndarray, np.ndarray, None]:
        codes = _levels_of(self._sample)[1]
        return codes, codes + 1, None

    def _errors(self) -> np.ndarray:
        _, slopes, cuts, _ = self._model.parts(self._response.params)
        return np.hstack([-np.inf, cuts, np.inf])[[*self._brackets()[:2]]] - self._sample.x @ slopes

    @on_fit_device
    def parallel_test(self, on: str | Sequence[str] | Data | None = None) -> HypothesisTest:
        """A score test that one index serves all cuts. `on` is as in `heteroskedasticity_test`."""
        if self._model.cuts < 2:
            raise DataError("Two levels have one cut, so there is nothing to test.")
        names, z = self._sample.columns_for("on", on)
        hypothesis = f"all cuts have the same coefficients on {quoted(names)}"
        return self._test(
            hypothesis, partial(slopes_by_cut, self._standardized(z), self._model.cuts)
        )

    def _every_answer(self) -> Iterator[Residuals]:
        levels = _whitened(self._sample)
        for code in range(levels.count):
            codes = np.full(len(levels.codes), code)
            problem = replace(self._problem, rows=levels.brackets(codes))
            yield Residuals(self._chances(code, code + 1), None, problem, codes)

    def _tests(self) -> dict[str, Any]:
        return {**super()._tests(), "One index": self.parallel_test}


def _review_levels(sample: Sample, levels: Levels, labels: list[Any]) -> None:
    if (involved := levels.separating()).any():
        ends = np.select([levels.codes == 0, levels.codes == levels.count - 1], [0, 1], 0.5)
        columns = np.array(sample.names)[involved].tolist()
        raise NoEstimateError(separation_message(sample, columns, ends))
    sizes = [sample.counts.count(levels.codes == code) for code in range(levels.count)]
    if rare := [f"{n:g} at {str(k)!r}" for k, n in zip(labels, sizes, strict=True) if n < _RARE]:
        warn(
            f"Some levels of {sample.outcome!r} have few rows: {', '.join(rare)}. Intervals for "
            "their cuts and chances may be off, and a resample may lack them. Merge each with a "
            "neighbour.",
            IdentificationWarning,
        )


@dataclass(frozen=True, kw_only=True)
class OrderedOptions(LatentOptions):
    laws = ORDERED

    levels: Any = None
    normalize: str | None = None

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        in_order = partial(ordered_outcome, levels=self.levels)
        return build_sample(formula, data, rows, intercept=False, binary=None, in_order=in_order)

    def fit(self, sample: Sample) -> OrderedResult:
        labels, law, names = _levels_of(sample)[0], self.law, sample.names
        pivot = find_pivot(names, self.normalize)
        if law:
            self.unused(f"with method={self.method!r}, which fixes the error's scale", "normalize")
        else:
            distinct = require_continuous(sample.x, names, sample.counts, "method='probit'")
        if len(labels) < 2:
            raise NoEstimateError(f"The outcome {sample.outcome!r} is constant in these rows.")
        levels = _whitened(sample)
        _review_levels(sample, levels, labels)
        solver = self.solver(sample, len(names) + len(labels) - 3)
        fit = levels.fit(solver, pivot)
        cuts = [f"cut[{a}/{b}]" for a, b in pairwise(map(value_text, labels))]
        refits = LikelihoodRefits(fit.intervals.problem, fit.intervals.curvature)
        found = Estimate(
            [*names, *cuts], fit.values, fit.influence, TransformedRefits(refits, fit.normalized)
        )
        if not law:
            scale = fit.normalized.scale(fit.values, fit.influence.covariance(sample.sampling))
            found = replace(found, pivot=pivot, scale=scale)
        model = Latent(solver.model.error, len(names), len(cuts))
        fields = self.fields(sample, fit.intervals, found, model, Levels=f"{len(labels)}")
        result = OrderedResult(
            model=f"Ordered {law.name}" if law else "Ordered, free law", **fields
        )
        if not law:
            statistics = result._inference.scale_free_statistics[: len(names)]
            review_pivot(names, pivot, distinct, statistics)
        return result.predicting("level")


@with_shared_keywords
def ordered(
    formula: str,
    data: Data,
    *,
    method: str = "auto",
    levels: Sequence[Any] | None = None,
    normalize: str | None = None,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    **shared: Unpack[DeviceKeywords],
) -> OrderedResult:
    """Fit P(y <= j | x) = F(cut j - index) with F unknown (Klein and Sherman, 2002).

    Arguments not listed are those of `sls`.

    Args:
        formula: Such as "rating ~ x1 + x2". The outcome is an ordered category, numbers, or value
            labels. Under a free law the first term's coefficient is fixed at +1 or -1, and the
            error's interquartile mean at zero.
        method: "auto" is "spline", which leaves the law free. Parametric: "probit" or "logit".
        levels: The outcome's levels, lowest first. Text needs them.
        vcov: For a parametric law, as in `probit`.
    """
    options = OrderedOptions(
        method=method,
        levels=levels,
        normalize=normalize,
        vcov=vcov,
        optimizer=optimizer,
        max_steps=max_steps,
    )
    return estimate(ordered, options, formula, data, **shared)
