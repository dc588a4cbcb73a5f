"""For each kind of method, the fitted law of the threshold."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, warn
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Estimate
from jaxsemi._models.options import report_convergence
from jaxsemi._models.parametric.estimators import baseline
from jaxsemi._models.valuation import semiparametric
from jaxsemi._models.valuation.bid_trend import BidTrend, net_bids
from jaxsemi._models.valuation.coefficients import InBidUnits
from jaxsemi._models.valuation.density import Weighting
from jaxsemi._models.valuation.kernel_law import KernelLaw
from jaxsemi._models.valuation.limits import limits_of, without_bid, without_zeros, zeros_of
from jaxsemi._models.valuation.semiparametric import Semiparametric
from jaxsemi._models.valuation.separation import refuse_separated_intervals
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.tails import Reach
from jaxsemi._models.valuation.threshold import Acceptance, Curve
from jaxsemi._models.valuation.zeros import floor_of, in_two_parts
from jaxsemi._smoothing.engine import MAX_EXACT_ROWS
from jaxsemi._solve.driver import Optimizer
from jaxsemi._vectors import pack
from jaxsemi.pure._identification import distinct_values
from jaxsemi.pure._intervals.fit import IntervalSolver, informative
from jaxsemi.pure._intervals.likelihood import Brackets
from jaxsemi.pure._intervals.model import LocationScale, Shift, Spline
from jaxsemi.pure._intervals.smoothness import seen_range
from jaxsemi.pure._likelihood import LikelihoodRefits


@dataclass(frozen=True)
class FittedLaw:
    sample: Sample
    law: ShiftedLaw | KernelLaw
    estimate: Estimate
    errors: str  # their kind
    converged: bool = True
    objective: float = np.nan
    bandwidth: float | None = None
    reach: Reach | None = None  # if thresholds beyond the bids are put at their ends
    seen: tuple[float, float] | None = None  # the range of W - g beyond which a spline is a guess
    details: dict[str, str] = field(default_factory=dict)

    def with_zeros(self, sample: Sample, zero: np.ndarray, log: bool) -> "FittedLaw":
        """For the whole sample, from this fit to the rows that are not zeros."""
        assert isinstance(self.law, ShiftedLaw)
        model, found = in_two_parts(sample, zero, self.law.acceptance, self.estimate, log)
        share = np.average(zero, weights=sample.weights)
        covariates = without_bid(sample).x
        index = model.zero_index(found.values, covariates)
        of_zeros = np.average(
            np.logaddexp(0, np.where(zero, -index, index)), weights=sample.weights
        )
        law = ShiftedLaw(covariates, sample.sampling, model, found.values)
        objective = of_zeros + (1 - share) * self.objective
        return replace(self, sample=sample, law=law, estimate=found, objective=float(objective))


def fit_binary_law(
    link: str, sample: Sample, optimizer: Optimizer, max_steps: int | None
) -> FittedLaw:
    """Single answers under a symmetric law are a plain probit or logit."""
    fit = baseline(link, sample, sample.x, sample.names, optimizer=optimizer, max_steps=max_steps)
    if not fit.params.iloc[1]:  # the bid's coefficient, by which the others are divided
        raise NoEstimateError("The fit stopped before its first step. Raise max_steps.")
    names = sample.names[1:]
    found = fit._inference.estimate.transformed(
        [INTERCEPT, *names, "scale"], InBidUnits(constant=True)
    )
    kind = fit._inference.uncertainty.label.partition(",")[0]
    model = Acceptance(Shift(None, len(names)), LocationScale(link))
    law = ShiftedLaw(sample.x[:, 1:], sample.sampling, model, found.values)
    return FittedLaw(sample, law, found, kind, fit.converged, fit.objective)


def fit_interval_law(
    sample: Sample, solver: IntervalSolver, start: np.ndarray, names: list[str], log: bool
) -> FittedLaw:
    (lower, upper), model, people = limits_of(sample, log), solver.model, without_bid(sample)
    assert isinstance(model, Acceptance)
    refuse_separated_intervals(
        people, informative(model, lower), upper, model.shift.function is None
    )
    fit = solver.fit(Brackets(lower, upper, people.x), start)
    problem, converged = fit.problem, report_convergence(fit.solution)
    if invert(fit.curvature) is None:
        raise NoEstimateError(
            "The fit has no standard errors: the answers do not determine every parameter. "
            "Remove covariates, leave any constant out of g, or use Turnbull's bounds."
        )
    names, refits = (
        [INTERCEPT, *names, *model.error.names],
        LikelihoodRefits(problem, fit.curvature),
    )
    law = ShiftedLaw(people.x, sample.sampling, model, fit.values)
    found = Estimate(names, fit.values, fit.influence, refits)
    kind = "inverse Hessian" if fit.influence.rows is None else "Hessian sandwich"
    fitted = FittedLaw(sample, law, found, kind, converged, float(fit.objective))
    if not isinstance(model.error, Spline):
        return fitted
    seen = seen_range(*problem.errors(problem.theta), sample.counts)
    return replace(
        fitted,
        errors="sandwich, with the spline's prior",
        seen=tuple(seen - problem.axis.tilt @ problem.theta),
        details={"Error": f"{fit.freedom:.1f} effective parameters"},
    )


def fit_kernel_law(
    sample: Sample, weighting: Weighting | None, bandwidth: float | str, log: bool
) -> FittedLaw:
    if len(sample.y) > MAX_EXACT_ROWS and sample.x.shape[1] > 1:
        raise DataError(
            "The kernel methods take time quadratic in the rows and are limited to "
            f"{MAX_EXACT_ROWS:,}. Use method='curve'."
        )
    zero, asked = zeros_of(sample), without_zeros(sample)
    trend, discrete = BidTrend.found_in(asked), distinct_values(sample.x, sample.counts) <= 2
    net = net_bids(trend, asked.x)
    rule = 0.8 * sample.sampling.size ** (-1 / (4 + max(int(np.sum(~discrete[1:])), 1)))
    width = rule if isinstance(bandwidth, str) else bandwidth
    # Bids often range far wider than the thresholds, whose spread is the one that matters.
    rise = 1.5 * semiparametric.choose_grid(-net, asked)[1] * asked.sampling.size**0.2
    spreads = [min(asked.counts.spread(net), rise), *map(sample.counts.spread, sample.x.T[1:])]
    scales = np.array(spreads) * np.where(discrete, 0.25, width)
    floor = None if zero is None else floor_of(log)
    law = KernelLaw(sample, scales, trend=trend, floor=floor, corrected=True)
    law = law.weighted_by(weighting, asked)
    typical = sample.counts.mean(sample.x)[None, 1:]
    reach = Reach(asked, net, law.bids_at(typical)[0, [0, -1]], trend is not None)
    return FittedLaw(
        sample, law, Estimate([], np.empty(0)), "influence functions", bandwidth=width, reach=reach
    )


def fit_semiparametric_law(model: Semiparametric, u: np.ndarray, names: list[str]) -> FittedLaw:
    sample, (params, influence) = model.sample, model.estimate()
    curve = np.clip(params.curve, 1e-3, 1 - 1e-3)
    binning = model.grid.binning(u)
    empty = model.grid.kernel(model.bandwidth) @ (sample.weights @ binning) < 3
    if (unseen := np.abs(np.gradient(curve))[empty].sum()) > 0.25:
        warn(
            f"About {unseen:.0%} of the distribution falls in gaps between the bids that the "
            "covariates do not fill. The curve is interpolated there, and the errors ignore "
            "that; compare method='turnbull'.",
            IdentificationWarning,
        )
    fitted, ends = binning @ curve, model.mean_shift - model.grid.nodes[[-1, 0]]
    found = Estimate([INTERCEPT, *names], pack(params), influence, model)
    return FittedLaw(
        sample=sample,
        law=ShiftedLaw(
            sample.x[:, 1:], sample.sampling, Acceptance(model.shift, Curve()), found.values
        ),
        estimate=found,
        errors="influence functions",
        converged=model.coefficients.converged,
        objective=sample.log_loss(fitted),
        bandwidth=model.bandwidth,
        reach=Reach(sample, -u, ends, sample.x.shape[1] > 1),
    )
