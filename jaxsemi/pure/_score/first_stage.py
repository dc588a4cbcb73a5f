"""G(x) = E[y | x, d = 1] - E[y | x, d = 0], the first stage of Chen, Lee and Sung (2013)."""

from dataclasses import dataclass, replace
from itertools import product

import jax
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._runtime import fetch, put_rows
from jaxsemi._smoothing.multivariate import RIDGE, Omission, regress

_CV_TARGETS = 1024
_CONTINUOUS_FACTORS = np.append(np.geomspace(0.25, 4, 9), 1000)
_DISCRETE_BANDWIDTHS = (0.3, 0.7, 1000)  # in standard deviations: from apart to pooled

_regress = program(static=1)(regress)


@program(static=1)
def _cv_errors(
    kernel: str,
    x: Array,
    values: Array,
    weights: Array,
    chosen: Array,
    counted: Array,
    omit: Omission,
    candidates: Array,
) -> Array:
    def error(bandwidths: Array) -> Array:
        scaled = x / bandwidths
        fits = regress(kernel, scaled[chosen], scaled, values[:, None], weights[:, None], omit)[0]
        return counted @ ((values[chosen] - fits[:, 0]) ** 2).sum(axis=1)

    return jax.lax.map(error, candidates)


@dataclass(frozen=True)
class GroupRegression:
    """The outcomes of one choice group on its covariates: a trend, plus a smooth of the rest."""

    members: np.ndarray
    x: np.ndarray
    outcomes: np.ndarray
    weights: np.ndarray
    counts: Counts
    kernel: str | None  # None for least squares alone
    bandwidths: np.ndarray  # in each covariate's units

    def _basis(self, x: np.ndarray) -> np.ndarray:
        """The paper's kernel regression has no linear trend, only a mean to fall back on."""
        scaled = (x - self.counts.mean(self.x)) / self.spread
        return np.column_stack(
            [np.ones(len(x)), scaled[:, : 0 if self.kernel == "order12" else None]]
        )

    @property
    def spread(self) -> np.ndarray:
        spread = self.counts.std(self.x, ddof=1)
        return np.where(spread > 0, spread, 1.0)

    def _trend(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients (sets, basis, outcomes) and residuals (sets, rows, outcomes)."""
        basis = self._basis(self.x)
        weighted = basis.T * weights[:, None]
        coefficients = np.linalg.pinv(weighted @ basis, 1e-11, hermitian=True) @ (
            weighted @ self.outcomes
        )
        return coefficients, self.outcomes - basis @ coefficients

    def predict(self, x: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fits (sets, rows, outcomes), and which rows the first set's kernel hardly reaches."""
        weights = self.weights * multipliers[:, self.members]
        coefficients, residuals = self._trend(weights)
        trend = self._basis(x) @ coefficients
        if self.kernel is None:
            return trend, np.zeros(len(x), bool)
        rows = x / self.bandwidths, self.x / self.bandwidths, residuals.swapaxes(0, 1), weights.T
        fits, mass = fetch(_regress(self.kernel, *map(put_rows, rows)))
        return trend + fits[: len(x)].transpose(1, 0, 2), mass[: len(x), 0] < 4 * RIDGE

    def cross_validated(self, discrete: np.ndarray, sampling: Sampling) -> "GroupRegression":
        """With one bandwidth for the continuous covariates, and one for the discrete."""
        count = self.counts.written_out
        rule = (count / sampling.repetition) ** (-1 / (4 + np.sum(~discrete))) * (
            8 if self.kernel == "order12" else 1
        )
        pairs = product(rule * _CONTINUOUS_FACTORS, _DISCRETE_BANDWIDTHS)
        candidates = np.unique([np.where(discrete, d, c) for c, d in pairs], axis=0) * self.spread
        residuals = self._trend(self.weights[None])[1][0]
        residuals /= np.maximum(self.counts.std(residuals), 1e-300)
        chosen = self.counts.rows_at(np.linspace(0, count - 1, min(count, _CV_TARGETS)).astype(int))
        units = (
            np.arange(len(self.x)) if sampling.clusters is None else sampling.clusters[self.members]
        )
        staying = (1 - np.ones(len(units)) / self.counts.each) * (sampling.clusters is None)
        omit = Omission(*map(put_rows, (units[chosen], units, staying)))
        rows = (self.x, residuals, self.weights, chosen, (self.weights / self.counts.each)[chosen])
        errors = fetch(_cv_errors(self.kernel, *map(put_rows, rows), omit, candidates))
        return replace(self, bandwidths=candidates[errors.argmin()])


@dataclass(frozen=True)
class FirstStage:
    groups: tuple[GroupRegression, GroupRegression]  # d = 0, d = 1
    covariates: np.ndarray
    fixed: np.ndarray  # the second stage's other regressors

    def gains(
        self, x: np.ndarray, multipliers: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """G at `x` under each resample, and the rows where a kernel's denominator vanishes."""
        multipliers = np.ones((1, len(self.covariates))) if multipliers is None else multipliers
        (without, thin0), (chosen, thin1) = (group.predict(x, multipliers) for group in self.groups)
        return chosen - without, thin0 | thin1

    def __call__(self, multipliers: np.ndarray) -> np.ndarray:
        """The second stage's regressors under each resample."""
        fixed = np.broadcast_to(self.fixed, (len(multipliers), *self.fixed.shape))
        return np.concatenate([fixed, self.gains(self.covariates, multipliers)[0]], axis=2)
