"""Binary panels with fixed effects: the smoothed score on changes, and the conditional logit."""

from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np

from jaxsemi._data.checks import find_pivot, require_continuous
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._errors import (
    DataError,
    IdentificationWarning,
    NoEstimateError,
    quoted,
    require_choice,
    require_count,
    warn,
)
from jaxsemi._inference.algebra import invert, sum_by
from jaxsemi._inference.estimate import Estimate, Influence
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import (
    Options,
    check_bandwidth,
    choose_vcov,
    estimate,
    is_classical,
    report_convergence,
)
from jaxsemi._models.panel.fixed_result import ASSUMED, FixedEffectsResult
from jaxsemi._models.panel.histories import Histories
from jaxsemi._models.score.bounds import find_bounds
from jaxsemi._models.score.problem import review_normalization, review_rows_near_threshold
from jaxsemi._report.result import Result, resampling_plan
from jaxsemi._runtime import on_one_device
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._solve.driver import Optimizer, Status, check_optimizer
from jaxsemi._types import Data, PerRow
from jaxsemi.pure._fixed_effects.levels import LevelsFit, MundlakLogit
from jaxsemi.pure._fixed_effects.logit import ConditionalLogit
from jaxsemi.pure._fixed_effects.pairs import Pairs
from jaxsemi.pure._fixed_effects.refits import LogitRefits, ScoreRefits
from jaxsemi.pure._identification import separating_columns
from jaxsemi.pure._panel.people import FEWEST_PEOPLE
from jaxsemi.pure._score.problem import ScoreProblem, discrete_first
from jaxsemi.pure._score.smooth_fit import DEFAULT_KERNEL, fit_smooth
from jaxsemi.pure._whitening import Design, Whitening

_LOGIT = "method='logit', the conditional logit"
_FEWEST_CHANGES, _CHANGES_EACH = 50, 10  # pairs with no row in common; and for each coefficient


def _with_levels(
    found: Estimate, rows: np.ndarray, levels: LevelsFit, known: np.ndarray | None = None
) -> Estimate:
    """With the parameters of effects after the slopes, on which each person has influence `rows`.

    The slopes' covariance may be `known` from the model, and then replaces that of their rows.
    """
    values, count = np.append(found.values, levels.values), len(found.values)
    jacobian = np.eye(len(values))
    jacobian[count:, :count] = levels.by_slopes
    change = 0.0 if known is None else np.pad(known - rows.T @ rows, (0, len(levels.values)))
    influence = Influence(np.hstack([rows, levels.direct]), jacobian, change)
    return replace(found, values=values, influence=influence)


def _differences(histories: Histories, lead: int) -> tuple[Pairs, np.ndarray, Whitening]:
    pairs = histories.pairs(lead)
    differences = pairs.differences(histories.sample.x)
    return pairs, differences, histories.whitened(differences, pairs.sampling(histories.people))


def _separation(sample: Sample, involved: np.ndarray) -> str:
    columns = quoted(np.array(sample.names)[involved]) if involved.any() else "the regressors"
    return (
        f"Perfect separation: within people, {columns} can predict which way {sample.outcome!r} "
        "changes without error, so the coefficients have no finite estimate. Remove the column, "
        "merge that category with another, or add data."
    )


