"""A latent number W = g(x) + error, and the families from which the error's law may come."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxsemi._compile import program
from jaxsemi._errors import DataError
from jaxsemi._runtime import fetch, put_rows
from jaxsemi._vectors import REST, SCALAR, unpack
from jaxsemi._widening import Idle, spare
from jaxsemi.pure._intervals.error_laws import ErrorLaw, ScaledError, SplineError
from jaxsemi.pure._likelihood import WideProblem

_EVEN = np.linspace(0, 1, 2049)
_QUARTILE = float(ndtri(0.75))


@dataclass(frozen=True)
class Shift:
    """g. It is static under jit."""

    function: Callable[[Array, Array], Array] | None  # None for a linear g
    count: int

    def __call__(self, theta: Any, covariates: Any) -> Any:
        return covariates @ theta if self.function is None else self.function(theta, covariates)


@program(static=1)
def _shift_and_slopes(shift: Shift, theta: Array, covariates: Array) -> tuple[Array, Array]:
    return shift(theta, covariates), jax.jacfwd(shift)(theta, covariates)


def shift_and_slopes(
    shift: Shift, theta: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """g at each row, and its derivatives in the parameters."""
    if shift.function is None:
        return covariates @ theta, covariates
    try:
        g, slopes = fetch(_shift_and_slopes(shift, theta, put_rows(covariates, "edge")))
    except Exception as error:
        raise DataError(
            f"g(params, x) must use jax.numpy on a matrix x; it raised: {error}"
        ) from error
    if g.ndim != 1 or not np.isfinite(slopes).all():
        raise DataError("g(params, x) must return one finite value per row. Check it and start=.")
    return g[: len(covariates)], slopes[: len(covariates)]


class ScaleParams(NamedTuple):
    intercept: Any
    theta: Any  # g's
    scale: Any


class SplineParams(NamedTuple):
    intercept: Any
    theta: Any
    level: Any
    knots: Any
    log_slopes: Any


class LawCoordinates(NamedTuple):
    """What the optimiser moves."""

    theta: Any
    level: Any
    log_slopes: Any

    @classmethod
    def of(cls, shift: Shift, vector: Any) -> "LawCoordinates":
        return unpack(cls, vector, theta=shift.count, level=SCALAR, log_slopes=REST)


class SmoothFamily:
    """Laws of the error that a likelihood can be maximised over. A family is static under jit."""

    names: ClassVar[tuple[str, ...]] = ()  # of the parameters that a table shows after g's

    def named(self, params: Any) -> Any:
        """The parts of a vector of the reported parameters."""
        raise NotImplementedError

    def law(self, p: Any) -> ErrorLaw:
        raise NotImplementedError

    def at(self, c: LawCoordinates, knots: Any) -> ErrorLaw:
        raise NotImplementedError

    def reported(self, law: ErrorLaw, theta: Array) -> tuple[Any, ...]:
        raise NotImplementedError

    def points(self, p: Any) -> Array:
        """Increasing values that span the error's distribution."""
        raise NotImplementedError

    def survival(self, p: Any, e: Array) -> Array:
        return jnp.exp(self.law(p).log_survival(e))


@dataclass(frozen=True)
class LocationScale(SmoothFamily):
    """error = intercept + scale * a standard variable."""

    names = ("scale",)
    standard: str  # "probit", "logit" or "extreme_value"

    @property
    def is_symmetric(self) -> bool:
        return self.standard != "extreme_value"

    def named(self, params: Any) -> ScaleParams:
        return unpack(ScaleParams, params, intercept=SCALAR, theta=REST, scale=SCALAR)

    def law(self, p: ScaleParams) -> ErrorLaw:
        return ErrorLaw(self.standard, ScaledError(p.intercept, p.scale))

    def at(self, c: LawCoordinates, knots: Any) -> ErrorLaw:
        scale = jnp.exp(-c.log_slopes[0])
        return ErrorLaw(self.standard, ScaledError(knots[0] - c.level * scale, scale))

    def reported(self, law: ErrorLaw, theta: Array) -> ScaleParams:
        return ScaleParams(law.shape[0], theta, law.shape[1])

    def points(self, p: ScaleParams) -> Array:
        return p.intercept + abs(p.scale) * np.sinh(7 * _EVEN - 3.5)


@dataclass(frozen=True)
class Spline(SmoothFamily):
    """P(error > e) = 1 - Phi(s(e)), with s an increasing spline (Hothorn and others, 2018)."""

    knots: int = 0  # how many; the fit sets them by the number of rows
    # For an error that may have no mean: the intercept is that of its central half, and the knots
    # thin out in the tails. A median would hardly be known between two modes.
    robust: bool = False

    def named(self, params: Any) -> SplineParams:
        own = {"level": SCALAR, "knots": self.knots, "log_slopes": self.knots}
        return unpack(SplineParams, params, intercept=SCALAR, theta=REST, **own)

    def law(self, p: SplineParams) -> ErrorLaw:
        return ErrorLaw("probit", SplineError(p.level, p.knots, p.log_slopes))

    def at(self, c: LawCoordinates, knots: Any) -> ErrorLaw:
        return ErrorLaw("probit", SplineError(c.level, knots, c.log_slopes))

    def reported(self, law: ErrorLaw, theta: Array) -> SplineParams:
        if self.robust:
            low, high = law.shape.inverse(_QUARTILE * np.array([[-1.0], [1.0]]))
            points, masses = law.quadrature(low, high)
            return SplineParams(2 * points[1:-1] @ masses[1:-1], theta, *law.shape)
        points, masses = law.quadrature(np.array([-np.inf]), np.array([np.inf]))
        return SplineParams(points @ masses, theta, *law.shape)

    def points(self, p: SplineParams) -> Array:
        span = self.law(p).shape.span("probit")
        start, end = span.stretch(span.low), span.stretch(span.high)
        return span.at(start + (end - start) * _EVEN)


@dataclass(frozen=True)
class LatentModel:
    """It is static under jit."""

    shift: Shift
    error: Any  # its family
    truncated: bool = False  # whether the law is that of W given that it is positive

    def losses(self, coords: Array, axis: Any, rows: Any) -> Array:
        c = LawCoordinates.of(self.shift, coords)
        g = self.shift(c.theta, rows.covariates) - axis.tilt @ c.theta
        law = self.error.at(c, axis.knots)
        losses = law.losses(g, rows.lower, rows.upper_at(c.theta))
        if rows.window is not None:
            return losses - law.losses(g, *rows.window)
        return losses + law.log_survival(-g) if self.truncated else losses

    def reported(self, coords: Array, axis: Any) -> Array:
        c = LawCoordinates.of(self.shift, coords)
        law = self.error.at(c, axis.knots - axis.tilt @ c.theta)
        return jnp.hstack(self.error.reported(law, c.theta))

    def widened_problem(self, axis: Any, rows: Any) -> WideProblem:
        if self.shift.function is not None:
            return WideProblem(self, axis, rows)
        count, extra = self.shift.count, spare(self.shift.count)
        idle, model = Idle.at((count, extra)), replace(self, shift=Shift(None, count + extra))
        rows = rows._replace(covariates=idle.added(rows.covariates), widths=idle.added(rows.widths))
        axis = axis._replace(tilt=idle.added(axis.tilt))
        return WideProblem(model, axis, rows, idle, Idle.at((1 + count, extra)))
