"""P(y = j) = F(c_j - x'b) - F(c_{j-1} - x'b) (Klein and Sherman, 2002; Stewart, 2004).

F has a location and a scale of its own, so the search moves the slopes and the cuts only in
directions that neither shift nor stretch them all. They are normalised afterwards.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxsemi._arrays import Values, constant, is_traced, namespace
from jaxsemi._inference.algebra import block_diagonal, orthogonal_to
from jaxsemi._inference.estimate import Influence, jacobian_of
from jaxsemi._inference.ratios import Scale
from jaxsemi._inference.sampling import Sampling
from jaxsemi._vectors import REST, SCALAR, unpack
from jaxsemi.pure._identification import separating_columns
from jaxsemi.pure._intervals.fit import IntervalFit, IntervalSolver
from jaxsemi.pure._intervals.likelihood import Brackets
from jaxsemi.pure._intervals.model import SplineParams
from jaxsemi.pure._whitening import Whitening

MOST_LEVELS = 50


@dataclass(frozen=True)
class Normalized:
    """From the interval fit's parameters to the slopes, the cuts, and then any spline's."""

    start: Values  # of the slopes and the cuts
    directions: Values  # in which they move
    slopes: int  # how many
    knots: int  # none for a parametric law, whose scale is then one
    pivot: Any  # the slope that is +1 or -1 under a spline, whose interquartile mean is zero

    def __call__(self, values: Values) -> Values:
        xp, count = namespace(values, self.start), self.directions.shape[1]
        location, law = values[..., :1], values[..., 1 + count :]
        own = self.start + values[..., 1 : 1 + count] @ self.directions.T
        own = own - location * (np.arange(count + 2) >= self.slopes)
        if not self.knots:
            return own / law
        p = unpack(SplineParams, values, intercept=SCALAR, theta=REST, **self._sizes)
        size = own[..., self.pivot, None] * xp.sign(own[..., self.pivot, None].real)
        spline = p.level[..., None], (p.knots - location) / size, p.log_slopes + xp.log(size)
        return xp.concatenate([own / size, *spline], -1)

    @property
    def _sizes(self) -> dict[str, Any]:
        return {"level": SCALAR, "knots": self.knots, "log_slopes": self.knots}

    def scale(self, values: Values, covariance: Values) -> Scale:
        """The natural size of the slopes and the cuts' gaps: in units of the central error."""
        count, quarter = len(self.start), self.knots // 4
        kept = np.delete(np.eye(count), self.slopes, 0)
        kept[self.slopes :] -= np.eye(count)[self.slopes : -1]

        def natural(v: Values) -> Values:
            xp, central = namespace(v), v[..., -self.knots + quarter : -quarter]
            return v[..., :count] @ kept.T * xp.exp(central).mean(-1, keepdims=True)

        xp, at = namespace(values), values[:count] @ kept.T
        slopes = (
            jacobian_of(natural, values) / xp.exp(values[-self.knots :][quarter:-quarter]).mean()
        )
        found = Scale.of(at, slopes @ covariance @ slopes.T)
        return found._replace(weights=found.weights @ kept)


@dataclass(frozen=True)
class Levels:
    """Answers coded from zero, each of which some row has."""

    codes: Values
    count: int
    white: Whitening
    sampling: Sampling

    def _start(self) -> tuple[Values, Values]:
        """By least squares on normal scores; with the directions, both on whitened regressors."""
        xp, z, weights = namespace(self.codes, self.white.z), self.white.z, self.sampling.weights
        sizes = {"length": self.count} if xp is not np else {"minlength": self.count}
        shares = xp.bincount(self.codes, weights, **sizes) / weights.sum()
        ndtri = (jax.scipy.special if is_traced(shares) else special).ndtri
        cuts, scores = ndtri(xp.cumsum(shares)[:-1]), ndtri(xp.cumsum(shares) - shares / 2)
        mass = weights * self.white.closeness
        slopes = (mass * (scores[self.codes] - shares @ scores)) @ z / mass.sum()
        gaps = orthogonal_to(np.ones(self.count - 1)).T
        moving = block_diagonal(np.eye(len(slopes)), gaps + 0 * cuts[0])
        start = xp.append(slopes + 1e-6, cuts)  # not all zero, whatever the rows
        return constant((start, moving @ orthogonal_to(start @ moving).T))

    def brackets(self, codes: Values | None = None) -> Brackets:
        """Of these answers, or of others that the rows might have given."""
        (start, directions), z = self._start(), self.white.z
        codes, slopes = self.codes if codes is None else codes, z.shape[1]
        xp, cuts, moves = namespace(start), start[slopes:], directions[slopes:]
        ends, index = xp.hstack([-np.inf, cuts, np.inf]), z @ start[:slopes]
        below, above = moves[xp.maximum(codes - 1, 0)], moves[xp.minimum(codes, self.count - 2)]
        covariates = z @ directions[:slopes] - below
        return Brackets(ends[codes] - index, ends[codes + 1] - index, covariates, above - below)

    def separating(self) -> Values:
        """Which regressors predict without error on which side of each cut a row lies."""
        xp, z, weights = namespace(self.codes, self.white.z), self.white.z, self.sampling.weights
        cuts, gaps = xp.append(self.codes - 1, self.codes), np.eye(self.count - 1)
        exists = (cuts >= 0) & (cuts < self.count - 1) & xp.tile(weights > 0, 2)
        pairs = xp.where(exists, np.arange(len(cuts)), exists.argmax())
        stacked = replace(
            self.white,
            z=xp.column_stack([z[pairs % len(z)], xp.asarray(gaps)[cuts[pairs]]]),
            spread=xp.append(self.white.spread, np.zeros(len(gaps))),
            transform=block_diagonal(self.white.transform, gaps),
        )
        return separating_columns(pairs < len(z), stacked, False)[: z.shape[1]]

    def fit(self, solver: IntervalSolver, pivot: int) -> "OrderedFit":
        (start, directions), white = self._start(), self.white
        xp, slopes = namespace(start), len(white.center)
        found = solver.fit(self.brackets(), xp.zeros(directions.shape[1]))
        to_cuts = xp.tile(white.center @ white.transform, (self.count - 1, 1))
        basis = xp.hstack([xp.vstack([white.transform, to_cuts]), np.eye(len(start))[:, slopes:]])
        knots = getattr(solver.model.error, "knots", 0)
        normalized = Normalized(basis @ start, basis @ directions, slopes, knots, pivot)
        influence = found.influence.through(jacobian_of(normalized, found.values))
        return OrderedFit(found, normalized, normalized(found.values), influence)


class OrderedFit(NamedTuple):
    intervals: IntervalFit
    normalized: Normalized
    values: Values
    influence: Influence
