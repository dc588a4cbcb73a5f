"""Intervals for an estimator that converges at the cube root of n."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from jaxsemi._errors import DataError, require_choice
from jaxsemi._estimators.score.search import nearest_rows, random_key, step_shape, walk_each
from jaxsemi._estimators.score.smooth import Pilot, SmoothFit
from jaxsemi._inference.resampling import Draws, resample
from jaxsemi._inference.sandwich import sandwich
from jaxsemi._runtime import bucket, fetch, pad
from jaxsemi._solve.lines import Landscape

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
class CubeRoot:
    """Draws of the error in the coordinates, in the plane that touches the smoothed fit."""

    pilot: Pilot
    maximum: np.ndarray

    @property
    def smooth(self) -> SmoothFit:
        return self.pilot.fit

    @property
    def coords(self) -> np.ndarray:
        return self._in_plane(self.maximum)

    def _in_plane(self, coords: np.ndarray) -> np.ndarray:
        height = self.smooth.problem.unit(coords) @ (
            self.smooth.coords * self.smooth.problem.continuous
        )
        return self.smooth.problem.unit(coords) / np.maximum(height, 0.2)[..., None]

    def _first_stage_shift(self, counts: np.ndarray) -> np.ndarray:
        """The move that keeps the boundary in place when the first stage is redone."""
        problem, smooth = self.smooth.problem, self.smooth
        redone = problem.resampled_rows(counts)
        if redone is None:
            return np.zeros(1)
        z, tangents = problem.design.z, problem.tangents(smooth.coords)
        root = np.sqrt(problem.weights) * np.exp(-((z @ smooth.coords / smooth.bandwidth) ** 2) / 4)
        changes = (redone - z) @ self.coords * root
        return (
            -np.linalg.lstsq(z @ tangents.T * root[:, None], changes.T, rcond=None)[0].T @ tangents
        )

    def errors(
        self, method: str, units: np.ndarray, draws: int, seed: int, progress: bool
    ) -> Draws:
        """Resampled errors, stretched wherever they fall short of the smoothed fit's.

        The smoothed estimator converges faster, so in large samples nothing is stretched. When
        the signal is weak, resampled estimates are lost too, and their spread says too little.
        """
        errors, failed = self._resampled(method, units, draws, seed, progress)
        tangents = self.smooth.problem.tangents(self.smooth.coords)
        least, along = sandwich(self.smooth.linearize()[0] @ tangents.T, units), errors @ tangents.T
        ratios, directions = eigh(
            along.T @ along / len(along), least + 1e-12 * np.trace(least) * np.eye(len(least))
        )
        stretched = along @ directions / np.sqrt(np.clip(ratios, 1e-6, 1))
        return Draws(stretched @ np.linalg.inv(directions) @ tangents, failed)

    def _resampled(
        self, method: str, units: np.ndarray, draws: int, seed: int, progress: bool
    ) -> Draws:
        problem, rng = self.smooth.problem, np.random.default_rng([seed, 1])
        z, columns, count = problem.design.z, len(self.maximum), int(units.max()) + 1
        inverse, tangents = self.smooth.linearize()[1], problem.tangents(self.smooth.coords)
        moves = step_shape(self.smooth) @ tangents.T @ tangents
        heat, steps = problem.weights.mean() * len(z) ** (1 / 3), 20 * columns

        def best(
            rows: np.ndarray, votes: np.ndarray, penalty: np.ndarray, stretch: float
        ) -> np.ndarray:
            length = bucket(votes.shape[1])
            landscapes = Landscape(
                pad(rows, length, axis=-2),
                pad(votes, length, axis=1),
                self.coords,
                penalty,
                stretch * moves,
            )
            cooling = (0.15 * heat / stretch, 0.01 * heat / stretch, steps)
            return fetch(walk_each(landscapes, self.coords, random_key(rng), *cooling))

        if method == "reshaped":
            # Cattaneo, Jansson and Nagasawa (2020): keep the resampled noise, and replace the
            # sample score, which is too rough to stand for the true one, by its quadratic.
            penalty = np.linalg.pinv(inverse, 1e-12, hermitian=True) * problem.weights.sum()
            near = nearest_rows(problem, self.coords)

            def reshaped(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                found = best(z[near], (counts[:, near] - 1) * problem.votes[near], penalty, 1.0)
                return found - self.coords + self._first_stage_shift(counts), np.ones(
                    len(counts), bool
                )

            return resample(
                reshaped, units, draws=draws, seed=seed, progress=progress, cells=len(z)
            )

        size = min(int(count**0.75), count // 3)
        shrink = (size / count) ** (1 / 3)

        def subsampled(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            drawn = np.argsort(-counts, axis=1, kind="stable")[:, : int(counts.sum(axis=1).max())]
            redone = problem.resampled_rows(counts)
            rows = z[drawn] if redone is None else np.take_along_axis(redone, drawn[..., None], 1)
            found = best(
                rows,
                np.take_along_axis(counts * problem.votes, drawn, 1),
                np.zeros((columns, columns)),
                1 / shrink,
            )
            # With no penalty a walk can drift along a flat ridge; an angle stays bounded.
            turned = (found - self.coords) / np.linalg.norm(
                found * problem.continuous, axis=1, keepdims=True
            )
            return shrink * turned, np.ones(len(counts), bool)

        return resample(
            subsampled,
            units,
            draws=draws,
            seed=seed,
            progress=progress,
            cells=len(z),
            subsample=size,
        )
