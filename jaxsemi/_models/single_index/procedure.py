"""The steps of a single-index fit, from a checked sample to a result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.trimming import chosen_trimming, is_automatic, trim_by_row
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, require_choice, require_count, require_flag
from jaxsemi._inference.algebra import inverse_root
from jaxsemi._inference.estimate import Estimate, Influence
from jaxsemi._inference.inference import Inference
from jaxsemi._models.options import (
    Options,
    check_bandwidth,
    check_optimizer,
    choose_vcov,
    report_convergence,
    start_vector,
)
from jaxsemi._models.single_index import review
from jaxsemi._models.single_index.flatness import review_flatness
from jaxsemi._models.single_index.index import IndexSetup, linear_setup, nonlinear_setup
from jaxsemi._models.single_index.link import KernelLink
from jaxsemi._models.single_index.link_curve import LinearIndex
from jaxsemi._models.single_index.refits import IndexRefits
from jaxsemi._models.single_index.result import SingleIndexResult
from jaxsemi._models.single_index.weighting import inverse_variances
from jaxsemi._progress import progress_bar
from jaxsemi._runtime import single_precision, total
from jaxsemi._smoothing.engine import ENGINES, check_exact_size
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._smoothing.local import DEFAULT_RIDGE, GUIDED, GUIDED_BY_LOGIT, smoother_kind
from jaxsemi._types import Data, PerRow, Start
from jaxsemi._user_functions import RowFunction
from jaxsemi.pure._identification import DISCRETE_BELOW
from jaxsemi.pure._single_index import large, search
from jaxsemi.pure._single_index.index import IndexFunction
from jaxsemi.pure._single_index.influence import (
    Linearization,
    Searched,
    fit_and_influence,
    index_scale,
)
from jaxsemi.pure._single_index.problem import IndexProblem, PlacedProblem
from jaxsemi.pure._whitening import Whitening, lenient

_VCOV_LABELS = {"gauss_newton": "Gauss-Newton sandwich", "hessian": "Hessian sandwich"}
_SMOOTHER_LABELS = {
    "constant": "local constant",
    "linear": "local linear",
    "guided": "guided by a line",
    GUIDED_BY_LOGIT: "guided by a logit",
}
_MONOTONE_TREND = 0.7
_USUAL_STARTS = 4
_FIRM = 0.3  # bandwidths; an index whose standard error is larger often has several optima
_NOT_MONOTONE = "far from monotone, so signs do not read as in a probit; see plot()"


@dataclass(frozen=True, kw_only=True)
class SingleIndexOptions(Options):
    likelihood: bool  # Klein and Spady's; otherwise least squares
    normalize: str | None = None
    bandwidth: float | str = "auto"
    kernel: str = "gaussian"
    smoother: str | None = None
    ridge: float = DEFAULT_RIDGE
    monotone: bool = False
    trim: PerRow = "auto"
    engine: str = "auto"
    start: Start = None
    n_starts: int = _USUAL_STARTS
    index: IndexFunction | None = None
    efficient: bool = False
    one_step: bool = False  # take one scoring step from `start` instead of searching
    review_pivot: bool = True

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        extras = {"trim": trim_by_row(self.trim)}
        return build_sample(
            formula, data, rows, intercept=False, binary=self.likelihood, extras=extras
        )

    def _setup(self, sample: Sample, white: Whitening, binary: bool) -> IndexSetup:
        searching = (self.normalize, self.start, self.n_starts, self.seed)
        if self.index is not None:
            function = RowFunction("index", self.index, start_vector(self.start, None), sample.x)
            return nonlinear_setup(sample, function, *searching)
        if binary:
            refuse_separation(sample, white, sample.names)
        return linear_setup(sample, white, *searching)

    def _problem(
        self, sample: Sample, white: Whitening, setup: IndexSetup, binary: bool
    ) -> tuple[IndexProblem, float]:
        """The problem with its outcome standardised, and the variance that was divided out."""
        kernel = get_kernel(self.kernel)
        kind = smoother_kind(self.smoother, kernel, self.ridge, binary)
        x, y, weights, variance = setup.x, sample.y, sample.weights, 1.0
        trim, guided = chosen_trimming(sample, sample.x, self.trim), kind in GUIDED
        if is_automatic(self.trim):
            weights = weights * _closeness(white, kind)
        elif guided:  # Ichimura's Definition 4.1: a trimmed row is nobody's neighbour
            weights = weights * trim
        if not weights.all():  # rows that count for nothing need no room on the grid
            x = np.where(weights[:, None] > 0, x, x[weights.argmax()])
        if not self.likelihood and kind != GUIDED_BY_LOGIT:
            mass = sample.weights * white.closeness
            mass /= total(mass.sum())
            y = y - total(mass @ y)
            variance = total(mass @ y**2)
            if not variance > 0:
                raise DataError(
                    f"{sample.outcome!r} varies only in far-out rows. Check those rows."
                )
            y = y / np.sqrt(variance)
        problem = IndexProblem(
            likelihood=self.likelihood, index=setup.index, x=x, y=y, weights=weights,
            trim=trim, sampling=sample.sampling, kind=kind,
            trims_outer_sum=bool(total(weights @ (1 - trim))),
            kernel=kernel, engine=self.engine, ridge=float(self.ridge), optimizer=self.optimizer,
            max_steps=check_optimizer(self.optimizer, self.max_steps),
        )  # fmt: skip
        return problem, variance

    def _trims_isolated(self, problem: IndexProblem) -> bool:
        """A logit predicts an isolated row well enough. A line may miss it by any amount."""
        if problem.guided:
            return problem.kind != GUIDED_BY_LOGIT and self.trim is not None
        return is_automatic(self.trim)

    @property
    def _tries(self) -> search.Tries:
        if self.one_step:
            return "none"
        asked_for = (
            self.start is not None or self.n_starts > _USUAL_STARTS or self.bandwidth == "cv"
        )
        return "every start" if asked_for else "until conclusive"

    def _takes_short_cut(self, problem: IndexProblem) -> bool:
        plain = self.bandwidth == "auto" and self.optimizer is None and self.index is None
        many = total(len(problem.y)) > large.FEWEST_ROWS
        return plain and many and problem.guided and not single_precision()

    def _search(
        self,
        problem: IndexProblem,
        starts: np.ndarray,
        reweight: Callable[..., np.ndarray],
        tries: search.Tries,
    ) -> Searched:
        bandwidth = check_bandwidth(self.bandwidth, ("auto", "cv"))
        with progress_bar(2, "fitting", self.progress) as bar:
            placed = PlacedProblem(problem)
            pilot = search.run_pilot(placed, starts, self._trims_isolated(problem), tries)
            bar.update()
            if self.efficient:
                precision = reweight(placed, placed.solve(pilot.starts, pilot.rule)[0])
                placed = PlacedProblem(replace(placed.problem, weights=problem.weights * precision))
            if self.one_step:
                return Searched(placed, pilot.rule, search.scoring_step(placed, pilot))
            if self._takes_short_cut(problem):
                point, at = large.solve_large(placed, pilot.starts[0], pilot.rule)
                return Searched(placed, pilot.rule, point, at, pilot.skipped)
            point = search.solve(placed, pilot, bandwidth, self.seed)
            return Searched(placed, pilot.rule, point, skipped=pilot.skipped)

    def _solved(
        self, run: Callable[[search.Tries], Searched], vcov: str
    ) -> tuple[Searched, Linearization, np.ndarray]:
        """With each row's influence. Where the objective is nearly flat, every start is tried."""
        solved = run(self._tries)
        if solved.skipped:
            with suppress(DataError):  # another start may lead to a point that has errors
                at, rows = fit_and_influence(solved, vcov)
                variances = np.linalg.eigvalsh(solved.placed.problem.sampling.covariance(rows))
                if variances.max(initial=0) < (_FIRM * solved.rule) ** 2:
                    return solved, at, rows
            solved = run("every start")
        return solved, *fit_and_influence(solved, vcov)

    def fit(self, sample: Sample) -> SingleIndexResult:
        vcov = choose_vcov(self.vcov, list(_VCOV_LABELS), sample)
        require_choice("engine", self.engine, ENGINES)
        require_count("n_starts", self.n_starts, 1)
        require_flag("monotone", self.monotone)
        if self.engine == "exact":
            check_exact_size(total(len(sample.y)))
        find_pivot(sample.names, None)
        white = whiten(sample.x, sample.sampling, sample.names)
        distinct = require_continuous(sample.x, sample.names, sample.counts)
        binary = sample.success is not None or not total(np.sum((sample.y != 0) & (sample.y != 1)))
        setup = self._setup(sample, white, binary)
        problem, variance = self._problem(sample, white, setup, binary)
        reweight = partial(inverse_variances, x=sample.x, white=white, binary=binary)
        solved, at, rows = self._solved(
            partial(self._search, problem, setup.starts, reweight), vcov
        )
        placed, rule, point, *_ = solved

        problem, index = placed.problem, setup.index
        trend = problem.trend(at.standardized, at.fit)
        # +1 is the default, unless it would make the link clearly decreasing.
        falling = self.index is None and trend * np.sign(index.lead @ point.coords) < -0.3
        sign = -1.0 if falling else 1.0
        params = index.params(point.coords, sign)
        review.warn_if_noise(problem, at, len(params))
        review.warn_if_narrow(point.bandwidth, rule)
        winding = abs(trend) < _MONOTONE_TREND
        if self.monotone and winding:
            review.warn_of_forced_link()
        influence = Influence(rows, index.jacobian(point.coords, sign) @ at.tangents.T)
        half = at.tangents.T @ inverse_root(at.bread / total(problem.weights.sum()))
        refits = IndexRefits(
            replace(problem, optimizer=None), point, sign, at.scale, variance, half @ at.tangents
        )
        scale = None
        if not index.function:
            scale = index_scale(problem, at, sample, params, influence, binary)
        found = Estimate(setup.names, params, influence, refits, setup.pivot, scale=scale)
        inference = Inference.of(sample.sampling, found, _VCOV_LABELS[vcov])
        if self.review_pivot and scale is not None and len(params) > 1:
            review_pivot(setup.names, setup.pivot or 0, distinct, inference.scale_free_statistics)
            discrete = np.flatnonzero(distinct < DISCRETE_BELOW).tolist()
            found = review_flatness(found, sample, solved, at, discrete)
            inference = replace(inference, estimate=found)

        automatic = isinstance(self.bandwidth, str)
        width = point.bandwidth * at.scale if automatic else float(self.bandwidth)
        engine = placed.smoother(point.bandwidth).engine.name
        if (self.engine, engine) == ("grid", "exact"):
            self.unused("with so small a ridge, which needs exact sums", "engine")
        smoothing = problem.kind, problem.kernel, problem.ridge, self.monotone
        link = KernelLink(
            sample, index.function or LinearIndex(), params, width, binary, *smoothing
        )
        shape = "held monotone" if self.monotone else _NOT_MONOTONE if winding else ""
        smoother = _SMOOTHER_LABELS[problem.kind]
        name = "Klein-Spady" if self.likelihood else "Semiparametric least squares"
        return SingleIndexResult(
            model=name + (", efficiently weighted" if self.efficient else ""),
            converged=report_convergence(point.solution),
            objective=float(point.solution.value) * variance,
            bandwidth=width,
            engine=engine,
            _sample=sample,
            _inference=inference,
            _response=link,
            _details={
                "Smoother": f"{smoother}, {self.kernel} kernel, {engine} engine",
                "Bandwidth": f"{width:.4g}" + (f" ({self.bandwidth})" if automatic else ""),
                "Trimming": review.describe_trimming(
                    problem, _closeness(white, problem.kind), self.trim
                ),
                **({"Link": shape} if shape else {}),
            },
        )


def _closeness(white: Whitening, kind: str) -> np.ndarray:
    return lenient(white.closeness) if kind == GUIDED_BY_LOGIT else white.closeness
