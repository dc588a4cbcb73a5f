"""The iterations, each wholly inside jit.

A step estimates F at the current index, imputes each row's error, and takes the regression of
those on x from the coefficients (Wang and Zhou, 1995; Tanaka and Hoshino, 2012).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr

from jaxsemi._compile import program
from jaxsemi._models.iterative import error_law
from jaxsemi._models.iterative.local import Curves, LocalRows, local_least_squares
from jaxsemi._solve.driver import Solution, over_batch
from jaxsemi._solve.fixed_point import iterate
from jaxsemi._types import Numbers, Scalar

# Prior precisions of a curve's level and of its change per bandwidth, in standard deviations
# of the index. They steady small samples and thin stretches of z, and fade as rows are added.
RIDGES = (2.0, 30.0)
_SMOOTHING = 0.85  # of the error's distribution, times n^(-1/5)
_DAMPING = 0.8
_BENDS = np.linspace(-1.8, 1.8, 7)  # where the link may bend, in deviations of the index


# Equations 2.9 and 2.12 of Tanaka and Hoshino, which smooth only each step's increment.
PUBLISHED = ("paper", "paper_probit")
NORMAL = ("probit", "paper_probit")


class Variant(NamedTuple):
    """What is static under jit."""

    method: str  # one of those, "scoring", or "imputed" for scoring with the errors of 2.9
    exact: bool  # whether the paper's isotonic regression sorts, or uses a grid
    # Whether the curves include an intercept; otherwise the fits add a constant of their own.
    has_intercept: bool


class Settings(NamedTuple):
    kappa: Scalar
    tolerance: Scalar
    max_steps: Scalar
    # For the published stopping rule: what turns a state into the coefficients as reported.
    bases: Curves | None = None


class State(NamedTuple):
    coefficients: Curves
    offset: Numbers


def _fit(
    variant: Variant,
    rows: LocalRows,
    weights: Array,
    weighted: Array,
    bandwidth: Scalar,
    ridges: Any,
    *nuisance: Array,
) -> tuple[State, Array]:
    """The state, or one for each column of `weighted`, net of any `nuisance` columns."""
    ones, count = jnp.ones((len(weights), int(not variant.has_intercept))), rows.constant.shape[1]
    (curves, constants), variance = local_least_squares(
        rows,
        jnp.column_stack([rows.constant, ones, *nuisance]),
        weights,
        weighted,
        bandwidth,
        ridges,
    )
    offset = constants[..., count : count + ones.shape[1]].sum(axis=-1)
    return State(Curves(curves, constants[..., :count]), offset), variance


def _rescaled(variant: Variant, rows: LocalRows, state: State) -> State:
    """The paper fixes the first coefficient; scoring fixes the index's variance and mean."""
    if variant.method in NORMAL:
        return state
    index, mass = state.coefficients.index_of(rows), rows.weights * rows.near
    scale = (
        jnp.abs(state.coefficients.constants[0])
        if variant.method == "paper"
        else error_law.standardize(index, mass)[1]
    )
    coefficients = jax.tree.map(lambda leaf: leaf / scale, state.coefficients)
    return State(coefficients, -(mass @ index) / mass.sum() / scale * (variant.method != "paper"))


def _start(variant: Variant, rows: LocalRows, bandwidth: Scalar) -> State:
    """The local linear probability model."""
    mass, ridges = rows.weights * rows.near, None if variant.method in PUBLISHED else RIDGES
    return _rescaled(
        variant, rows, _fit(variant, rows, mass, mass * 3 * (rows.y - 0.5), bandwidth, ridges)[0]
    )


def _jump_shapes(rows: LocalRows) -> error_law.JumpShapes:
    return error_law.JumpShapes.of_width(_SMOOTHING * rows.weights.sum() ** -0.2)


def _working(
    variant: Variant,
    rows: LocalRows,
    index: Array,
    kappa: Scalar,
    shapes: error_law.JumpShapes | None = None,
) -> error_law.WorkingScores:
    if variant.method == "probit":
        return error_law.WorkingScores(
            *error_law.probit_scores(index, rows.y), ndtr(error_law.NODES)
        )
    if variant.method == "imputed":
        wider = error_law.coarseness(rows.weights.sum())
        return error_law.imputed_scores(index, rows.y, rows.weights, kappa, wider)
    return error_law.smoothed_scores(
        index, rows.y, rows.weights, shapes or _jump_shapes(rows), kappa
    )


def _ridges(index: Array, mass: Array) -> tuple[Any, Any]:
    """`RIDGES` for an index of any variance, such as the probit's."""
    variance = error_law.standardize(index, mass)[1] ** 2
    return RIDGES[0] / variance, RIDGES[1] / variance


def _step(
    variant: Variant,
    rows: LocalRows,
    settings: Settings,
    bandwidth: Scalar,
    shapes: error_law.JumpShapes,
    state: State,
) -> State:
    index = state.coefficients.index_of(rows) + state.offset
    if variant.method == "paper":
        imputed = error_law.imputed_errors(
            variant.exact, index, rows.y, rows.weights, rows.near, settings.kappa
        )
        change = local_least_squares(
            rows, rows.constant[:, 1:], rows.weights, rows.weights * imputed, bandwidth, None
        )[0]
        change = change._replace(constants=jnp.append(0, change.constants))
        return state._replace(coefficients=jax.tree.map(jnp.subtract, state.coefficients, change))
    if variant.method == "paper_probit":
        scores = rows.weights * error_law.probit_scores(index, rows.y)[0]
        return jax.tree.map(
            jnp.add, state, _fit(variant, rows, rows.weights, scores, bandwidth, None)[0]
        )
    score, information, *_ = _working(variant, rows, index, settings.kappa, shapes)
    mass = rows.weights * rows.near
    response, ridges = mass * (information * index + score), _ridges(index, mass)
    found = _fit(variant, rows, mass * information, response, bandwidth, ridges)[0]
    return _rescaled(
        variant, rows, jax.tree.map(lambda old, new: old + _DAMPING * (new - old), state, found)
    )


