"""y = 1{x @ b > u} and d = 1{z @ c > v}, with P(u <= s, v <= t) = Phi2(h(s), k(t); rho).

With straight h and k this is the bivariate probit. With increasing splines both laws are free, and
only the Gaussian copula remains (Han and Lee, 2019). The parameter for rho is w = arctanh(rho).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jaxsemi._vectors import REST, SCALAR, unpack
from jaxsemi._widening import Idle, Widened, spare
from jaxsemi.objectives._bivariate import log_bivariate_ndtr, pair_losses
from jaxsemi.pure._intervals.error_laws import SplineError
from jaxsemi.pure._intervals.model import LawCoordinates
from jaxsemi.pure._likelihood import WideProblem

# The likelihood often rises all the way to a correlation of one, so past this the loss is raised.
LARGEST_W = float(np.arctanh(0.99))


class PairedRows(NamedTuple):
    """Under a free law an index is its first column, plus coordinates times the others."""

    x: Any
    y: Any
    z: Any
    d: Any


class Equation(NamedTuple):
    basis: Any  # from the columns of `PairedRows` to the regressors' coefficients
    # For a free law:
    center: Any = None  # of the regressors
    knots: Any = None
    pivot: Any = None


class Parts(NamedTuple):
    """Of the coordinates, which have no `laws` apart, or of the reported parameters."""

    outcome: Any
    other: Any
    w: Any
    laws: Any


@dataclass(frozen=True)
class BivariateModel:
    columns: tuple[int, int]  # how many regressors each equation has
    selects: bool  # whether y is seen only where d is one
    knots: int = 0  # none for normal laws, whose equations have intercepts

    def coordinates(self, coords: Any) -> Parts:
        outcome, other = (count + (self.knots or 1) for count in self.columns)
        return unpack(Parts, coords, outcome=outcome, other=other, w=SCALAR, laws=0)

    def named(self, params: Any) -> Parts:
        outcome, other = (count + (not self.knots) for count in self.columns)
        return unpack(Parts, params, outcome=outcome, other=other, w=SCALAR, laws=REST)

    def of_law(self, coords: Any) -> LawCoordinates:
        """An equation's coordinates, if its law is free."""
        return unpack(LawCoordinates, coords, theta=REST, level=SCALAR, log_slopes=self.knots)

    def law(self, params: Any, which: int) -> SplineError:
        own = self.named(params).laws.reshape(2, -1)[which]
        return unpack(SplineError, own, level=SCALAR, knots=self.knots, log_slopes=self.knots)

    def _fitted_score(self, coords: Array, equation: Equation, x: Array) -> Array:
        if not self.knots:
            return x @ coords
        theta, level, log_slopes = self.of_law(coords)
        return SplineError(level, equation.knots, log_slopes).standardize(x @ jnp.append(1, theta))

    def losses(self, coords: Array, axis: tuple[Equation, Equation], rows: PairedRows) -> Array:
        c = self.coordinates(coords)
        own, other = map(self._fitted_score, (c.outcome, c.other), axis, (rows.x, rows.z))
        wall = jax.nn.relu(abs(c.w) - LARGEST_W) ** 2
        return pair_losses(own, rows.y, other, rows.d, c.w, self.selects) + wall

    def _normalized(self, coords: Array, equation: Equation) -> tuple[Array, Array]:
        """The coefficients and the law."""
        if not self.knots:
            return equation.basis @ coords, coords[:0]
        theta, level, log_slopes = self.of_law(coords)
        slopes = equation.basis @ jnp.append(1, theta)
        size, knots = abs(slopes[equation.pivot]), equation.knots + equation.center @ slopes
        return slopes / size, jnp.hstack([level, knots / size, log_slopes + jnp.log(size)])

    def reported(self, coords: Array, axis: tuple[Equation, Equation]) -> Array:
        c = self.coordinates(coords)
        slopes, laws = zip(*map(self._normalized, (c.outcome, c.other), axis), strict=True)
        return jnp.hstack([*slopes, c.w, *laws])

    def with_idle_regressors(self) -> tuple["BivariateModel", Idle]:
        """And their places among the reported parameters."""
        (own, other), constant = self.columns, int(not self.knots)
        wide = replace(self, columns=(own + spare(own), other + spare(other)))
        ends = own + constant, own + other + 2 * constant
        return wide, Idle.at(*zip(ends, map(spare, self.columns), strict=True))

    def widened_problem(self, axis: tuple[Equation, Equation], rows: PairedRows) -> WideProblem:
        (model, reported), (own, other) = self.with_idle_regressors(), self.columns
        x, z = (
            Idle.at((part.shape[1], spare(count)))
            for part, count in ((rows.x, own), (rows.z, other))
        )
        axis = tuple(  # type: ignore[assignment]
            e._replace(basis=idle.added_to_both(e.basis), center=idle.added(e.center))
            for e, idle in zip(axis, (x, z), strict=True)
        )
        more, second = -1 if self.knots else 1, own + (self.knots or 1)
        coords = Idle.at((own + more, spare(own)), (second + other + more, spare(other)))
        rows = rows._replace(x=x.added(rows.x), z=z.added(rows.z))
        return WideProblem(model, axis, rows, coords, reported)

    def normal_score(self, params: Array, which: int, x: Array) -> Array:
        """The normal quantile of an equation's chance of a one."""
        own = self.named(params)[which]
        return self.law(params, which).standardize(x @ own) if self.knots else own[0] + x @ own[1:]


@dataclass(frozen=True)
class Chance:
    """P(y = 1) at x; or if `given`, among people who have the d and z of the columns after x."""

    model: BivariateModel
    given: bool = False

    def __call__(self, params: Array, x: Array) -> Array:
        model, count = self.model, self.model.columns[0]
        own = model.normal_score(params, 0, x[:, :count])
        if not self.given:
            return ndtr(own)
        sign = 2 * x[:, count] - 1
        other = sign * model.normal_score(params, 1, x[:, count + 1 :])
        both = log_bivariate_ndtr(own, other, sign * model.named(params).w)
        return jnp.minimum(jnp.exp(both - log_ndtr(other)), 1)

    def widened(self, columns: int) -> Widened:
        model, params = self.model.with_idle_regressors()
        own, other = self.model.columns
        idle = Idle.at((own, spare(own)), (columns, spare(other) * self.given))
        return Widened(replace(self, model=model), params, idle)
