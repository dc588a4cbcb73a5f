"""Kernel regression on an index: local constant, local linear, or guided by a parametric fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsemi._errors import DataError, require_choice
from jaxsemi._smoothing.blocked import Recipe, blocked_fit
from jaxsemi._smoothing.engine import Engine, kernel_sums, sums_at
from jaxsemi._smoothing.exact import Terms
from jaxsemi._smoothing.guides import Line, log_odds, straight_line
from jaxsemi._smoothing.kernels import Kernel
from jaxsemi._smoothing.repeats import Repeats

DEFAULT_RIDGE = 0.1
SMOOTHERS = ("guided", "linear", "constant")
GUIDED_BY_LOGIT = "guided_logit"  # what "guided" means for a binary outcome
GUIDED = ("guided", GUIDED_BY_LOGIT)
_CONSTANT_TERMS = ((0, 0), (0, 1))
_LINEAR_TERMS = (*_CONSTANT_TERMS, (1, 0), (1, 1), (2, 0))

# What the logit counts for, per unit of `ridge`: as information on the log-odds, or as rows if
# that is less. Neither grows with n, so its weight fades wherever rows accumulate.
LOGIT_INFORMATION, _LOGIT_ROWS = 20.0, 1000.0
_SLOPE_STIFFNESS = 3.0  # how much more it counts for the slope
_LEAST_VARIANCE = 0.002  # lets the rows overrule a logit that is all but certain
_FAR_LOG_ODDS = 30.0
_BEND = 0.25  # a chance that a step takes to zero keeps a quarter of itself, if rows are few
_LINE_STIFFNESS = 20.0  # what a guiding line counts for in the slope, in rows per unit of `ridge`


def smoother_kind(smoother: str | None, kernel: Kernel, ridge: float, binary: bool) -> str:
    """The `kind` of a `Smoother`, from a user's options."""
    if smoother is None:
        smoother = "constant" if kernel.order > 2 else "guided" if ridge else "linear"
    require_choice("smoother", smoother, SMOOTHERS)
    if smoother != "constant" and kernel.order > 2:
        raise DataError(
            "A higher-order kernel has no second moment, which the local-linear smoother "
            "divides by. Use smoother='constant' with it."
        )
    if smoother == "guided" and ridge == 0:
        raise DataError("ridge=0 gives the guide no weight. Use smoother='linear' with it.")
    if not 0 <= ridge < float("inf"):
        raise DataError(f"ridge={ridge!r} must be zero or a positive number.")
    return GUIDED_BY_LOGIT if smoother == "guided" and binary else smoother


def shrunk_ratio(numerator: Array, denominator: Array, ridge: float) -> Array:
    """The ratio, shrunk smoothly to zero where the denominator is small beside `ridge`."""
    if ridge > 0:
        return numerator * denominator / (denominator**2 + ridge**2)
    empty = jnp.abs(denominator) < jnp.finfo(denominator.dtype).tiny ** 0.3
    return jnp.where(empty, 0.0, numerator / jnp.where(empty, 1.0, denominator))


