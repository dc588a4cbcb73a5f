"""Intervals for an estimator that converges at the cube root of n."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from jaxsemi._errors import DataError, IdentificationWarning, require_choice, warn
from jaxsemi._inference.estimate import Estimate, Refits
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.profiles import Profiles
from jaxsemi._inference.resampling import Draws, Plan, Resampler, resample
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.score.bounds import find_bounds
from jaxsemi._models.score.problem import review_normalization
from jaxsemi._models.score.search import Box, nearest_rows, step_shape, walk_each
from jaxsemi._runtime import bucket, pad
from jaxsemi._smoothing.kernels import get_kernel
from jaxsemi._solve.lines import Landscape
from jaxsemi.pure._score.problem import ScoreProblem
from jaxsemi.pure._score.smooth_fit import DEFAULT_KERNEL, SmoothFit, fit_smooth

METHODS = {"reshaped": "reshaped bootstrap", "subsampling": "subsampling"}


def check_method(option: str, method: str | None) -> str:
    if method in (None, "bootstrap", "ordinary", "bootstrap_t"):
        raise DataError(
            "The ordinary bootstrap is invalid for maximum score: the estimator converges at the "
            "cube root of n, and resampled estimates do not imitate its error. Pass "
            f"{option}='reshaped' or {option}='subsampling'."
        )
    require_choice(option, method, METHODS)
    return str(method)


@dataclass(frozen=True)
class CubeRoot(Refits):
    """Draws of the error in the coordinates, in the plane that touches a smoothed fit."""

    problem: ScoreProblem
    seed: int
    maximum: np.ndarray
    box: Box | None = None
    pilot: SmoothFit | None = None  # made when first needed, since sorting needs none

    @cached_property
    def smooth(self) -> SmoothFit:
        return self.pilot or fit_smooth(self.problem, get_kernel(DEFAULT_KERNEL), seed=self.seed)

    @property
    def coords(self) -> np.ndarray:
        return self._in_plane(self.maximum)

    def _in_plane(self, coords: np.ndarray) -> np.ndarray:
        height = self.problem.unit(coords) @ (self.smooth.coords * self.problem.continuous)
        return self.problem.unit(coords) / np.maximum(height, 0.2)[..., None]

    def _first_stage_shift(self, multipliers: np.ndarray) -> np.ndarray:
        """The move that keeps the boundary in place when the first stage is redone."""
        problem, smooth = self.problem, self.smooth
        redone = problem.resampled_rows(multipliers)
        if redone is None:
            return np.zeros(1)
        z, tangents = problem.design.z, problem.tangents(smooth.coords)
        root = np.sqrt(problem.weights) * np.exp(-((z @ smooth.coords / smooth.bandwidth) ** 2) / 4)
        changes = (redone - z) @ self.coords * root
        return (
            -np.linalg.lstsq(z @ tangents.T * root[:, None], changes.T, rcond=None)[0].T @ tangents
        )

    def profiles(self, estimate: Estimate) -> Profiles | None:
        if estimate.scale is None:  # stored by a release that had neither
            return None
        return estimate.profiles or find_bounds(self.smooth, estimate, self.seed)

    def uncertainty(self, estimate: Estimate, sampling: Sampling, plan: Plan) -> Uncertainty:
        """Resampled errors, stretched wherever they fall short of the smoothed fit's.

        The smoothed estimator converges faster, so in large samples nothing is stretched. When
        the signal is weak, resampled estimates are lost too, and their spread says too little.
        """
        method = check_method("method", plan.method)
        errors, failed, _ = self._resampled(method, sampling, plan._replace(needed=None))
        tangents = self.problem.tangents(self.smooth.coords)
        least = sampling.covariance(self.smooth.linearized[0], tangents)
        along = errors @ tangents.T
        least *= 1 if sampling.units is not None else sampling.nobs / (sampling.nobs - 1)
        least += (1e-12 * np.trace(least) + 1e-100) * np.eye(len(least))
        ratios, directions = eigh(along.T @ along / len(along), least)
        stretched = along @ directions / np.sqrt(np.clip(ratios, 1e-6, 1))
        errors = stretched @ np.linalg.inv(directions) @ tangents
        review_normalization(self.problem, self.coords, errors.T @ errors / len(errors))
        errors = errors @ self.problem.jacobian(self.coords).T
        if self.box and (outside := self.box.excludes(estimate.values + errors).any(axis=1)).any():
            warn(
                f"Resamples are not held within bounds=, and {outside.mean():.0%} of them lie "
                "outside, so the intervals may too. Cut them at the bounds if those are certain.",
                IdentificationWarning,
            )
        label = METHODS[method] + " stretched to the smoothed score's errors" * bool(ratios[0] < 1)
        return Uncertainty.from_errors(errors, failed, label, "symmetric", sampling)

    def _resampled(self, method: str, sampling: Sampling, plan: Plan) -> Draws:
        problem, rng = self.problem, np.random.default_rng([plan.seed, 1])
        z, columns, count = problem.design.z, len(self.maximum), sampling.unit_count
        inverse, tangents = self.smooth.linearized[1], problem.tangents(self.smooth.coords)
        moves = step_shape(self.smooth) @ tangents.T @ tangents
        heat = problem.typical_weight * sampling.nobs ** (1 / 3)

        def best(
            rows: np.ndarray, signed_weights: np.ndarray, penalty: np.ndarray, stretch: float
        ) -> np.ndarray:
            length = bucket(signed_weights.shape[1])
            landscapes = Landscape(
                pad(rows, length, axis=-2),
                pad(signed_weights, length, axis=1),
                self.coords,
                penalty,
                stretch * moves,
            )
            cooling = (0.15 * heat / stretch, 0.01 * heat / stretch)
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            return walk_each(landscapes, key, *cooling)

        if method == "reshaped":
            # Cattaneo, Jansson and Nagasawa (2020): keep the resampled noise, and replace the
            # sample score, which is too rough to stand for the true one, by its quadratic.
            penalty = np.linalg.pinv(inverse, 1e-12, hermitian=True) * problem.weights.sum()
            near = nearest_rows(problem, self.coords)

            def reshaped(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                noise = (multipliers[:, near] - 1) * problem.signed_weights[near]
                errors = best(z[near], noise, penalty, 1.0) - self.coords
                return errors + self._first_stage_shift(multipliers), np.ones(len(errors), bool)

            return resample(Resampler(reshaped, len(z)), sampling, plan)

        size = max(min(int(count**0.75), count // 3), 1)
        shrink = (size / count) ** (1 / 3)

        def subsampled(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            most = (multipliers > 0).sum(axis=1).max()
            drawn = np.argsort(-multipliers, axis=1, kind="stable")[:, :most]
            redone = problem.resampled_rows(multipliers)
            rows = z[drawn] if redone is None else np.take_along_axis(redone, drawn[..., None], 1)
            signed_weights = np.take_along_axis(multipliers * problem.signed_weights, drawn, 1)
            found = best(rows, signed_weights, np.zeros((columns, columns)), 1 / shrink)
            # With no penalty a walk can drift along a flat ridge; an angle stays bounded.
            lengths = np.linalg.norm(found * problem.continuous, axis=1, keepdims=True)
            return shrink * (found - self.coords) / lengths, np.ones(len(found), bool)

        return resample(Resampler(subsampled, len(z)), sampling, plan, subsample=size)