def _score_problem(histories: Histories, normalize: str | None) -> tuple[Pairs, ScoreProblem]:
    sample, (y, person, counts) = histories.sample, histories.answers
    pivot, people = find_pivot(sample.names, normalize), int(histories.changes.sum())
    apart = np.minimum(*(np.bincount(person, counts * a) for a in (y, 1 - y))).sum()
    needed = max(_FEWEST_CHANGES, _CHANGES_EACH * len(sample.names))
    if people < FEWEST_PEOPLE or apart < needed:
        raise NoEstimateError(
            f"Too few people change their answer: {people:,}, with {apart:,.0f} separate changes. "
            f"The score needs {FEWEST_PEOPLE} people and {needed:,} changes here. Use {_LOGIT}."
        )
    if len(sample.names) < 2:
        raise DataError(f"The score has no free coefficient. Add a regressor, or use {_LOGIT}.")
    pairs, differences, white = _differences(histories, pivot)
    sampling, sizes = pairs.sampling(histories.people), abs(differences / white.spread).round(6)
    distinct = require_continuous(sizes, sample.names, sampling.counts, _LOGIT)
    if (involved := separating_columns(pairs.y, white, False)).any():
        warn(_separation(sample, involved), IdentificationWarning)
    design, continuous = discrete_first(Design.of(white, sample.names, False), distinct)
    problem = ScoreProblem(design, pairs.y, sampling.weights, sampling, pivot, distinct, continuous)
    return pairs, problem


@dataclass(frozen=True, kw_only=True)
class FixedEffectsOptions(Options):
    placement = staticmethod(on_one_device)
    group: PerRow
    method: str = "auto"
    normalize: str | None = None
    bandwidth: float | str = "auto"
    draws: int = 499
    n_starts: int = 8

    def for_refits(self, result: Result | None) -> Self:
        return replace(super().for_refits(result), vcov="auto", group=None)

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        require_choice("method", self.method, ("auto", "score", "logit"))
        if self.group is None:
            raise DataError("group= must identify the people. Name their column.")
        sample = build_sample(formula, data, rows, intercept=False, extras={"group": self.group})
        if not sample.names:
            raise DataError("The formula has no regressors. Add one that varies within people.")
        return sample

    def _result(
        self, histories: Histories, found: Estimate, label: str, more: dict[str, str], **fields: Any
    ) -> FixedEffectsResult:
        label += ", by person" * (histories.people.clusters is None and "sandwich" in label)
        inference = Inference.of(histories.people, found, label)
        return FixedEffectsResult(
            changers=int(histories.changes.sum()),
            _sample=histories.sample,
            _inference=replace(inference, owners=histories.levels.answers.person),
            _response=ParametricResponse(MundlakLogit(), found.values, "logit"),
            _usual=replace(self.for_refits(None), method="logit"),
            _details={**histories.describe(), **more, "Effects assume": ASSUMED},
            **fields,
        )

    def _logit(self, histories: Histories) -> FixedEffectsResult:
        sample, people, own = histories.sample, histories.people, histories.rows
        self.unused("with method='logit'", "normalize", "bandwidth", "draws", "n_starts")
        classical = is_classical(self.vcov, people.is_simple, sample)
        white = histories.whitened(histories.levels.within[own], sample.sampling.subset(own))
        problem = ConditionalLogit(white.z, histories.answers, people.weights[histories.changes])
        solver = self.optimizer, check_optimizer(self.optimizer, self.max_steps)
        solution, hessian, scores = problem.solve(np.zeros(len(sample.names)), *solver)
        if solution.status == Status.SEPARATED or (inverse := invert(hessian)) is None:
            pairs, _, apart = _differences(histories, 0)
            raise NoEstimateError(_separation(sample, separating_columns(pairs.y, apart, False)))
        coords, basis = solution.params, white.transform
        rows = np.zeros((people.nobs, len(coords)))
        rows[histories.changes] = -scores @ inverse @ basis.T
        levels = histories.levels.fit(basis @ coords, people.weights)
        how = problem, coords, basis, histories.changes, histories.levels, people.weights
        found = Estimate(sample.names, basis @ coords, refits=LogitRefits(*how))
        known = basis @ inverse @ basis.T if classical else None
        return self._result(
            histories,
            _with_levels(found, rows, levels, known),
            "Hessian sandwich" if known is None else "inverse Hessian",
            {"Log-likelihood": f"{-solution.value:.3f}"},
            model="Conditional logit",
            converged=report_convergence(solution),
            objective=float(solution.value) / people.nobs,
        )

    def _score(self, histories: Histories) -> FixedEffectsResult:
        sample, people = histories.sample, histories.people
        bandwidth = check_bandwidth(self.bandwidth, ("auto", "cv"))
        vcov = "bootstrap_t" if self.vcov == "bootstrap" else self.vcov
        vcov = choose_vcov(vcov, ["hessian", "bootstrap_t"], sample)
        require_count("n_starts", self.n_starts, 1)
        pairs, problem = _score_problem(histories, self.normalize)
        search = (
            self.n_starts,
            self.seed,
            self.optimizer,
            check_optimizer(self.optimizer, self.max_steps),
        )
        smooth = fit_smooth(problem, get_kernel(DEFAULT_KERNEL), bandwidth, *search)
        coords, by_pair = smooth.coords, smooth.linearized[0]
        review_normalization(problem, coords, problem.sampling.covariance(by_pair))
        found = problem.estimate(sample.names, coords, smooth)
        profiles = find_bounds(smooth, found, self.seed, _LOGIT, of_differences=True)
        rows = np.zeros((people.nobs, len(coords)))
        rows[: pairs.person.max() + 1] = -sum_by(by_pair, pairs.person) @ problem.jacobian(coords).T
        levels = histories.levels.fit(found.values, people.weights)
        found = replace(found, refits=ScoreRefits(smooth, pairs.person, levels), profiles=profiles)
        automatic = isinstance(bandwidth, str)
        width = smooth.bandwidth / abs(problem.lead @ coords) if automatic else float(bandwidth)
        result = self._result(
            histories,
            _with_levels(found, rows, levels),
            "Hessian sandwich",
            {
                "Pairs": f"{len(pairs.y):,}, with {problem.share_correct(coords):.1%} correct",
                "Bandwidth": f"{width:.4g}" + f" ({bandwidth})" * automatic,
            },
            model="Fixed effects, smoothed score",
            converged=report_convergence(smooth.solution),
            objective=float(smooth.solution.value),
            bandwidth=float(width),
        )
        if vcov == "bootstrap_t":
            plan = resampling_plan(sample, self.draws, self.seed, self.progress)
            return replace(result, _inference=result._inference.resampled(plan))
        self.unused("without vcov='bootstrap_t'", "draws")
        if profiles is None:
            review_rows_near_threshold(smooth, "pairs", f"vcov='bootstrap_t', or {_LOGIT}")
        return result

    def fit(self, sample: Sample) -> FixedEffectsResult:
        return (self._logit if self.method == "logit" else self._score)(Histories.of(sample))


