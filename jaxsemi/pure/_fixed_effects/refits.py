"""Resampling the people of a fixed-effects fit."""

from dataclasses import dataclass

import numpy as np

from jaxsemi._inference.estimate import BandwidthPath, Estimate, Refits
from jaxsemi._inference.intervals import Uncertainty
from jaxsemi._inference.resampling import Plan, Resampler, one_at_a_time, resample
from jaxsemi._inference.sampling import Sampling
from jaxsemi._solve.driver import Status
from jaxsemi.pure._fixed_effects.levels import Levels, LevelsFit
from jaxsemi.pure._fixed_effects.logit import ConditionalLogit
from jaxsemi.pure._score.smooth_fit import SmoothFit


@dataclass(frozen=True)
class LogitRefits(Refits):
    problem: ConditionalLogit
    coords: np.ndarray
    basis: np.ndarray  # from coordinates to coefficients
    changes: np.ndarray  # which of all the people are the problem's
    levels: Levels
    weights: np.ndarray  # of all the people

    def resampler(self) -> Resampler:
        def solve(factors: np.ndarray) -> np.ndarray | None:
            if not factors[self.changes].any():
                return None
            solution = self.problem.reweighted(factors[self.changes]).solve(self.coords)[0]
            if solution.status != Status.CONVERGED:
                return None
            slopes = self.basis @ solution.params
            weights = self.weights * np.maximum(factors, 1e-9)
            return np.append(slopes, self.levels.fit(slopes, weights).values)

        return one_at_a_time(solve, 2 * len(self.coords) + 2, len(self.levels.within))


@dataclass(frozen=True)
class ScoreRefits(Refits):
    """The bootstrap-t for the coefficients. The parameters of effects follow to first order."""

    smooth: SmoothFit
    person: np.ndarray  # of each pair
    levels: LevelsFit

    def uncertainty(self, estimate: Estimate, sampling: Sampling, plan: Plan) -> Uncertainty:
        of_pairs = self.smooth.studentized(self.smooth.problem.sampling)

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            errors, ok = of_pairs.refit(multipliers[:, self.person])
            more = (multipliers - 1) @ self.levels.direct + errors @ self.levels.by_slopes.T
            return np.hstack([errors, more]), ok

        errors, failed, _ = resample(
            of_pairs._replace(refit=refit), sampling, plan._replace(needed=None)
        )
        return Uncertainty.from_errors(errors, failed, "bootstrap-t", "symmetric", sampling)

    def path(self, bandwidths: np.ndarray, progress: bool) -> BandwidthPath:
        return self.smooth.path(bandwidths, progress)
