"""What a family of estimators hands to inference."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxsemi._arrays import assigned, is_traced, namespace
from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import Matrix
from jaxsemi._inference.intervals import Shape, Uncertainty
from jaxsemi._inference.profiles import Profiles
from jaxsemi._inference.ratios import Scale
from jaxsemi._inference.resampling import Plan, Resampler, in_batches, resample
from jaxsemi._inference.sampling import Sampling


class Influence(NamedTuple):
    """An estimate's error is the sum over rows of `rows @ jacobian.T`."""

    rows: Matrix | None  # None if the model itself gives the whole covariance
    jacobian: np.ndarray
    known: Any = 0.0  # covariance, before the jacobian, that the rows do not show

    def through(self, jacobian: np.ndarray) -> "Influence":
        """That of a function of the estimate."""
        return self._replace(jacobian=jacobian @ self.jacobian)

    def of(self, chosen: Any) -> "Influence":
        """That on some of the estimate's values."""
        return self._replace(jacobian=self.jacobian[chosen])

    def beside(self, number: np.ndarray) -> "Influence":
        """That on the estimate and then on one more number, given each row's on the latter."""
        assert self.rows is not None
        xp = namespace(number)
        jacobian = assigned(xp.pad(self.jacobian, (0, 1)), (-1, -1), 1.0)
        return Influence(xp.column_stack([self.rows, number]), jacobian)

    def by_row(self) -> np.ndarray:
        assert self.rows is not None
        return namespace(self.rows).asarray(self.rows @ self.jacobian.T)

    def covariance(self, sampling: Sampling) -> np.ndarray:
        found = 0.0 if self.rows is None else sampling.covariance(self.rows, self.jacobian)
        known = self.jacobian @ self.known @ self.jacobian.T if np.ndim(self.known) else 0.0
        return namespace(found, known).asarray(found + known)


class BandwidthPath(NamedTuple):
    params: np.ndarray
    objective: np.ndarray
    converged: np.ndarray


def along_path(
    solve: Callable[[np.ndarray], tuple[np.ndarray, ...]],
    bandwidths: np.ndarray,
    cells: int,
    progress: bool,
) -> BandwidthPath:
    return BandwidthPath(
        *in_batches(solve, iter(bandwidths), len(bandwidths), cells, "bandwidths", progress)
    )


class Refits:
    """A solved model, ready to be solved again under other row weights or bandwidths."""

    shape: ClassVar[Shape] = "percentile"
    deletes_units: ClassVar[bool] = False  # whether the fit's influence already has their leverage

    def resampler(self) -> Resampler:
        raise NotImplementedError

    def seeded(self, seed: int) -> "Refits":
        """For refits that draw random numbers of their own."""
        return self

    def uncertainty(self, estimate: "Estimate", sampling: Sampling, plan: Plan) -> Uncertainty:
        """By the ordinary bootstrap, unless a family needs another kind."""
        label = "bootstrap" if sampling.clusters is None else "cluster bootstrap"
        return self.bootstrapped(self.resampler(), label, estimate, sampling, plan)

    def bootstrapped(
        self, resampler: Resampler, label: str, estimate: "Estimate", sampling: Sampling, plan: Plan
    ) -> Uncertainty:
        found, failed, resamples = resample(resampler, sampling, plan)
        errors = found - estimate.values
        errors = errors if self.shape == "percentile" else estimate.linearized(errors)
        own = Uncertainty.from_errors(errors, failed, label, self.shape, sampling)
        return replace(own, resamples=resamples)

    def profiles(self, estimate: "Estimate") -> Profiles | None:
        """Tests for coefficients that no resampling can give errors."""
        return estimate.profiles

    def path(self, bandwidths: np.ndarray, progress: bool) -> BandwidthPath:
        raise DataError("This fit has no bandwidth. Use a smoothed estimator.")


@dataclass(frozen=True)
class Estimate:
    names: list[str]
    values: np.ndarray  # the named coefficients, then any other parameters
    influence: Influence | None = None
    refits: Refits | None = None
    pivot: int | None = None  # the coefficient that is fixed at +1 or -1
    boundary: int | None = None  # a parameter at the edge of its range, where no error applies
    scale: Scale | None = None  # if the coefficients are ratios to the pivot's
    profiles: Profiles | None = None  # for coefficients that the data only bound
    unlimited: tuple[int, ...] = ()  # coefficients whose size has no upper limit

    @property
    def coefficients(self) -> np.ndarray:
        return self.values[: len(self.names)]

    def linearized(self, errors: np.ndarray) -> np.ndarray:
        """Resampled errors, without the long tails that a weak pivot gives to ratios."""
        if self.scale is None or self.pivot is None:
            return errors
        return self.scale.linearized(self.values, errors, self.pivot)

    def linear_covariance(self, own: Uncertainty) -> np.ndarray:
        """The covariance from which the variance of a smooth function follows."""
        if self.scale is None or own.errors is None or own.shape != "percentile":
            return own.covariance
        return np.atleast_2d(np.cov(self.linearized(own.errors), rowvar=False))

    def natural_covariance(self, own: Uncertainty) -> np.ndarray | None:
        """That of the ratios at their natural size, if tests and intervals must go by it."""
        if self.scale is None or self.pivot is None:
            return None
        moves = self.scale.moves(self.values, self.linear_covariance(own))
        strong = moves[self.pivot, self.pivot] < self.scale.symmetric_from**-2
        return None if strong else moves

    def transformed(
        self, names: list[str], function: Callable[[np.ndarray], np.ndarray]
    ) -> "Estimate":
        """The estimate of an analytic function, which also takes a batch of vectors."""
        influence = self.influence and self.influence.through(jacobian_of(function, self.values))
        refits = self.refits and TransformedRefits(self.refits, function)
        values = function(self.values)
        return Estimate(names, values, influence, refits, boundary=self.boundary)


def jacobian_of(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """Of known values by a complex step, which is as exact as autodiff and compiles nothing."""
    if is_traced(at):
        return jax.jacfwd(function)(at)
    return function(at + 1e-30j * np.eye(len(at))).imag.T / 1e-30


@dataclass(frozen=True)
class TransformedRefits(Refits):
    inner: Refits
    function: Callable[[np.ndarray], np.ndarray]

    def seeded(self, seed: int) -> Refits:
        return replace(self, inner=self.inner.seeded(seed))

    def resampler(self) -> Resampler:
        inner = self.inner.resampler()

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, ok = inner.refit(multipliers)
            return self.function(values), ok

        return Resampler(refit, inner.cells)
