"""What a single-index fit says about its own reliability."""

import numpy as np

from jaxsemi._data.trimming import is_automatic
from jaxsemi._errors import DataWarning, IdentificationWarning, quoted, warn
from jaxsemi._models.single_index import programs
from jaxsemi._models.single_index.influence import Linearization
from jaxsemi._models.single_index.problem import IndexProblem, PlacedProblem, Point
from jaxsemi._runtime import cast, fetch_rows, total
from jaxsemi._types import PerRow

_PROBE = 5.0  # standard errors
_MOST_PROBED_ROWS = 2**16


def trend(problem: IndexProblem, at: Linearization) -> float:
    """The correlation of the link with the index: near 1 or -1 if the link is monotone."""
    mass = problem.weights * problem.trim
    mass = mass / total(mass.sum())
    index, fit = (a - total(mass @ a) for a in (at.standardized, at.fit))
    return total(mass @ (index * problem.y)) / np.sqrt(
        total(mass @ index**2) * total(mass @ fit**2)
    )


def warn_if_noise(problem: IndexProblem, at: Linearization, columns: int) -> None:
    explained = 1 - problem.unexplained(at.fit, problem.trim)
    # Searching for the index explains about this much of pure noise.
    if problem.effective_rows * explained < 2 * columns + 6:
        warn(
            "The regressors explain no more of the outcome than chance would, so the direction "
            "of the index and its standard errors mean little. Add regressors that matter, or "
            "narrow the bandwidth.",
            IdentificationWarning,
        )


def describe_trimming(problem: IndexProblem, closeness: np.ndarray, trim: PerRow) -> str:
    count = problem.sampling.counts.count
    if not is_automatic(trim):
        isolated = count((problem.trim > 0) & (problem.trim < 0.5))
        more = f", and {isolated:,} isolated rows under half weight" if isolated else ""
        return f"{count(problem.trim == 0):,} rows{more}"
    reduced = count(closeness * problem.trim < 0.5)
    if count(closeness < 0.5) > 0.25 * problem.sampling.nobs:
        warn(
            "Over a quarter of the rows lie far from the rest in some regressor, and count for "
            "little. Take logs of skewed regressors, or pass trim=None.",
            DataWarning,
        )
    return f"automatic, {reduced:,} far or isolated rows under half weight"


def warn_if_narrow(bandwidth: float, rule: float) -> None:
    if bandwidth < rule / 2:
        warn(
            "The bandwidth is under half the automatic one. Estimates are then noisier than their "
            "standard errors show; bandwidth='auto' gives intervals that cover.",
            IdentificationWarning,
        )


def warn_if_flat(
    placed: PlacedProblem,
    point: Point,
    at: Linearization,
    influence: np.ndarray,
    columns: dict[str, int],
) -> None:
    """Warn of discrete `columns` whose coefficient can move far at no cost in the objective.

    That happens when a category lies where the link is flat, or apart from all other rows.
    """
    problem = placed.problem
    if not (columns and problem.guided) or problem.sampling.nobs > _MOST_PROBED_ROWS:
        return

    def loss(coords: np.ndarray, bandwidth: float) -> float:
        smoother = placed.smoother(bandwidth)
        fits = programs.profile(smoother, placed.rows, cast(coords), cast(bandwidth))[0]
        return problem.loss(fetch_rows(fits, len(problem.y)))

    covariance, basis = problem.sampling.covariance(influence), problem.index.basis
    # What the objective should gain by the end of a 90% interval.
    expected = 1.645**2 * np.trace(at.bread @ covariance) / len(covariance) / 2
    enough = loss(point.coords, point.bandwidth) + expected

    def is_flat(column: int) -> bool:
        def others_share(coords: np.ndarray) -> float:
            others = np.linalg.solve(basis, basis @ coords * (np.arange(len(basis)) != column))
            return float(np.linalg.norm(others) / np.linalg.norm(coords))

        gradient = at.tangents @ basis[column]
        step = covariance @ gradient / np.sqrt(gradient @ covariance @ gradient) @ at.tangents
        for moved in (point.coords + _PROBE * step, point.coords - _PROBE * step):
            # The kernel keeps its width in the other terms, or blurring them would pass for a cost.
            narrower = np.clip(others_share(moved) / others_share(point.coords), 0.2, 1)
            if loss(moved, narrower * point.bandwidth) < enough:
                return True
        return False

    if flat := [name for name, column in columns.items() if is_flat(column)]:
        warn(
            f"The objective hardly changes as {quoted(flat)} moves {_PROBE:g} standard errors one "
            "way, so its interval is too short on that side: its rows lie where the link is flat, "
            "or apart from the rest. Rely on its marginal effect, or merge the category.",
            IdentificationWarning,
        )


def warn_of_forced_link() -> None:
    warn(
        "The link is far from monotone, so monotone=True distorts its predictions and effects. "
        "Look at plot() without it.",
        IdentificationWarning,
    )
