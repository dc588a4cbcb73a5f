"""For each kind of method, the fitted law of the threshold."""

from typing import NamedTuple

import numpy as np

from jaxsemi._data.checks import distinct_values
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._models.parametric.estimators import baseline
from jaxsemi._models.valuation import bids, semiparametric
from jaxsemi._models.valuation.coefficients import InBidUnits
from jaxsemi._models.valuation.kernel_law import KernelLaw
from jaxsemi._models.valuation.semiparametric import Semiparametric
from jaxsemi._models.valuation.shifted_law import ShiftedLaw
from jaxsemi._models.valuation.threshold import Acceptance, Shift
from jaxsemi._smoothing.engine import MAX_EXACT_ROWS
from jaxsemi._solve.driver import Optimizer
from jaxsemi._vectors import pack


class FittedLaw(NamedTuple):
    law: ShiftedLaw | KernelLaw
    inference: Inference
    converged: bool = True
    objective: float = np.nan
    bandwidth: float | None = None
    truncation: str | None = None


def fit_parametric_law(link: str, sample: Sample, optimizer: Optimizer) -> FittedLaw:
    fit, names = baseline(link, sample, sample.x, sample.names, optimizer), sample.names[1:]
    found = fit._inference.estimate.transformed(
        [INTERCEPT, *names, "scale"], InBidUnits(constant=True)
    )
    kind = fit._inference.uncertainty.label.partition(",")[0]
    law = ShiftedLaw(sample, Acceptance(Shift(None, len(names)), link), found.values)
    return FittedLaw(law, Inference.of(sample.sampling, found, kind), fit.converged, fit.objective)


def _truncation(
    sample: Sample, net_bids: np.ndarray, ends: np.ndarray, log: bool, whose: str
) -> str | None:
    low, high = np.exp(ends) if log else ends
    below, above = bids.shares_beyond(net_bids, sample)
    truncation = bids.describe_truncation(
        below, above, low, high, whose if sample.x.shape[1] > 1 else ""
    )
    if truncation:
        warn(truncation, IdentificationWarning)
    return truncation


def fit_kernel_law(
    sample: Sample, density: bids.Density | None, center: float, bandwidth: float | str, log: bool
) -> FittedLaw:
    if len(sample.y) > MAX_EXACT_ROWS and sample.x.shape[1] > 1:
        raise DataError(
            "The kernel methods take time quadratic in the rows and are limited to "
            f"{MAX_EXACT_ROWS:,}. Use method='curve'."
        )
    offered, discrete = sample.x[:, 0], distinct_values(sample.x, sample.counts) <= 2
    rule = 0.8 * sample.sampling.size ** (-1 / (4 + max(int(np.sum(~discrete[1:])), 1)))
    width = rule if isinstance(bandwidth, str) else bandwidth
    scales = np.array([sample.counts.spread(column) for column in sample.x.T])
    # Bids often range far wider than the thresholds, whose spread is the one that matters.
    scales[0] = min(
        scales[0], 1.5 * semiparametric.choose_grid(-offered, sample)[1] * sample.sampling.size**0.2
    )
    scales *= np.where(discrete, 0.25, width)
    law = KernelLaw(sample, scales, center, None if density is None else density(offered))
    inference = Inference.of(sample.sampling, Estimate([], np.empty(0)), "influence functions")
    truncation = _truncation(sample, offered, law.bids[[0, -1]], log, "")
    return FittedLaw(law, inference, bandwidth=width, truncation=truncation)


def fit_semiparametric_law(
    model: Semiparametric, u: np.ndarray, names: list[str], log: bool
) -> FittedLaw:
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
    found = Estimate(names, pack(params), influence, model)
    return FittedLaw(
        law=ShiftedLaw(sample, Acceptance(model.shift, "curve"), found.values),
        inference=Inference.of(sample.sampling, found, "influence functions"),
        converged=model.coefficients.converged,
        objective=sample.log_loss(fitted),
        bandwidth=model.bandwidth,
        truncation=_truncation(sample, -u, ends, log, ", at average covariates,"),
    )
