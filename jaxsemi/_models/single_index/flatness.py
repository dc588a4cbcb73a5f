"""Discrete terms whose coefficient can move far at little cost in the objective.

That happens when a category lies where the link is flat, or apart from all other rows.
"""

from dataclasses import replace
from itertools import starmap

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._errors import IdentificationWarning, quoted, warn
from jaxsemi._inference.estimate import Estimate
from jaxsemi._runtime import total
from jaxsemi._smoothing.local import GUIDED_BY_LOGIT
from jaxsemi.pure._single_index.fit import IndexFit

_PROBE = 5.0  # standard errors
_QUADRATIC = 0.25  # bandwidths; over a shorter move, a kernel's objective keeps its curvature
_RARE = 0.05  # the share of rows that differ from a column's usual value


def _flat_terms(
    solved: IndexFit, influence: np.ndarray, x: np.ndarray, rare: dict[int, bool]
) -> tuple[set[int], set[int]]:
    """Which of the columns in `rare` are flat toward zero, and which away from it."""
    placed, point, at, problem = solved.placed, solved.point, solved.at, solved.placed.problem
    covariance, basis = problem.sampling.covariance(influence), problem.index.basis

    def others_share(coords: np.ndarray, column: int) -> float:
        others = np.linalg.solve(basis, basis @ coords * (np.arange(len(basis)) != column))
        return float(np.linalg.norm(others) / np.linalg.norm(coords))

    def step(column: int, errors_outward: float) -> np.ndarray:
        gradient = at.tangents @ basis[column] * np.sign(basis[column] @ point.coords)
        return errors_outward * covariance @ gradient / np.sqrt(gradient @ covariance @ gradient)

    def place(column: int, errors_outward: float) -> tuple[np.ndarray, float]:
        moved = point.coords + step(column, errors_outward) @ at.tangents
        # The kernel keeps its width in the other terms, or blurring them would pass for a cost.
        narrower = others_share(moved, column) / others_share(point.coords, column)
        return moved, np.clip(narrower, 0.2, 1) * point.bandwidth

    def reach(column: int) -> float:
        """How far a probe moves the column's rows apart on the index, in bandwidths."""
        change = basis[column] @ (step(column, _PROBE) @ at.tangents)
        return abs(change) * total(np.ptp(x[:, column])) / point.bandwidth

    probes = [
        (j, errors) for j in rare if not reach(j) < _QUADRATIC for errors in (-_PROBE, _PROBE)
    ]
    if not probes:
        return set(), set()
    least = problem.loss(at.fit)
    if point.bandwidth < solved.rule:  # `at` is then at the rule's bandwidth
        (least,) = placed.losses([(point.coords, point.bandwidth)])
    # What the objective should gain by the end of a 90% interval.
    usual_gain = 1.645**2 * np.trace(at.bread @ covariance) / len(covariance) / 2

    flat: dict[float, set[int]] = {-_PROBE: set(), _PROBE: set()}
    for (column, errors), loss in zip(probes, placed.losses(starmap(place, probes)), strict=True):
        # The guide alone charges something for moving a few rows, so they must cost more:
        # half of what the objective's curvature implies.
        moved = step(column, errors)
        if loss - least < (moved @ at.bread @ moved / 4 if rare[column] else usual_gain):
            flat[errors].add(column)
    return flat[-_PROBE], flat[_PROBE]


def _warn(names: list[str], columns: set[int], consequence: str) -> None:
    if columns:
        warn(
            f"The objective hardly changes as {quoted([names[j] for j in sorted(columns)])} moves "
            f"{_PROBE:g} standard errors one way, so its interval {consequence} on that side: its "
            "rows lie where the link is flat, or apart from the rest. Rely on its marginal "
            "effect, or merge the category.",
            IdentificationWarning,
        )


def review_flatness(
    found: Estimate, sample: Sample, solved: IndexFit, discrete: list[int]
) -> Estimate:
    """Warn of flat terms among the `discrete`, and lift the limit on their size if need be."""
    problem = solved.placed.problem
    if not (discrete and problem.guided):
        return found
    assert found.influence is not None
    x = sample.counts.some(sample.x)
    rare = {j: bool(np.mean(x[:, j] != np.median(x[:, j])) < _RARE) for j in discrete}
    inward, outward = _flat_terms(solved, np.asarray(found.influence.rows), sample.x, rare)
    # A logit guide levels off by itself, which the errors show. A line never does.
    unlimited = set() if problem.kind == GUIDED_BY_LOGIT else outward - {found.pivot}
    _warn(found.names, unlimited, "has no end")
    _warn(found.names, inward | (outward - unlimited), "may be too short")
    return replace(found, unlimited=tuple(sorted(unlimited)))
