"""For each family of methods, the fields of its result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsemi._data.checks import distinct_counts
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._estimators.parametric import baseline
from jaxsemi._estimators.threshold import bids, semiparametric
from jaxsemi._estimators.threshold import coefficients as theta
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.resampling import Refit
from jaxsemi._results.kernel_law import KernelLaw
from jaxsemi._results.response import ParametricResponse
from jaxsemi._results.shifted_law import ShiftedLaw
from jaxsemi._smoothing.binned import robust_spread
from jaxsemi._smoothing.engine import MAX_EXACT_ROWS
from jaxsemi.objectives._threshold import Acceptance, Shift


def _in_money(params: np.ndarray) -> np.ndarray:
    """From a binary model's (constant, bid, covariates) to (intercept, covariates, scale)."""
    ones = np.ones_like(params[..., :1])
    return np.concatenate([params[..., :1], params[..., 2:], ones], axis=-1) / -params[..., 1:2]


@dataclass(frozen=True)
class _ParametricRefits:
    inner: Any

    def resampler(self) -> tuple[Refit, int]:
        refit, cells = self.inner.resampler()

        def in_money(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            params, ok = refit(counts)
            return _in_money(params), ok

        return in_money, cells


def _shifted(sample: Sample, acceptance: Acceptance, params: np.ndarray) -> dict[str, Any]:
    law = ShiftedLaw(sample, acceptance, params)
    return {"_estimate": params, "_law": law, "_response": ParametricResponse(acceptance, params)}


def parametric_fields(link: str, sample: Sample) -> dict[str, Any]:
    fit = baseline(link, sample, sample.x, sample.names)
    params, scale = _in_money(fit._estimate), -fit._estimate[1]
    jacobian = np.vstack([np.delete(np.eye(len(params)), 1, axis=0), np.zeros(len(params))]) / scale
    jacobian[:, 1] = params / scale
    covariance = jacobian @ fit._uncertainty.covariance @ jacobian.T
    return {
        **_shifted(sample, Acceptance(Shift(None, len(params) - 2), link), params),
        "converged": fit.converged,
        "objective": fit.objective,
        "_names": ["Intercept", *sample.names[1:], "scale"],
        "_uncertainty": replace(fit._uncertainty, covariance=covariance),
        "_refits": _ParametricRefits(fit._refits),
    }


def _truncation(
    sample: Sample, net_bids: np.ndarray, ends: np.ndarray, log: bool, whose: str
) -> str | None:
    low, high = np.exp(ends) if log else ends
    below, above = bids.shares_beyond(net_bids, sample.y, sample.weights)
    truncation = bids.describe_truncation(
        below, above, low, high, whose if sample.x.shape[1] > 1 else ""
    )
    if truncation:
        warn(truncation, IdentificationWarning)
    return truncation


def kernel_fields(
    sample: Sample, density: bids.Density | None, center: float, bandwidth: float | str, log: bool
) -> dict[str, Any]:
    if sample.nobs > MAX_EXACT_ROWS and sample.x.shape[1] > 1:
        raise DataError(
            "The kernel methods take time quadratic in the rows and are limited to "
            f"{MAX_EXACT_ROWS:,}. Use method='curve'."
        )
    offered, discrete = sample.x[:, 0], distinct_counts(sample.x) <= 2
    rule = 0.8 * sample.nobs ** (-1 / (4 + max(int(np.sum(~discrete[1:])), 1)))
    width = rule if isinstance(bandwidth, str) else bandwidth
    scales = np.array([robust_spread(column) for column in sample.x.T])
    # Bids often range far wider than the thresholds, whose spread is the one that matters.
    scales[0] = min(
        scales[0],
        1.5 * semiparametric.choose_grid(-offered, sample.y, sample.weights)[1] * sample.nobs**0.2,
    )
    scales *= np.where(discrete, 0.25, width)
    law = KernelLaw(sample, scales, center, None if density is None else density(offered))
    return {
        "converged": True,
        "objective": np.nan,
        "bandwidth": width,
        "_names": [],
        "_estimate": np.empty(0),
        "_uncertainty": Uncertainty(np.empty((0, 0)), sample.errors_label("influence functions")),
        "_law": law,
        "_response": law,
        "_truncation": _truncation(sample, offered, law.bids[[0, -1]], log, ""),
    }


def semiparametric_fields(
    method: str,
    sample: Sample,
    shift: Shift,
    coefficients: theta.Coefficients,
    density: bids.Density | None,
    bandwidth: float | str,
    log: bool,
) -> dict[str, Any]:
    model, u = semiparametric.prepare(method, sample, shift, coefficients, density, bandwidth)
    params, covariance = model.estimate()
    curve = np.clip(params[-len(model.grid.nodes) :], 1e-3, 1 - 1e-3)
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
    return {
        **_shifted(sample, Acceptance(shift, "curve"), params),
        "converged": coefficients.converged,
        "objective": sample.log_loss(fitted),
        "bandwidth": model.bandwidth,
        "_uncertainty": Uncertainty(covariance, sample.errors_label("influence functions")),
        "_refits": model,
        "_truncation": _truncation(sample, -u, ends, log, ", at average covariates,"),
    }