@dataclass(frozen=True)
class Smoother:
    """A kernel regression. It is static under jit."""

    kind: str
    kernel: Kernel
    engine: Engine
    ridge: float

    @property
    def guided(self) -> bool:
        return self.kind in GUIDED

    def _sums(
        self, u: Array, columns: Sequence[Array], terms: Terms, repeats: Repeats | None
    ) -> list[Array]:
        sums = kernel_sums(u, columns, terms, self.kernel, self.engine)
        return sums if repeats is None else repeats.corrected(sums, u, columns, terms, self.kernel)

    def guide(self, u: Array, y: Array, weights: Array, repeats: Repeats | None) -> Line | None:
        """The parametric fit, if there is one; for a logit, as log-odds."""
        fit = log_odds if self.kind == GUIDED_BY_LOGIT else straight_line
        return fit(u, y, _mean_one(weights, repeats)) if self.guided else None

    def _recipe(self, y: Array, weights: Array, guide: Any) -> tuple[Recipe, Any]:
        """Given the guide's values. Unless it is a logit, the fits are about a centre."""
        if self.kind == GUIDED_BY_LOGIT:
            rows = y, weights, guide
            return Recipe(rows, _LINEAR_TERMS, logit_columns, self._corrected_logit), None
        center = weights @ (y - guide) / weights.sum()
        terms = _CONSTANT_TERMS if self.kind == "constant" else _LINEAR_TERMS
        return Recipe((y - guide - center, weights), terms, _plain_columns, self._local), center

    def leave_one_out(
        self, u: Array, y: Array, weights: Array, repeats: Repeats | None = None
    ) -> Array:
        """Each row's fit from the other rows, for an index `u` in bandwidths.

        A row with far fewer neighbours than `ridge` gets the mean, or the value of the guide,
        which is fitted to all the rows.
        """
        line = self.guide(u, y, weights, repeats)
        guide = 0.0 if line is None else line(u)
        recipe, center = self._recipe(y, _mean_one(weights, repeats), guide)
        fits = self._fit(recipe, u, repeats)
        return fits if center is None else guide + center + fits

    def at(
        self,
        targets: Array,
        u: Array,
        y: Array,
        weights: Array,
        repeats: Repeats | None,
        guides: tuple[Any, Any],
        fallback: Array,
    ) -> Array:
        """The fit from all the rows at other points, given the guide at the rows and at those.

        Where it has no neighbours, a fit that no logit guides adds `fallback` to its guide.
        """
        recipe, center = self._recipe(y, _mean_one(weights, repeats), guides[0])
        columns = recipe.columns(*recipe.rows)
        sums = sums_at(targets, u, columns, recipe.terms, self.kernel, self.engine)
        if center is None:
            return self._corrected_logit(sums, y, weights, guides[1])
        return guides[1] + center + self._local(sums, y, weights, fallback - center)

    def _fit(self, recipe: Recipe, u: Array, repeats: Repeats | None) -> Array:
        engine = self.engine
        if engine.blocked and repeats is None:
            return blocked_fit(recipe, u, engine.cells(u, self.kernel), self.kernel, engine.nodes)
        sums = self._sums(u, recipe.columns(*recipe.rows), recipe.terms, repeats)
        return recipe.finish(sums, *recipe.rows)

    def _local(self, sums: list[Array], _y: Array, _weights: Array, fallback: Any = 0.0) -> Array:
        mass, total, *rest = sums
        if rest:
            first, cross, second = rest
            stiffness = self.ridge * (_LINE_STIFFNESS if self.guided else 1)
            lever = first / (second + stiffness) if stiffness else shrunk_ratio(first, second, 0.0)
            mass, total = mass - lever * first, total - lever * cross
        return fallback + shrunk_ratio(total - mass * fallback, mass, self.ridge)

    def _corrected_logit(
        self, sums: list[Array], _y: Array, _weights: Array, guide: Array
    ) -> Array:
        (mass, total, first, cross, second), prior = sums, logit_prior(guide, self.ridge)
        lever = first / (jnp.abs(second) + _SLOPE_STIFFNESS * prior)
        return corrected_chance(guide, mass - lever * first, total - lever * cross, prior)

    def neighbours(self, u: Array, weights: Array, repeats: Repeats | None = None) -> Array:
        """The kernel-weighted count of other rows near each row."""
        return self._sums(u, (_mean_one(weights, repeats),), ((0, 0),), repeats)[0]


def _plain_columns(y: Array, weights: Array) -> tuple[Array, Array]:
    return weights, weights * y


def _chances(guide: Array) -> tuple[Array, Array, Array]:
    """A logit's chance of each outcome, and the variance that the correction works with."""
    against = jnp.exp(-jnp.clip(guide, -_FAR_LOG_ODDS, _FAR_LOG_ODDS))
    yes = 1 / (1 + against)
    return yes, against * yes, against * yes**2 + _LEAST_VARIANCE


def logit_prior(guide: Array, ridge: float) -> Array:
    """The information that a guide with these log-odds counts for."""
    return ridge / (1 / LOGIT_INFORMATION + 1 / (_LOGIT_ROWS * _chances(guide)[2]))


def corrected_chance(guide: Array, information: Array, score: Array, prior: Array) -> Array:
    """The logit's chance, moved by one local scoring step with a ridge.

    The step is added to the chance. Added to the log-odds it would be right only when
    small, and so would miss a link that is far from a logit however many rows there were.
    """
    (yes, no, variance), precision = _chances(guide), jnp.abs(information) + prior
    step = variance * score / precision

    def positive(chance: Array, moved: Array) -> Array:
        """Twice `moved`, bent away from zero by an amount that fades with the guide's weight."""
        bend = _BEND * chance * (chance + _LEAST_VARIANCE) * prior / precision
        return moved + jnp.sqrt(moved**2 + bend)

    yes, no = positive(yes, yes + step), positive(no, no - step)
    return yes / (yes + no)


def logit_columns(y: Array, weights: Array, guide: Array) -> tuple[Array, Array]:
    yes, _, variance = _chances(guide)
    return weights * variance, weights * (y - yes)


def _mean_one(weights: Array, repeats: Repeats | None) -> Array:
    """Weights rescaled to average one over the independent rows, whatever the padding."""
    copies = jnp.ones((), weights.dtype) if repeats is None else repeats.copies
    return weights * (jnp.sum(copies * (weights > 0)) / weights.sum())
