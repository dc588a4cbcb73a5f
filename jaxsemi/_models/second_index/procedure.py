"""The steps that `control_function` and `double_index` share, from a sample to an estimate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, DataWarning, require_count, warn
from jaxsemi._inference.estimate import Influence, Refits
from jaxsemi._inference.ratios import Scale, centered, size_influence
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.sampling import Sampling
from jaxsemi._inference.specification import polynomials
from jaxsemi._models.options import Options, check_bandwidth
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.single_index.review import warn_if_narrow
from jaxsemi._runtime import fetch, pad, widen
from jaxsemi._smoothing.surface import MOST_NODES, smallest_bandwidth, squeezed
from jaxsemi._solve.driver import Status, check_optimizer
from jaxsemi.pure._second_index import programs
from jaxsemi.pure._second_index.problem import TwoIndexProblem
from jaxsemi.pure._second_index.search import USUAL_STARTS, Found, search
from jaxsemi.pure._whitening import Whitening, lenient

SANDWICH = "Gauss-Newton sandwich"
_BOOTSTRAP_PRECISION = 0.01  # standard errors
_DEGREE = 5  # of the polynomial in one index that holds it fixed
_FALLING = -0.3  # the correlation of the fit with an index from which its sign is reversed


def is_binary(sample: Sample) -> bool:
    return sample.success is not None or bool(np.isin(sample.y, (0, 1)).all())


def surface_bandwidth(given: object) -> float | str:
    bandwidth, least = check_bandwidth(given, ["auto"]), smallest_bandwidth(MOST_NODES)
    if not isinstance(bandwidth, str) and bandwidth < least:
        raise DataError(
            f"bandwidth={bandwidth:g} is below the limit of {least:.2g} standard deviations of the "
            "index. Use a larger one, or 'auto'."
        )
    return bandwidth


def count_far_rows(sampling: Sampling, near: np.ndarray) -> int:
    far = sampling.counts.count(near < 0.5)
    if far > 0.25 * sampling.nobs:
        warn(
            "Over a quarter of the rows lie far from the rest in some regressor, and count for "
            "little. Take logs of skewed regressors.",
            DataWarning,
        )
    return far


class Normalized(NamedTuple):
    """From coordinates to the coefficients of both indices, each over that of its pivot."""

    basis: np.ndarray
    pivots: np.ndarray  # for each coefficient, its index's
    signs: np.ndarray  # likewise

    def params(self, coords: np.ndarray) -> np.ndarray:
        values = coords @ self.basis.T
        return self.signs * values / values[..., self.pivots]


@dataclass(frozen=True)
class TwoIndexRefits(Refits):
    """The bandwidth and the weights of far rows stay as they were fitted."""

    deletes_units = True
    problem: TwoIndexProblem
    coords: np.ndarray
    target: programs.Target
    normalized: Normalized
    order: np.ndarray  # of the coefficients among the estimate's values

    def starts(self, multipliers: np.ndarray) -> np.ndarray:
        return np.tile(self.coords, (len(multipliers), 1))

    def resampler(self) -> Resampler:
        problem, rows = self.problem, self.problem.rows
        smoother = problem.smoother(float(self.target.bandwidth))

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            starts = widen(self.starts(multipliers), problem.width)
            factors = pad(multipliers, len(rows.y), axis=1)
            found = fetch(programs.refit(smoother, rows, self.target, factors, starts))
            values = self.normalized.params(found.params[:, : len(self.coords)])
            return values[:, self.order], found.status == Status.CONVERGED

        return Resampler(refit, 8 * max(len(rows.y), smoother.nodes**2))


class TwoIndexFit(NamedTuple):
    problem: TwoIndexProblem
    found: Found
    near: np.ndarray  # small for rows far from the rest
    variance: float  # of the outcome, by which it was divided

    @property
    def objective(self) -> float:
        return float(self.found.point.solution.value) * self.variance

    def rises_with(self, which: int) -> tuple[float, float]:
        """With the other index held: the fit's correlation with this one, and its chi-squared."""
        problem, at = self.problem, self.found.at
        rows = np.column_stack([*problem.indices(self.found.point.coords), at.fit, at.curvature])
        some = problem.sampling.counts.some(rows)
        own, other, fit = some[:, which], some[:, 1 - which], some[:, 2]
        shapes = polynomials(squeezed((other - other.mean()) / other.std()), _DEGREE)
        both = np.column_stack([own, fit])
        own, left = (both - shapes @ np.linalg.lstsq(shapes, both, rcond=None)[0]).T
        trend = own @ left / max(np.sqrt((own @ own) * (left @ left)), 1e-300)
        noise = np.mean(fit * (1 - fit)) if problem.binary else at.noise
        return float(trend), float(problem.size * np.mean(left**2) / max(noise, 1e-12))

    def normalized(self, basis: np.ndarray, counts: list[int], pivots: list[int]) -> Normalized:
        """The first index has the sign that makes the outcome rise with it; the second has +1."""
        lead = (basis @ self.found.point.coords)[pivots[0]]
        sign = -1.0 if self.rises_with(0)[0] * np.sign(lead) < _FALLING else 1.0
        places = [pivots[0], counts[0] + pivots[1]]
        return Normalized(basis, np.repeat(places, counts), np.repeat([sign, 1.0], counts))

    def scale(self, which: int, x: np.ndarray, params: np.ndarray, influence: Influence) -> Scale:
        """Of one index, whose ratios have this `influence` by way of all the coordinates.

        Only what the other index leaves of it shows its size. An endogenous regressor is mostly
        the first stage's residual, and the rest of it is as weak as the instrument.
        """
        problem, at, mass = self.problem, self.found.at, self.problem.weights
        other = problem.indices(self.found.point.coords)[1 - which]
        other = centered(other, mass)
        shapes = polynomials(squeezed(other / np.sqrt(mass @ other**2 / mass.sum())), _DEGREE)

        def beyond_other(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
            weighted = shapes.T * weights
            return (
                columns - shapes @ np.linalg.lstsq(weighted @ shapes, weighted @ columns, 1e-12)[0]
            )

        explained = beyond_other(at.fit, mass)
        # An error in the other index's coordinates moves the fit, and passes for a change of size.
        moved = (at.rises[1 - which] * problem.z.T * problem.owners[1 - which][:, None]).T
        crosses = (mass * explained) @ moved / (mass @ explained**2)
        size = size_influence(mass, explained, problem.y, at.fit) - influence.rows @ crosses
        # Rows whose outcome is all but certain say little about an index.
        information = mass * (np.maximum(at.fit * (1 - at.fit), 1e-6) if problem.binary else 1)
        covariance = influence.beside(size).covariance(problem.sampling)
        return Scale.of_index(beyond_other(x, information), params, information, covariance)

    def response(
        self, sample: Sample, counts: list[int], coefficients: np.ndarray, positions: np.ndarray
    ) -> SurfaceResponse:
        return SurfaceResponse(
            x=sample.x, y=sample.y, sampling=sample.sampling, near=self.near,
            owners=np.repeat(np.eye(2), counts, axis=1), coefficients=coefficients,
            positions=positions, bandwidth=self.found.point.bandwidth, binary=self.problem.binary,
        )  # fmt: skip

    def refits(self, kind: type[TwoIndexRefits], *more: object) -> TwoIndexRefits:
        problem, (point, at, _) = replace(self.problem, optimizer=None), self.found
        target = problem.target(at, point.bandwidth, _BOOTSTRAP_PRECISION)
        return kind(problem, point.coords, target, *more)  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class TwoIndexOptions(Options):
    needs_one_device = True
    normalize: str | None = None
    bandwidth: float | str = "auto"
    n_starts: int = USUAL_STARTS

    def whitened(self, main: Sample, x: np.ndarray, names: list[str]) -> Whitening:
        """The first index's columns, once they are known to identify it."""
        find_pivot(main.names, self.normalize)
        white = whiten(x, main.sampling, names)
        require_continuous(x, names, main.counts)
        if is_binary(main):
            refuse_separation(main, white, names)
        return white

    def solved(
        self, sample: Sample, whites: list[Whitening], given: np.ndarray | None = None
    ) -> TwoIndexFit:
        """`given` fixes the second index's coordinates."""
        require_count("n_starts", self.n_starts, 1)
        bandwidth = surface_bandwidth(self.bandwidth)
        binary, near = is_binary(sample), np.minimum(*(white.closeness for white in whites))
        near = lenient(near) if binary else near
        weights, y, variance = sample.weights * near, sample.y, 1.0
        weights *= sample.sampling.effective_size(weights) / weights.sum()
        if not binary:
            y = y - np.average(y, weights=weights)
            if not (variance := np.average(y**2, weights=weights)) > 0:
                raise DataError(f"{sample.outcome!r} varies only in far-out rows. Check them.")
            y = y / np.sqrt(variance)
        counts = [white.z.shape[1] for white in whites]
        problem = TwoIndexProblem(
            z=np.hstack([white.z for white in whites]), owners=np.repeat(np.eye(2), counts, axis=1),
            searched=2 if given is None else 1, y=y, weights=weights, binary=binary,
            sampling=sample.sampling, optimizer=self.optimizer,
            max_steps=check_optimizer(self.optimizer, self.max_steps),
        )  # fmt: skip
        fixed = np.zeros(sum(counts)) if given is None else np.append(np.zeros(counts[0]), given)
        found = search(problem, fixed, bandwidth, self.n_starts, self.seed)
        warn_if_narrow(found.point.bandwidth, found.rule)
        return TwoIndexFit(problem, found, near, variance)

    def details(self, solution: TwoIndexFit) -> dict[str, str]:
        guide = "logit" if solution.problem.binary else "regression"
        far = count_far_rows(solution.problem.sampling, solution.near)
        return {
            "Smoother": f"local plane, guided by a cubic {guide}",
            "Bandwidth": f"{solution.found.point.bandwidth:.4g} standard deviations"
            + " (auto)" * isinstance(self.bandwidth, str),
            "Trimming": f"automatic, {far:,} far rows under half weight",
        }
