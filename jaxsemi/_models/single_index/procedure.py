"""The front end of a single-index fit: from a sample and options to a result."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.trimming import chosen_trimming, is_automatic, trim_by_row
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import require_choice, require_count, require_flag
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._models.options import (
    Options,
    check_bandwidth,
    choose_vcov,
    report_convergence,
    start_vector,
)
from jaxsemi._models.single_index import review
from jaxsemi._models.single_index.flatness import review_flatness
from jaxsemi._models.single_index.index import IndexSetup, linear_setup, nonlinear_setup
from jaxsemi._models.single_index.link import KernelLink
from jaxsemi._models.single_index.link_curve import LinearIndex
from jaxsemi._models.single_index.result import SingleIndexResult
from jaxsemi._models.single_index.weighting import inverse_variances
from jaxsemi._runtime import total
from jaxsemi._smoothing.engine import ENGINES, check_exact_size
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._smoothing.local import DEFAULT_RIDGE, GUIDED_BY_LOGIT
from jaxsemi._solve.driver import check_optimizer
from jaxsemi._types import Data, PerRow, Start
from jaxsemi._user_functions import RowFunction
from jaxsemi.pure._identification import DISCRETE_BELOW
from jaxsemi.pure._single_index.fit import SingleIndexModel
from jaxsemi.pure._single_index.index import IndexFunction
from jaxsemi.pure._single_index.refits import IndexRefits
from jaxsemi.pure._whitening import Whitening

_VCOV_LABELS = {"gauss_newton": "Gauss-Newton sandwich", "hessian": "Hessian sandwich"}
_SMOOTHER_LABELS = {
    "constant": "local constant",
    "linear": "local linear",
    "guided": "guided by a line",
    GUIDED_BY_LOGIT: "guided by a logit",
}
_MONOTONE_TREND = 0.7
_USUAL_STARTS = 4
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

    def _model(self, sample: Sample, white: Whitening, binary: bool) -> SingleIndexModel:
        trim = self.trim
        if not (trim is None or is_automatic(trim)):
            trim = chosen_trimming(sample, sample.x, trim)
        bandwidth = check_bandwidth(self.bandwidth, ("auto", "cv"))
        every = self.start is not None or self.n_starts > _USUAL_STARTS or bandwidth == "cv"
        reweight = partial(inverse_variances, x=sample.x, white=white, binary=binary)
        return SingleIndexModel(
            likelihood=self.likelihood, binary=binary, bandwidth=bandwidth, trim=trim,
            kernel=get_kernel(self.kernel), smoother=self.smoother, ridge=self.ridge,
            engine=self.engine, vcov=choose_vcov(self.vcov, list(_VCOV_LABELS), sample),
            optimizer=self.optimizer, max_steps=check_optimizer(self.optimizer, self.max_steps),
            every_start=every, one_step=self.one_step, seed=self.seed, progress=self.progress,
            reweight=reweight if self.efficient else None,
        )  # fmt: skip

    def fit(self, sample: Sample) -> SingleIndexResult:
        choose_vcov(self.vcov, list(_VCOV_LABELS), sample)
        require_choice("engine", self.engine, ENGINES)
        require_count("n_starts", self.n_starts, 1)
        require_flag("monotone", self.monotone)
        if self.engine == "exact":
            check_exact_size(total(len(sample.y)))
        find_pivot(sample.names, None)
        white = whiten(sample.x, sample.sampling, sample.names)
        distinct = require_continuous(sample.x, sample.names, sample.counts)
        binary = sample.is_binary
        setup, model = self._setup(sample, white, binary), self._model(sample, white, binary)
        review.require_variation(model, sample, white)
        fit = model.fit(setup.index, sample.x, sample.y, sample.sampling, white, setup.starts)

        review.require_errors(model, fit)
        review.warn_of_doubts(model, fit)
        winding = abs(fit.trend) < _MONOTONE_TREND
        if self.monotone and winding:
            review.warn_of_forced_link()
        params, point, problem = fit.params, fit.point, fit.placed.problem
        refits = IndexRefits.of(fit)
        found = Estimate(setup.names, params, fit.influence, refits, setup.pivot, scale=fit.scale)
        inference = Inference.of(sample.sampling, found, _VCOV_LABELS[model.vcov])
        if self.review_pivot and fit.scale is not None and len(params) > 1:
            review_pivot(setup.names, setup.pivot or 0, distinct, inference.scale_free_statistics)
            discrete = np.flatnonzero(distinct < DISCRETE_BELOW).tolist()
            found = review_flatness(found, sample, fit, discrete)
            inference = replace(inference, estimate=found)

        automatic = isinstance(self.bandwidth, str)
        width = float(fit.bandwidth if automatic else self.bandwidth)
        engine = fit.placed.smoother(point.bandwidth).engine.name
        if (self.engine, engine) == ("grid", "exact"):
            self.unused("with so small a ridge, which needs exact sums", "engine")
        smoothing = problem.kind, problem.kernel, problem.ridge, self.monotone
        link = KernelLink(
            sample, setup.index.function or LinearIndex(), params, width, binary, *smoothing
        )
        shape = "held monotone" if self.monotone else _NOT_MONOTONE if winding else ""
        smoother = _SMOOTHER_LABELS[problem.kind]
        name = "Klein-Spady" if self.likelihood else "Semiparametric least squares"
        return SingleIndexResult(
            model=name + (", efficiently weighted" if self.efficient else ""),
            converged=report_convergence(point.solution),
            objective=float(fit.objective),
            bandwidth=width,
            engine=engine,
            _sample=sample,
            _inference=inference,
            _response=link,
            _details={
                "Smoother": f"{smoother}, {self.kernel} kernel, {engine} engine",
                "Bandwidth": f"{width:.4g}" + (f" ({self.bandwidth})" if automatic else ""),
                "Trimming": review.describe_trimming(problem, model.closeness(white), self.trim),
                **({"Link": shape} if shape else {}),
            },
        )
