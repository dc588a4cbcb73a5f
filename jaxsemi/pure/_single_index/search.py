"""From starting values to the solution: a pilot fit, then the bandwidth, then the fit itself."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._inference.algebra import apart
from jaxsemi._runtime import total, unsharded
from jaxsemi._smoothing.local import GUIDED_BY_LOGIT
from jaxsemi._solve.driver import Point, Solution, Status, best_first
from jaxsemi.pure._single_index import programs
from jaxsemi.pure._single_index.influence import linearize
from jaxsemi.pure._single_index.large import FEWEST_ROWS
from jaxsemi.pure._single_index.problem import IndexProblem, PlacedProblem

Tries = Literal["none", "until conclusive", "every start"]

_STRAIGHT_TREND = 0.88  # a link's correlation with its index; a probit's is usually above this
_PILOT_ROWS = 2048
_PILOT_SLACK = 1000
_NONLINEAR_SLACK = 30  # a user's index may bend, so that a small gradient says less
_CLEAR_STRENGTH = 50  # as a chi-squared
_SAME_END = 0.01
_RIVAL_LEVEL = 1e-3
_SAME_DIRECTION = 0.99  # as a correlation of two indices
_SPARSE_NEIGHBOURS = 5.0
_CV_BANDWIDTH_STARTS = (-1.0, -0.5, 0.0, 1.0)  # on the logistic scale of `programs.cross_validate`
_CV_STARTS = 32


class Ends(NamedTuple):
    coords: np.ndarray  # where searches ended, the chosen one first
    clear: bool  # False if a rival fitted better, and more rows might show that it is right
    subsample: PlacedProblem | None = None  # on which they ran, if not on all the rows
    skipped: bool = False  # whether some starts were not tried


class IndexPilot(NamedTuple):
    starts: np.ndarray
    rule: float  # the automatic bandwidth, in standard deviations of the index
    scale: float  # one such deviation, in reported units
    skipped: bool


def _profile(
    placed: PlacedProblem, coords: np.ndarray, trim_sparse: bool
) -> tuple[float, np.ndarray, float]:
    """The share of variance left unexplained, the trimming, and the index's scale."""
    problem, bandwidth = placed.problem, placed.problem.reference_bandwidth
    found, trim = placed.fits(coords, bandwidth), problem.trim
    if trim_sparse:
        square = placed.neighbours(coords, bandwidth) ** 2
        trim = trim * square / (square + _SPARSE_NEIGHBOURS**2)
    return problem.unexplained(found.fit, trim), trim, found.scale


def _is_conclusive(placed: PlacedProblem, points: list[Point]) -> bool:
    """Whether the best solution explains much, and nothing hints at a better one.

    A link that turns has many optima, so two starts must then agree. A search that missed the
    turn altogether leaves residuals that curve along some direction.
    """
    problem, columns, point = placed.problem, placed.columns, points[0]
    if point.solution.status != Status.CONVERGED:
        return False
    index, fit, *_ = placed.fits(point.coords, point.bandwidth)
    strength = problem.strength(problem.unexplained(fit, problem.trim))
    confirmed = any(abs(other.coords @ point.coords) > _SAME_DIRECTION for other in points[1:])
    straight = len(points) == 1 and abs(problem.trend(index, fit)) > _STRAIGHT_TREND
    if not (strength > _CLEAR_STRENGTH + 3 * columns and (straight or confirmed)):
        return False
    x, mass, residuals = problem.x, problem.weights * problem.trim, problem.y - fit
    mass = mass / total(mass.sum())
    residuals -= total(mass @ residuals)
    along = x @ np.linalg.eigh(total((x.T * (mass * residuals)) @ x))[1][:, [0, -1]]
    shapes = np.column_stack([x, along**2])
    shapes -= total(mass @ shapes)
    crosses = total((mass * residuals) @ shapes)
    explained = crosses @ np.linalg.pinv(total((shapes.T * mass) @ shapes), 1e-10) @ crosses
    left = problem.strength(1 - explained / max(total(mass @ residuals**2), 1e-300))
    # The two directions were chosen by the data, which costs degrees of freedom too.
    return bool(left < min(chdtri(4 * columns, 0.01), strength / 2))


def _try_starts(placed: PlacedProblem, starts: np.ndarray, tries: Tries) -> list[Point]:
    """Solutions at the reference bandwidth, best first."""
    points: list[Point] = []
    slack = _PILOT_SLACK if placed.problem.index.function is None else _NONLINEAR_SLACK
    for start in starts:
        (point,) = placed.solve(start[None], placed.problem.reference_bandwidth, slack=slack)
        points = best_first([*points, point])
        may_stop = tries == "until conclusive" and len(points) < len(starts)
        if may_stop and _is_conclusive(placed, points):
            break
    return points


