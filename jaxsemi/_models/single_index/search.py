"""From starting values to the solution: a pilot fit, then the bandwidth, then the fit itself."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxsemi._errors import DataError, IdentificationWarning, warn
from jaxsemi._models.single_index import programs
from jaxsemi._models.single_index.influence import linearize
from jaxsemi._models.single_index.problem import IndexProblem, PlacedProblem, Point
from jaxsemi._runtime import cast, fetch_rows, total, unsharded
from jaxsemi._solve.driver import Solution, Status

_PILOT_ROWS = 2048
_PILOT_SLACK = 30
_RIVAL_LEVEL = 1e-3
_SAME_DIRECTION = 0.99  # as a correlation of two indices
_SPARSE_NEIGHBOURS = 5.0
_CV_BANDWIDTH_STARTS = (-1.0, -0.5, 0.0, 1.0)  # on the logistic scale of `programs.cross_validate`
_CV_STARTS = 32


class Ends(NamedTuple):
    coords: np.ndarray  # where searches ended, the chosen one first
    clear: bool  # False if a rival fitted better, and more rows might show that it is right


class IndexPilot(NamedTuple):
    starts: np.ndarray
    rule: float  # the automatic bandwidth, in standard deviations of the index
    scale: float  # one such deviation, in reported units


def _profile(
    placed: PlacedProblem, coords: np.ndarray, trim_sparse: bool
) -> tuple[float, np.ndarray, float]:
    """The share of variance left unexplained, the trimming, and the index's scale."""
    problem, bandwidth = placed.problem, placed.problem.reference_bandwidth
    smoother = placed.smoother(bandwidth)
    fit, neighbours, scale = programs.profile(smoother, placed.rows, cast(coords), cast(bandwidth))
    trim = problem.trim
    if trim_sparse:
        square = fetch_rows(neighbours, len(trim)) ** 2
        trim = trim * square / (square + _SPARSE_NEIGHBOURS**2)
    return problem.unexplained(fetch_rows(fit, len(trim)), trim), trim, float(scale)


def _without_chance_rivals(problem: IndexProblem, points: list[Point], first: np.ndarray) -> Ends:
    """Only the solution nearest the `first` start, unless another beats it by more than chance.

    A category that lies apart from other rows fits about as well anywhere along a folded link,
    and one of those many places often wins by luck. A logit guide resists folds; a line does not.
    """
    ends = np.array([point.coords for point in points])
    if problem.kind != "guided" or problem.index.function is not None or len(first) < 2:
        return Ends(ends, True)
    nearest = int(np.abs(ends @ first).argmax())
    own, best = (float(points[j].solution.value) for j in (nearest, 0))
    gain = problem.effective_rows * (own - best) / max(best, 1e-12)
    # A solution that explains next to nothing deserves no such favour.
    if not gain <= min(chdtri(len(first) - 1, _RIVAL_LEVEL), problem.strength(own)):
        return Ends(ends, True)
    return Ends(ends[[nearest]], bool(abs(ends[0] @ ends[nearest]) > _SAME_DIRECTION))


def _explore(placed: PlacedProblem, starts: np.ndarray, size: int) -> Ends:
    """Where the starts lead; only the best if they ran on a subsample."""
    problem = placed.problem
    if problem.sampling.nobs <= size:
        points = placed.solve(starts, problem.reference_bandwidth, slack=_PILOT_SLACK)
        return _without_chance_rivals(problem, points, starts[0])
    few = problem.subsample(size)
    with unsharded():
        points = PlacedProblem(few).solve(starts, few.reference_bandwidth, slack=_PILOT_SLACK)
        ends, clear = _without_chance_rivals(few, points, starts[0])
    return Ends(ends[:1], clear)


def run_pilot(
    placed: PlacedProblem, starts: np.ndarray, trim_sparse: bool, stay: bool
) -> IndexPilot:
    """Try every start, on a subsample if that shows the index clearly, and tune on the best.

    With `stay`, tune on the first start as it is.
    """
    rows, size = placed.problem.sampling.nobs, _PILOT_ROWS
    while True:
        found, clear = (starts[:1], True) if stay else _explore(placed, starts, size)
        unexplained, trim, scale = _profile(placed, found[0], trim_sparse)
        strong = size * (1 - unexplained) > 50 + 3 * starts.shape[1]
        if stay or rows <= size or (strong and (clear or size > _PILOT_ROWS)):
            break
        size *= 8
    if trim_sparse:
        placed.retrim(trim)
    return IndexPilot(found, placed.problem.rule(unexplained), scale)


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
    best = placed.cross_validate(_cv_starts(placed, pilot, seed), pilot.rule)[0]
    if best.bandwidth < 1.02 * pilot.rule / programs.CV_BELOW:
        warn(
            "Cross-validation ran to the smallest bandwidth it may try, which tied index values "
            "can cause. Use bandwidth='auto'.",
            IdentificationWarning,
        )
    return best


def _cv_starts(placed: PlacedProblem, pilot: IndexPilot, seed: int) -> np.ndarray:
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
    return np.column_stack([best + 2.5 * noise / np.sqrt(problem.effective_rows), widths])
