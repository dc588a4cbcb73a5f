"""The variable z with which coefficients vary: its grid, its bandwidth and its checks."""

import numpy as np

from jaxsemi._errors import DataError, IdentificationWarning, quoted, warn
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.iterative.problem import IterativeProblem
from jaxsemi._models.iterative.programs import PUBLISHED

_NODES, _PAPER_NODES = 64, 512
_FEWEST_VALUES = 5
_CANDIDATES = np.geomspace(1 / 6, 6, 16)
_PRIOR_SPREAD = 0.4  # of the log bandwidth about the rule's


def grid(name: str, z: np.ndarray, counts: Counts, paper: bool) -> np.ndarray:
    """The values of z if they are few; else nodes spaced half by quantile and half evenly."""
    values = np.unique(z)
    if len(values) < _FEWEST_VALUES:
        raise DataError(
            f"Column {name!r} takes only {len(values)} values, too few to trace a curve. Use "
            f"wang_zhou with an interaction such as x:C({name})."
        )
    if len(values) <= (_PAPER_NODES if paper else _NODES):
        return values
    low, high = counts.quantile(z, [0.002, 0.998])
    rank = np.linspace(0, 1, len(values)) + np.clip((values - low) / (high - low or 1), 0, 1)
    return np.interp(np.linspace(rank[0], rank[-1], _NODES), rank, values)


def rule_of_thumb(z: np.ndarray, sampling: Sampling) -> float:
    return 1.6 * sampling.counts.spread(z) * sampling.size**-0.2


def cross_validated(
    problem: IterativeProblem, rule: float, steadied: bool, progress: bool
) -> float:
    """The best candidate or, `steadied`, their mean weighted by fit and by nearness to the rule.

    In a small sample the cross-validation loss is so flat that its minimiser is mostly noise.
    """
    losses = (
        problem.with_scoring().path(rule * _CANDIDATES, progress, rough=True).objective
        * problem.rows.weights.sum()
    )
    losses = np.nan_to_num(losses, nan=np.inf)
    if steadied:
        losses = losses + np.log(_CANDIDATES) ** 2 / (2 * _PRIOR_SPREAD**2)
        chosen = np.exp(np.average(np.log(_CANDIDATES), weights=np.exp(losses.min() - losses)))
    else:
        chosen = _CANDIDATES[losses.argmin()]
    # Smoothing only the increments, as the paper does, needs a narrower kernel.
    return float(rule * chosen / (2 if problem.variant.method in PUBLISHED else 1))


def gaps(z: np.ndarray, bandwidth: float) -> np.ndarray:
    """The ends of each stretch of z that is too empty for the kernel to bridge."""
    values = np.unique(z)
    wide = np.flatnonzero(np.diff(values) > 4 * bandwidth)
    return np.column_stack([values[wide], values[wide + 1]])


def review(
    name: str, names: list[str], problem: IterativeProblem, bandwidth: float, empty: np.ndarray
) -> None:
    if len(empty):
        low, high = empty[np.diff(empty).argmax()]
        warn(
            f"Column {name!r} has {len(empty)} gap(s) wider than the kernel, the widest from "
            f"{low:.4g} to {high:.4g}. Curves there are interpolated, not estimated.",
            IdentificationWarning,
        )
    rows, layout = problem.rows, problem.layout
    nearest, x = rows.place.left + (rows.place.share > 0.5), rows.varying
    grams = np.array(
        [[np.bincount(nearest, rows.weights * a * b, len(layout.nodes)) for a in x.T] for b in x.T]
    ).T
    kernel = np.exp(-(((layout.nodes - layout.nodes[:, None]) / bandwidth) ** 2) / 2)
    values, vectors = np.linalg.eigh(np.tensordot(kernel, grams, 1))
    # Whitened columns give about one unit for each row nearby, so this is under half a row.
    thin = (values[:, 0] < 0.5) & (np.bincount(nearest, minlength=len(layout.nodes)) > 0)
    if layout.mass[thin].sum() < 0.02:
        return
    sizes = np.abs(
        layout.varying_basis @ vectors[np.where(thin, values[:, 0], np.inf).argmin(), :, 0]
    )
    sizes /= np.linalg.norm(layout.varying_basis, axis=1)
    involved = [
        column for column, size in zip(names, sizes, strict=True) if size > 0.3 * sizes.max()
    ]
    cause = (
        f"{quoted(involved)} is locally collinear or zero where {name!r} is between "
        f"{layout.nodes[thin][0]:.4g} and {layout.nodes[thin][-1]:.4g}"
    )
    if problem.variant.method in PUBLISHED:
        raise DataError(f"{cause}. Use a larger bandwidth, or leave it out of varying=.")
    warn(
        f"{cause}, so its curve there falls back on its overall level. Leave it out of varying=.",
        IdentificationWarning,
    )
