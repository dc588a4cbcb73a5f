"""For each kind of method, the fitted law of the threshold."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, NoEstimateError, warn
from jaxsemi._inference.estimate import Estimate
from jaxsemi._models.parametric.estimators import baseline
from jaxsemi._models.valuation import semiparametric
from jaxsemi._models.valuation.bid_trend import BidTrend, net_bids
from jaxsemi._models.valuation.coefficients import InBidUnits
from jaxsemi._models.valuation.density import Weighting
from jaxsemi._models.valuation.interval_fit import IntervalSolver
from jaxsemi._models.valuation.kernel_law import KernelLaw
from jaxsemi._models.valuation.limits import limits_of, without_zeros, zeros_of
from jaxsemi._models.valuation.semiparametric import Semiparametric
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.tails import Reach
from jaxsemi._models.valuation.threshold import Acceptance, Shift
from jaxsemi._models.valuation.zeros import floor_of, in_two_parts
from jaxsemi._smoothing.engine import MAX_EXACT_ROWS
from jaxsemi._solve.driver import Optimizer
from jaxsemi._vectors import pack
from jaxsemi.pure._identification import distinct_values


@dataclass(frozen=True)
class FittedLaw:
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
        index = model.zero_index(found.values, sample.x)
        of_zeros = np.average(
            np.logaddexp(0, np.where(zero, -index, index)), weights=sample.weights
        )
        law = ShiftedLaw(sample, model, found.values)
        objective = of_zeros + (1 - share) * self.objective
        return replace(self, law=law, estimate=found, objective=float(objective))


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
    law = ShiftedLaw(sample, Acceptance(Shift(None, len(names)), link), found.values)
    return FittedLaw(law, found, kind, fit.converged, fit.objective)


def fit_interval_law(
    solver: IntervalSolver, start: np.ndarray, names: list[str], log: bool
) -> FittedLaw:
    sample, model = solver.sample, solver.model
    is_spline = model.error == "spline"
    fit = solver.fit(
        *limits_of(sample, log), start, [INTERCEPT, *names, *["scale"] * (not is_spline)]
    )
    return FittedLaw(
        law=ShiftedLaw(sample, model, fit.estimate.values),
        estimate=fit.estimate,
        errors=fit.errors,
        converged=fit.converged,
        objective=fit.objective,
        seen=fit.seen if is_spline else None,
        details={"Error": f"{fit.freedom:.1f} effective parameters"} if is_spline else {},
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
    typical = sample.counts.mean(sample.x)[None]
    reach = Reach(asked, net, law.bids_at(typical)[0, [0, -1]], trend is not None)
    return FittedLaw(
        law, Estimate([], np.empty(0)), "influence functions", bandwidth=width, reach=reach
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
        law=ShiftedLaw(sample, Acceptance(model.shift, "curve"), found.values),
        estimate=found,
        errors="influence functions",
        converged=model.coefficients.converged,
        objective=sample.log_loss(fitted),
        bandwidth=model.bandwidth,
        reach=Reach(sample, -u, ends, sample.x.shape[1] > 1),
    )
