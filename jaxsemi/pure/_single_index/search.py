"""From starting values to the solution: a pilot fit, then the bandwidth, then the fit itself."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtri

from jaxsemi._arrays import Values, assigned, constant, namespace, select, when
from jaxsemi._runtime import total, unsharded
from jaxsemi._smoothing.local import GUIDED_BY_LOGIT
from jaxsemi._solve.driver import Point, Solution, Status
from jaxsemi._solve.starts import Ends, Starts, in_turn
from jaxsemi.pure._single_index.index import unit
from jaxsemi.pure._single_index.influence import linearize
from jaxsemi.pure._single_index.large import FEWEST_ROWS
from jaxsemi.pure._single_index.problem import IndexProblem, PlacedProblem

_STRAIGHT_TREND = 0.88  # a link's correlation with its index; a probit's is usually above this
_PILOT_ROWS, _PILOT_GROWTH = 2048, 8
_PILOT_SLACK = 1000
_NONLINEAR_SLACK = 30  # a user's index may bend, so that a small gradient says less
_CLEAR_STRENGTH = 50  # as a chi-squared
_SAME_END = 0.01
_RIVAL_LEVEL = 1e-3
_SAME_DIRECTION = 0.99  # as a correlation of two indices
_SPARSE_NEIGHBOURS = 5.0
_FEWEST_NEIGHBOURS = 3  # of a typical row, at a user's bandwidth
_CV_BANDWIDTH_STARTS = (-1.0, -0.5, 0.0, 1.0)  # on the logistic scale of `programs.cross_validate`
_CV_STARTS = 32


class Tuning(NamedTuple):
    unexplained: Values  # the share of the outcome's variance
    trim: Values
    scale: Values  # the index's standard deviation, in reported units


class IndexPilot(NamedTuple):
    starts: Starts  # where its searches ended, the chosen one first
    tuning: Tuning
    subsample: Values  # the position of its size in `_pilot_sizes`
    skipped: Values  # whether some starts were not tried


def _profile(placed: PlacedProblem, coords: Values, trim_sparse: bool) -> Tuning:
    problem, bandwidth = placed.problem, placed.problem.reference_bandwidth
    found, trim = placed.fits(coords, bandwidth), problem.trim
    if trim_sparse:
        square = placed.neighbours(coords, bandwidth) ** 2
        trim = trim * square / (square + _SPARSE_NEIGHBOURS**2)
    return Tuning(problem.unexplained(found.fit, trim), trim, found.scale)


def _residual_curvature(problem: IndexProblem, fit: Values) -> Values:
    """The chi-squared of the residuals on the regressors, and on two squared directions."""
    xp, x, mass = namespace(fit), problem.x, problem.weights * problem.trim
    mass = mass / total(mass.sum())
    residuals = problem.y - fit - total(mass @ (problem.y - fit))
    along = x @ xp.linalg.eigh(total((x.T * (mass * residuals)) @ x))[1][:, np.array([0, -1])]
    shapes = xp.column_stack([x, along**2])
    shapes -= total(mass @ shapes)
    moments, squares = total((mass * residuals) @ shapes), total((shapes.T * mass) @ shapes)
    explained = moments @ xp.linalg.pinv(squares, 1e-10, hermitian=True) @ moments
    return problem.strength(1 - explained / xp.maximum(total(mass @ residuals**2), 1e-300))


def _is_conclusive(placed: PlacedProblem, ends: Ends) -> Values:
    """Whether the best solution explains much, and nothing hints at a better one.

    A link that turns has many optima, so two starts must then agree. A search that missed the
    turn altogether leaves residuals that curve along some direction.

    Searching from each start that explains nearly as much as the best is simpler, and finds the
    same optima. But with dummies most starts pass that test, and a fit takes half as long again.
    """
    problem, columns, best = placed.problem, placed.columns, ends.best
    index, fit, *_ = placed.fits(best.coords, best.bandwidth)
    strength = problem.strength(problem.unexplained(fit, problem.trim))
    confirmed = (ends.tried & (abs(ends.points.coords @ best.coords) > _SAME_DIRECTION))[1:].any()
    straight = (ends.count == 1) & (abs(problem.trend(index, fit)) > _STRAIGHT_TREND)
    # The two directions are chosen by the data, which costs degrees of freedom too.
    limit = namespace(strength).minimum(chdtri(4 * columns, 0.01), strength / 2)
    promising = (strength > _CLEAR_STRENGTH + 3 * columns) & (straight | confirmed)
    return when(promising, lambda: _residual_curvature(problem, fit) < limit, np.False_)


def _try_starts(placed: PlacedProblem, starts: Values, every_start: Values) -> Ends:
    """Solutions at the reference bandwidth."""
    bandwidth = placed.problem.reference_bandwidth
    slack = _PILOT_SLACK if placed.problem.index.function is None else _NONLINEAR_SLACK
    target = placed.target(bandwidth, smallest=bandwidth, slack=slack)

    def goes_on(ends: Ends) -> Values:
        may_stop = ~every_start & (ends.count < len(starts))
        may_stop &= ends.best.solution.status == Status.CONVERGED
        return ~when(may_stop, partial(_is_conclusive, placed, ends), np.False_)

    return in_turn(lambda start, _: placed.solve_from(start, target, bandwidth), starts, goes_on)


def _first_unless_rejected(
    problem: IndexProblem, ends: Ends, first: Values
) -> tuple[Starts, Values]:
    """Only the solution nearest the `first` start, unless a likelihood-ratio test rejects it.

    A category that lies apart from other rows fits about as well anywhere along a folded link,
    and one of those many places often wins by chance. A logit guide resists folds; a line does not.
    Also returns False if a rival fitted better, and more rows might show that it is right.
    """
    xp, coords, values = namespace(first), ends.points.coords, ends.points.solution.value
    every = ends.distinct(_SAME_END), np.True_
    if problem.kind != "guided" or problem.index.function is not None or len(first) < 2:
        return every
    nearest = xp.where(ends.tried, abs(coords @ first), -1).argmax()
    gain = problem.effective_rows * (values[nearest] - values[0]) / xp.maximum(values[0], 1e-12)
    # A solution that explains next to nothing deserves no such favour.
    critical = xp.minimum(chdtri(len(first) - 1, _RIVAL_LEVEL), problem.strength(values[nearest]))
    alone = Starts(assigned(coords, 0, coords[nearest]), 1)
    return select(
        gain <= critical, (alone, abs(coords[0] @ coords[nearest]) > _SAME_DIRECTION), every
    )


def _pilot_sizes(rows: int) -> list[int]:
    """The last is enough for all the rows."""
    sizes = [_PILOT_ROWS]
    while sizes[-1] < rows:
        sizes.append(_PILOT_GROWTH * sizes[-1])
    return sizes


def _subsample(placed: PlacedProblem, size: int) -> PlacedProblem:
    if placed.problem.sampling.nobs <= size:
        return placed
    some = placed.problem.subsample(size)
    with unsharded():
        return PlacedProblem(some)


def _tuning(
    placed: PlacedProblem, some: PlacedProblem, coords: Values, trim_sparse: bool
) -> Tuning:
    """`_profile`; from the subsample, if the rule would hardly heed it."""
    problem, on_all = placed.problem, partial(_profile, placed, coords, trim_sparse)
    plain = problem.kind == GUIDED_BY_LOGIT and problem.index.function is None and not trim_sparse
    if not (plain and some is not placed and problem.sampling.nobs > FEWEST_ROWS):
        return on_all()
    with unsharded():
        rough = _profile(some, coords, False)._replace(trim=problem.trim)
    matters = ~(problem.rule(rough.unexplained) < 1.01 * problem.reference_bandwidth)
    return when(matters, on_all, rough)


def run_pilot(
    placed: PlacedProblem, starts: Values, trim_sparse: bool, every_start: Values, level: int = 0
) -> IndexPilot:
    """Try the starts, on a subsample if that shows the index clearly, and tune on the best."""
    size = _pilot_sizes(placed.problem.sampling.nobs)[level]
    some = _subsample(placed, size)
    with unsharded(some is not placed):
        ends = _try_starts(some, starts, every_start)
        kept, clear = _first_unless_rejected(some.problem, ends, starts[0])
    tuning = _tuning(placed, some, kept.coords[0], trim_sparse)
    pilot = IndexPilot(kept, tuning, level, ends.count < len(starts))
    if some is placed:
        return pilot
    strong = size * (1 - tuning.unexplained) > _CLEAR_STRENGTH + 3 * starts.shape[1]
    larger = partial(run_pilot, placed, starts, trim_sparse, every_start, level + 1)
    return when(
        ~(strong & (clear | (level > 0))), larger, pilot._replace(starts=Starts(kept[0], 1))
    )


def pilot_at(placed: PlacedProblem, start: Values, trim_sparse: bool) -> IndexPilot:
    """Tune on a start as it is."""
    return IndexPilot(Starts(start[None], 1), _profile(placed, start, trim_sparse), 0, np.False_)


def differentiable_tuning(placed: PlacedProblem, pilot: IndexPilot, trim_sparse: bool) -> Tuning:
    """The pilot's tuning, as a function of the rows, which move the pilot's solution too."""
    found = Point(Solution(constant(pilot.starts.coords[0]), 0.0, 0.0, 0, 0), 0.0)

    def on_rows(size: int) -> Tuning:
        some = _subsample(placed, size)
        coords = some.differentiable(found, some.problem.reference_bandwidth).coords
        return _tuning(placed, some, coords, trim_sparse)

    sizes = _pilot_sizes(placed.problem.sampling.nobs)
    return jax.lax.switch(pilot.subsample, [partial(on_rows, size) for size in sizes])


def scoring_step(placed: PlacedProblem, start: np.ndarray, rule: float) -> Point:
    """One Gauss-Newton step, which makes a root-n consistent start efficient."""
    problem, at = placed.problem, linearize(placed, start, rule)
    score = total((at.curvature * (problem.y - at.fit)) @ at.slopes)
    coords = start + np.linalg.lstsq(at.bread, score, rcond=None)[0] @ at.tangents
    coords = unit(coords) if problem.index.function is None else coords
    return Point(Solution(coords, np.nan, np.nan, steps=1, status=Status.CONVERGED), rule)


def solve_at(placed: PlacedProblem, pilot: IndexPilot, rule: Values, bandwidth: Values) -> Point:
    """At a bandwidth in the units of the index."""
    relative = bandwidth / pilot.tuning.scale
    refused = Solution(pilot.starts.coords[0], np.nan, np.nan, 0, Status.NO_NEIGHBOURS)
    too_narrow = relative * placed.problem.effective_rows < _FEWEST_NEIGHBOURS
    solve = partial(placed.solve, pilot.starts, relative, bandwidth)
    return when(~too_narrow, solve, Point(refused, rule))


def cross_validated(placed: PlacedProblem, best: np.ndarray, rule: float, seed: int) -> Point:
    """The joint objective has many narrow dips, so scatter starts about the pilot's solution."""
    problem = placed.problem
    count = int(np.clip(2**15 // problem.sampling.nobs, 2, _CV_STARTS))
    count = 1 << (count.bit_length() - 1)
    rng = np.random.default_rng(seed)
    if problem.index.function is None:
        rows = problem.sampling.counts.some(problem.x * (problem.weights > 0)[:, None], 256)
        noise = rng.normal(size=(count, len(rows))) @ rows / np.sqrt(len(rows))
    else:
        noise = rng.normal(size=(count, len(best)))
    noise[: len(_CV_BANDWIDTH_STARTS)] = 0
    widths = np.resize(_CV_BANDWIDTH_STARTS[::-1], count)
    return placed.cross_validate(best + 2.5 * noise / np.sqrt(problem.effective_rows), widths, rule)
