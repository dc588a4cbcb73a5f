"""A regression on two indices (Ichimura and Lee, 1991; Klein and Vella, 2009)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike
from scipy.linalg import block_diag
from scipy.special import chdtri

from jaxsemi._data.checks import (
    DISCRETE_BELOW,
    UNUSABLE_BELOW,
    WEAK_RATIO,
    distinct_values,
    find_pivot,
    review_pivot,
)
from jaxsemi._data.equations import beyond_span, equation, own_columns, paired_sample
from jaxsemi._data.parsing import has_tilde, outcome_text
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, read_equation
from jaxsemi._data.table import as_frame
from jaxsemi._data.whiten import Whitening, whiten
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, quoted, warn
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Estimate, Influence, jacobian_of
from jaxsemi._inference.inference import Inference
from jaxsemi._models.options import estimate, report_convergence
from jaxsemi._models.second_index.baselines import DoubleIndexBaseline
from jaxsemi._models.second_index.procedure import SANDWICH, PairOptions, PairRefits
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.second_index.result import SecondIndexResult, bounded_scores, index_values
from jaxsemi._models.second_index.search import USUAL_STARTS
from jaxsemi._report import plots
from jaxsemi._settings import on_fit_device
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, Device, PerRow

_PLOTTED = (0.1, 0.5, 0.9)  # quantiles of the second index
_SURFACE_FREEDOM = 6  # about how many parameters the second index adds to the surface


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DoubleIndexResult(SecondIndexResult):
    """The result of `double_index`. A variable's effect runs through both indices."""

    _response: SurfaceResponse

    def second_index(self, alpha: float = 0.05) -> pd.DataFrame:
        """The second index's coefficients, in the form of `tidy`."""
        return self._other_table(alpha)

    @on_fit_device
    def second_index_test(self) -> HypothesisTest:
        """A score test that the first index is enough, which needs no estimate of the second."""
        main, second = equation(self._sample, 0), equation(self._sample, 1)
        scores = bounded_scores(second.x, second.weights)
        shifting = scores[:, own_columns(second, main)]
        return self._one_index_test("the first index is enough", shifting, scores)

    def _equations(self, alpha: float) -> dict[str, pd.DataFrame]:
        return {"second_index": self.second_index(alpha)}

    def _tests(self) -> dict[str, Any]:
        return {"One index": self.second_index_test}

    @on_fit_device
    def link(
        self, index: ArrayLike | None = None, second: float | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """E[y] along the first index with a pointwise band; by default at the second's median."""
        fitted, sample = self._response.fitted, self._sample
        index = index_values(index, fitted[:, 0], sample)
        second = sample.counts.quantile(fitted[:, 1], 0.5) if second is None else second
        held = np.broadcast_to(index_values(second, fitted[:, 1], sample), index.shape)
        band = self._response.band(np.column_stack([index, held]), self._inference, alpha)
        return band.set_axis(pd.Index(index, name="index"))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The link at low, middle and high values of the second index, where each has rows."""
        (ax,) = plots.panels(1, ax)
        (first, second), counts = self._response.fitted.T, self._sample.counts
        ranks = (np.array(_PLOTTED) * counts.written_out).astype(int)
        for value in np.unique(counts.ranked(second, ranks)):
            distance = np.abs(second - value)
            near = distance <= counts.quantile(distance, 0.3)
            link = self.link(counts.subset(near).central_grid(first[near], 31), value, alpha=alpha)
            plots.curve(ax, link.index, link, f"second index = {value:.3g}", alpha)
        for band in ax.collections[:-1]:
            band.set_label("")
        return plots.label(ax, "first index", plots.mean_label(self._sample))


class IndexColumns(NamedTuple):
    """The part that each column of an index plays."""

    names: list[str]
    own: np.ndarray  # those that the other index lacks
    fitted: np.ndarray  # the rest are held at zero
    reported: np.ndarray  # the rest are not identified
    pivot: int


def _nested(larger: Sample, smaller: Sample, own: np.ndarray, pivot: int) -> IndexColumns:
    """Any multiple of the smaller index could be added to the larger, so one is ruled out."""
    fitted = own.copy()
    if len(smaller.encoder.variables) > 1:
        x, lead = (s.x - s.counts.mean(s.x) for s in (larger, smaller))
        shares = np.linalg.lstsq(x / x.std(axis=0), lead[:, 0] / lead[:, 0].std(), rcond=None)[0]
        fitted = np.arange(len(own)) != np.where(own, -1, np.abs(shares)).argmax()
    shared = np.array(larger.names)[~own]
    if not own[pivot]:
        raise NoEstimateError(
            f"The normalising term {larger.names[pivot]!r} is in both indices, and one of them has "
            "no term of its own, so ratios to it are not identified. Begin with, or pass as "
            f"normalize=, one of {quoted(np.array(larger.names)[own])}."
        )
    warn(
        f"One index has no variable that the other lacks, so the other's coefficients on "
        f"{quoted(shared)} are not identified, and are left out. Effects and predictions are "
        "identified. To estimate those coefficients, give each index a variable of its own.",
        IdentificationWarning,
    )
    return IndexColumns(larger.names, own, fitted, own, pivot)


def _columns(main: Sample, second: Sample, normalize: str | None) -> list[IndexColumns]:
    """Refuse indices that cannot be told apart."""
    sides, owns = (main, second), (own_columns(main, second), own_columns(second, main))
    if not (owns[0].any() or owns[1].any()):
        raise NoEstimateError(
            "The model is not identified, as the two indices share all their variables. Give each "
            "a continuous one that the other lacks."
        )
    pivots = find_pivot(main.names, normalize), 0 if owns[0].any() else int(owns[1].argmax())
    found = []
    for side, own, pivot, other, others in zip(
        sides, owns, pivots, sides[::-1], owns[::-1], strict=True
    ):
        everything, distinct = np.ones(len(own), bool), distinct_values(side.x, side.counts)
        if len(own) > 1 and distinct.max() < UNUSABLE_BELOW:
            raise NoEstimateError(
                f"The index of {quoted(side.names)} has no continuous term, so its coefficients "
                "are not identified. Add one, or keep a single term."
            )
        if own.any() and not own.all() and distinct[own].max() < DISCRETE_BELOW:
            warn(
                f"Only discrete terms, {quoted(np.array(side.names)[own])}, set one index apart "
                "from the other, so the coefficients of shared terms rest on smoothness. Add a "
                "continuous variable that the other lacks.",
                IdentificationWarning,
            )
        plain = IndexColumns(side.names, own, everything, everything, pivot)
        found.append(plain if others.any() else _nested(side, other, own, pivot))
    return found


def _basis(columns: IndexColumns, white: Whitening) -> np.ndarray:
    return np.eye(len(columns.names))[:, columns.fitted] @ white.transform


def _reported(columns: IndexColumns) -> tuple[list[str], np.ndarray, int]:
    """Their names, the order of all columns with those first, and the pivot's place."""
    order = np.argsort(~columns.reported, kind="stable")
    names = [columns.names[j] for j in order[: columns.reported.sum()]]
    return names, order, names.index(columns.names[columns.pivot])


@dataclass(frozen=True, kw_only=True)
class DoubleIndexOptions(PairOptions):
    second: str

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

    def fit(self, sample: Sample) -> DoubleIndexResult:
        sides = main, second = equation(sample, 0), equation(sample, 1)
        columns, counts = _columns(main, second, self.normalize), [len(s.names) for s in sides]
        used = [
            (side.x[:, c.fitted], list(np.array(side.names)[c.fitted]))
            for side, c in zip(sides, columns, strict=True)
        ]
        whites = [self.whitened(main, *used[0]), whiten(used[1][0], sample.sampling, used[1][1])]
        solution = self.solved(sample, whites)
        point, at, _ = solution.found
        basis = block_diag(*map(_basis, columns, whites))
        normalized = solution.normalized(basis, counts, [c.pivot for c in columns])

        (names, first, pivot), (other_names, rest, other_pivot) = map(_reported, columns)
        order, coefficients = np.append(first, counts[0] + rest), normalized(point.coords)
        values, positions = coefficients[order], np.arange(counts[0], sum(counts))
        jacobian = jacobian_of(normalized, point.coords)[order]
        influence = Influence(solution.problem.influence(at)[0], jacobian)
        refits = solution.refits(PairRefits, normalized, order)
        scale = solution.scale(0, main.x[:, first], values[: counts[0]])
        found = Estimate(names, values, influence, refits, pivot, scale=scale)
        scale = solution.scale(1, second.x[:, rest], values[positions])
        other = Estimate(other_names, values[positions], pivot=other_pivot, scale=scale)
        inference = Inference.of(sample.sampling, found, SANDWICH)
        if len(names) > 1:
            distinct = distinct_values(main.x[:, columns[0].reported], sample.counts)
            review_pivot(names, pivot, distinct, inference.scale_free_statistics)
        _review_second(inference.of_part(other, positions), solution.rises_with(1)[1])
        spanning = np.append(np.ones(counts[0], bool), beyond_span(second, main))
        return DoubleIndexResult(
            model="Double index",
            converged=report_convergence(point.solution),
            objective=solution.objective,
            bandwidth=point.bandwidth,
            _sample=sample,
            _inference=inference,
            _response=solution.response(sample, counts, coefficients, np.argsort(order)),
            _usual=DoubleIndexBaseline(columns=tuple(np.flatnonzero(spanning).tolist())),
            _other=other,
            _other_positions=positions,
            _details=self.details(solution),
        )


def _review_second(inference: Inference, strength: float) -> None:
    names, pivot = inference.estimate.names, inference.estimate.pivot or 0
    if strength < chdtri(len(names) + _SURFACE_FREEDOM, 0.01):
        warn(
            "The second index explains little more than chance would, so its coefficients, and "
            "those of any terms that the indices share, mean little. See second_index_test(), and "
            "consider a single index.",
            IdentificationWarning,
        )
    elif len(names) > 1 and (ratio := abs(inference.scale_free_statistics[pivot])) < WEAK_RATIO:
        warn(
            f"The second index's first term {names[pivot]!r} is weak (|z| = {ratio:.1f}), so go by "
            "intervals, and not by standard errors. Begin second= with a term that clearly matters.",
            IdentificationWarning,
        )


def double_index(
    formula: str,
    data: Data,
    *,
    second: str,
    weights: PerRow = None,
    cluster: PerRow = None,
    strata: PerRow = None,
    frequencies: PerRow = None,
    trials: PerRow = None,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = USUAL_STARTS,
    max_steps: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: DTypeLike = "float64",
    device: Device = None,
) -> DoubleIndexResult:
    """Fit E[y] = g(first index, second index) with g unknown, for a binary or numeric outcome.

    Heteroskedasticity is the case in which the second index sets the error's spread. The
    arguments that are not listed here are those of `sls`.

    Args:
        formula: Such as "y ~ a + b". The first term's coefficient is fixed at +1 or -1.
        second: The second index's terms, such as "z1 + z2". The first has a coefficient of +1.
            Each index should have a continuous variable that the other lacks.
        bandwidth: "auto", or a number of standard deviations of each index.
        n_starts: How many starting values to try; those beyond the third are random.
    """
    return estimate(double_index, DoubleIndexOptions, locals())