def _without_chance_rivals(problem: IndexProblem, points: list[Point], first: np.ndarray) -> Ends:
    """Only the solution nearest the `first` start, unless another beats it by more than chance.

    A category that lies apart from other rows fits about as well anywhere along a folded link,
    and one of those many places often wins by luck. A logit guide resists folds; a line does not.
    """
    ends = np.array([point.coords for point in points])
    if problem.kind != "guided" or problem.index.function is not None or len(first) < 2:
        return Ends(apart(ends, _SAME_END), True)
    nearest = int(np.abs(ends @ first).argmax())
    own, best = (float(points[j].solution.value) for j in (nearest, 0))
    gain = problem.effective_rows * (own - best) / max(best, 1e-12)
    # A solution that explains next to nothing deserves no such favour.
    if not gain <= min(chdtri(len(first) - 1, _RIVAL_LEVEL), problem.strength(own)):
        return Ends(apart(ends, _SAME_END), True)
    return Ends(ends[[nearest]], bool(abs(ends[0] @ ends[nearest]) > _SAME_DIRECTION))


def _explore(placed: PlacedProblem, starts: np.ndarray, size: int, tries: Tries) -> Ends:
    """Where the starts lead; only the best if they ran on a subsample."""
    problem = placed.problem

    def ends_on(rows: PlacedProblem) -> Ends:
        points = _try_starts(rows, starts, tries)
        ends = _without_chance_rivals(rows.problem, points, starts[0])
        return ends._replace(skipped=len(points) < len(starts))

    if problem.sampling.nobs <= size:
        return ends_on(placed)
    some = problem.subsample(size)
    with unsharded():
        ends = ends_on(few := PlacedProblem(some))
    return ends._replace(coords=ends.coords[:1], subsample=few)


def _tuning(
    placed: PlacedProblem, ends: Ends, trim_sparse: bool
) -> tuple[float, np.ndarray, float]:
    """`_profile` at the chosen end; from the subsample, if the rule would hardly heed it."""
    problem = placed.problem
    plain = problem.kind == GUIDED_BY_LOGIT and problem.index.function is None and not trim_sparse
    if plain and ends.subsample is not None and problem.sampling.nobs > FEWEST_ROWS:
        with unsharded():
            unexplained, _, scale = _profile(ends.subsample, ends.coords[0], False)
        if problem.rule(unexplained) < 1.01 * problem.reference_bandwidth:
            return unexplained, problem.trim, scale
    return _profile(placed, ends.coords[0], trim_sparse)


def run_pilot(
    placed: PlacedProblem, starts: np.ndarray, trim_sparse: bool, tries: Tries
) -> IndexPilot:
    """Try the starts, on a subsample if that shows the index clearly, and tune on the best.

    If it tries none, tune on the first start as it is.
    """
    rows, size, stay = placed.problem.sampling.nobs, _PILOT_ROWS, tries == "none"
    while True:
        ends = Ends(starts[:1], True) if stay else _explore(placed, starts, size, tries)
        unexplained, trim, scale = _tuning(placed, ends, trim_sparse)
        strong = size * (1 - unexplained) > _CLEAR_STRENGTH + 3 * starts.shape[1]
        if stay or rows <= size or (strong and (ends.clear or size > _PILOT_ROWS)):
            break
        size *= 8
    if trim_sparse:
        placed.retrim(trim)
    return IndexPilot(ends.coords, placed.problem.rule(unexplained), scale, ends.skipped)


def scoring_step(placed: PlacedProblem, pilot: IndexPilot) -> Point:
    """One Gauss-Newton step, which makes a root-n consistent start efficient."""
    problem, at = placed.problem, linearize(placed, pilot.starts[0], pilot.rule)
    score = total((at.curvature * (problem.y - at.fit)) @ at.slopes)
    coords = pilot.starts[0] + np.linalg.lstsq(at.bread, score, rcond=None)[0] @ at.tangents
    coords /= np.linalg.norm(coords) if problem.index.function is None else 1
    return Point(Solution(coords, np.nan, np.nan, steps=1, status=Status.CONVERGED), pilot.rule)


def solve(placed: PlacedProblem, pilot: IndexPilot, bandwidth: float | str, seed: int) -> Point:
    if bandwidth == "auto":
        return placed.solve(pilot.starts, pilot.rule)[0]
    if not isinstance(bandwidth, str):
        if bandwidth / pilot.scale * placed.problem.effective_rows < 3:
            raise DataError(
                f"bandwidth={bandwidth:g} leaves a typical row with no neighbours, as the index "
                f"has a standard deviation of about {pilot.scale:.3g}. Use a larger one, or "
                "'auto'."
            )
        return placed.solve(pilot.starts, bandwidth / pilot.scale, bandwidth)[0]
    best = placed.cross_validate(*_cv_starts(placed, pilot, seed), pilot.rule)
    if best.bandwidth < 1.02 * pilot.rule / programs.CV_BELOW:
        warn(
            "Cross-validation ran to the smallest bandwidth it may try, which tied index values "
            "can cause. Use bandwidth='auto'.",
            IdentificationWarning,
        )
    return best


def _cv_starts(
    placed: PlacedProblem, pilot: IndexPilot, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The joint objective has many narrow dips, so scatter starts about the pilot's solution."""
    problem, best = placed.problem, pilot.starts[0]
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
    return best + 2.5 * noise / np.sqrt(problem.effective_rows), widths
