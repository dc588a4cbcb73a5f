"""The steps that `control_function` and `double_index` share, from a sample to an estimate."""

from dataclasses import dataclass

import numpy as np

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous
from jaxsemi._data.equations import equation
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, DataWarning, NoEstimateError, require_count, warn
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.options import Options, check_bandwidth, warn_of_rounding
from jaxsemi._models.second_index.response import SurfaceResponse
from jaxsemi._models.single_index.review import warn_if_narrow
from jaxsemi._runtime import full_precision, in_one_process, single_precision
from jaxsemi._smoothing.surface import MOST_NODES, smallest_bandwidth
from jaxsemi._solve.driver import check_optimizer
from jaxsemi.pure._second_index.fit import TwoIndexFit, TwoIndexModel
from jaxsemi.pure._second_index.search import USUAL_STARTS
from jaxsemi.pure._whitening import Whitening

SANDWICH = "Gauss-Newton sandwich"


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


def surface_response(
    fit: TwoIndexFit, sample: Sample, coefficients: np.ndarray, positions: np.ndarray
) -> SurfaceResponse:
    counts = [len(equation(sample, which).names) for which in (0, 1)]
    return SurfaceResponse(
        x=sample.x, y=sample.y, sampling=sample.sampling, near=fit.near,
        owners=np.repeat(np.eye(2), counts, axis=1), coefficients=coefficients,
        positions=positions, bandwidth=float(fit.point.bandwidth), binary=fit.problem.binary,
    )  # fmt: skip


def review_fit(fit: TwoIndexFit) -> None:
    warn_if_narrow(fit.point.bandwidth, fit.rule)
    if invert(fit.at.bread) is None:
        raise NoEstimateError(
            "The coefficients are not identified: given the two indices, some regressor no "
            "longer varies, or does not move the outcome. Remove regressors, or add one that "
            "is continuous."
        )
    if single_precision():
        with full_precision():
            warn_of_rounding(fit.problem.distance_to_minimum(fit.point, fit.at))


@dataclass(frozen=True, kw_only=True)
class TwoIndexOptions(Options):
    placement = staticmethod(in_one_process)
    normalize: str | None = None
    bandwidth: float | str = "auto"
    n_starts: int = USUAL_STARTS

    def whitened(self, main: Sample, x: np.ndarray, names: list[str]) -> Whitening:
        """The first index's columns, once they are known to identify it."""
        find_pivot(main.names, self.normalize)
        white = whiten(x, main.sampling, names)
        require_continuous(x, names, main.counts)
        if main.is_binary:
            refuse_separation(main, white, names)
        return white

    def model(self, sample: Sample, whites: list[Whitening]) -> TwoIndexModel:
        require_count("n_starts", self.n_starts, 1)
        near = np.minimum(*(white.closeness for white in whites))
        if not sample.is_binary and np.ptp(sample.y[near > 0]) == 0:
            raise DataError(f"{sample.outcome!r} varies only in far-out rows. Check them.")
        return TwoIndexModel(
            binary=sample.is_binary,
            bandwidth=surface_bandwidth(self.bandwidth),
            n_starts=self.n_starts,
            optimizer=self.optimizer,
            max_steps=check_optimizer(self.optimizer, self.max_steps),
            seed=self.seed,
        )

    def details(self, fit: TwoIndexFit) -> dict[str, str]:
        guide = "logit" if fit.problem.binary else "regression"
        far = count_far_rows(fit.problem.sampling, fit.near)
        return {
            "Smoother": f"local plane, guided by a cubic {guide}",
            "Bandwidth": f"{fit.point.bandwidth:.4g} standard deviations"
            + " (auto)" * isinstance(self.bandwidth, str),
            "Trimming": f"automatic, {far:,} far rows under half weight",
        }