@with_shared_keywords
def fixed_effects(
    formula: str,
    data: Data,
    *,
    group: PerRow = "id",
    method: str = "auto",
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    vcov: str = "auto",
    draws: int = 499,
    optimizer: Optimizer = None,
    n_starts: int = 8,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
) -> FixedEffectsResult:
    """Fit y = 1{index + person's effect > error}, where that effect may depend on the regressors.

    A person's errors need only have one law in all periods (Manski, 1987; Charlier, Melenberg and
    van Soest, 1995). Arguments not listed are those of `smoothed_score`.

    Args:
        formula: Such as "y ~ a + b + C(year)". Every term must vary within people. The score needs
            a continuous one, and fixes the first term's coefficient at +1 or -1.
        data: One row per answer, in any order.
        group: The column or array that identifies people.
        method: "auto" is "score", the smoothed score on changes within people. "logit" is the
            conditional logit (Chamberlain, 1980), which is not normalised.
        vcov: For the logit, as in `probit`.
        weights: One value per person, repeated on each of their rows.
        cluster: Groups of people, for errors that allow dependence between people.
    """
    options = FixedEffectsOptions(
        group=group,
        method=method,
        normalize=normalize,
        bandwidth=bandwidth,
        vcov=vcov,
        draws=draws,
        optimizer=optimizer,
        n_starts=n_starts,
        max_steps=max_steps,
        seed=seed,
        progress=progress,
    )
    return estimate(fixed_effects, options, formula, data, **shared)