def _mean_change(variant: Variant, rows: LocalRows, bases: Curves, old: State, new: State) -> Array:
    """The published distance: the largest of the coefficients' mean absolute changes."""

    def reported(state: State) -> Array:
        curves = rows.place.read(state.coefficients.curves @ bases.curves.T)
        constants = state.coefficients.constants @ bases.constants.T
        both = jnp.column_stack([curves, jnp.tile(constants, (len(curves), 1))])
        return both / jnp.abs(curves[:, -1:] if variant.method in NORMAL else constants[0])

    return (rows.weights @ jnp.abs(reported(new) - reported(old))).max() / rows.weights.sum()


def _solve(
    variant: Variant, rows: LocalRows, settings: Settings, bandwidth: Scalar, start: State | None
) -> Solution:
    flat, unflatten = ravel_pytree(_start(variant, rows, bandwidth) if start is None else start)
    shapes = _jump_shapes(rows)

    def step(flat: Array) -> tuple[Array, Array]:
        old = unflatten(flat)
        new = _step(variant, rows, settings, bandwidth, shapes, old)
        if settings.bases is not None:
            return ravel_pytree(new)[0], _mean_change(variant, rows, settings.bases, old, new)
        change = jax.tree.map(jnp.subtract, new.coefficients, old.coefficients).index_of(rows)
        mass = rows.weights * rows.near
        return ravel_pytree(new)[0], error_law.standardize(change, mass)[1] / error_law.standardize(
            new.coefficients.index_of(rows), mass
        )[1]

    found = iterate(
        step,
        flat,
        tolerance=settings.tolerance,
        max_steps=settings.max_steps,
        damped=variant.method not in PUBLISHED,
    )
    return found._replace(params=unflatten(found.params))


def _cross_validation(
    variant: Variant, rows: LocalRows, kappa: Scalar, bandwidth: Scalar, state: State
) -> Array:
    """Minus the log-likelihood with each row left out of the curves, by one step from the fit."""
    index, mass = state.coefficients.index_of(rows) + state.offset, rows.weights * rows.near
    score, information, cdf, _ = _working(variant, rows, index, kappa)
    fit = _fit(variant, rows, mass * information, mass * score, bandwidth, _ridges(index, mass))
    variance = mass * rows.per_copy * fit[1]
    left_out = index - variance * score / jnp.maximum(1 - variance * information, 0.2)
    chance = jnp.clip(error_law.locate(left_out).read(cdf), 1e-3, 1 - 1e-3)
    return -mass @ jnp.log(jnp.where(rows.y > 0.5, chance, 1 - chance))


@program(static=1, effort="thorough")
def solve(
    variant: Variant, rows: LocalRows, settings: Settings, start: State | None, bandwidths: Array
) -> tuple[Solution, Array]:
    """A solution for each bandwidth and, if the method has a likelihood, its CV loss."""

    def solve_at(bandwidth: Array) -> tuple[Solution, Array]:
        found = _solve(variant, rows, settings, bandwidth, start)
        if variant.method in (*PUBLISHED, "imputed"):
            return found, jnp.nan * bandwidth
        return found, _cross_validation(variant, rows, settings.kappa, bandwidth, found.params)

    return over_batch(solve_at, bandwidths)


@program(static=1, effort="thorough")
def refit(
    variant: Variant,
    rows: LocalRows,
    settings: Settings,
    start: State | None,
    bandwidth: Array,
    multipliers: Array,
) -> Solution:
    def solve_with(factors: Array) -> Solution:
        own = rows._replace(weights=rows.weights * factors)
        return _solve(variant, own, settings, bandwidth, start)

    return over_batch(solve_with, multipliers)


def _link_shapes(index: Array, information: Array) -> Array:
    """Moves of the index that a change of the error's distribution could undo, but for a line."""
    hats = jnp.maximum(1 - abs(index[:, None] - _BENDS) / (_BENDS[1] - _BENDS[0]), 0)
    mass, standard = information / information.sum(), error_law.standardize(index, information)[0]
    return hats - mass @ hats - jnp.outer(standard, (mass * standard) @ hats)


@program(static=1, effort="thorough")
def one_step(
    variant: Variant,
    rows: LocalRows,
    kappa: Scalar,
    state: State,
    bandwidth: Array,
    multipliers: Array,
) -> State:
    """Where one scoring step from the solution leads, under each row of multipliers."""
    index, mass = state.coefficients.index_of(rows) + state.offset, rows.weights * rows.near
    jumps = _jump_shapes(rows)
    score, information, _, instrument = working = _working(variant, rows, index, kappa, jumps)
    if instrument is not None:
        information = error_law.steady_information(index, rows.y, mass, working, jumps.width)
    weights, ridges = mass * information, _ridges(index, mass)
    # The score that a row would have if it were left out, as the fit has followed it.
    variance = _fit(variant, rows, weights, weights, bandwidth, ridges)[1]
    scores = mass * score / jnp.maximum(1 - weights * rows.per_copy * variance, 0.2)
    shapes = [] if variant.method in NORMAL else [_link_shapes(index, weights)]
    changes = (scores * (multipliers - 1)).T
    steps = _fit(variant, rows, weights, changes, bandwidth, ridges, *shapes)[0]
    return jax.tree.map(jnp.add, state, steps)
