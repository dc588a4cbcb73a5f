"""Refitting under many sets of row weights, in batches of bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxsemi._errors import ConvergenceWarning, DataError, require_count, warn
from jaxsemi._progress import progress_bar

Refit = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a batch of inputs to a batch of estimates, and which of them succeeded."""

_CELLS_PER_BATCH = 2**16
_LARGEST_BATCH = 32


class Draws(NamedTuple):
    values: np.ndarray  # one row per draw that succeeded
    failed: int


def in_batches(
    compute: Callable[[np.ndarray], Sequence[Any]],
    inputs: Iterator[Any],
    count: int,
    cells: int,
    label: str,
    progress: bool,
) -> list[np.ndarray]:
    """Apply a vmapped `compute` to `count` inputs, each of which occupies `cells` of memory.

    Batches have one size, so there is one compilation, and Ctrl-C is heard between them.
    """
    size = int(np.clip(2 ** np.floor(np.log2(_CELLS_PER_BATCH / cells)), 1, _LARGEST_BATCH))
    parts = []
    with progress_bar(count, label, progress) as bar:
        while batch := list(islice(inputs, size)):
            filled = np.array(batch + batch[-1:] * (size - len(batch)))
            parts.append([np.asarray(output)[: len(batch)] for output in compute(filled)])
            bar.update(len(batch))
    return [np.concatenate(outputs) for outputs in zip(*parts, strict=True)]


def resample(
    refit: Refit,
    units: np.ndarray,
    *,
    draws: int,
    seed: int,
    progress: bool,
    cells: int,
    subsample: int | None = None,
) -> Draws:
    """Refit with each row weighted by how often its unit was drawn.

    `units` numbers the rows' clusters, or the rows themselves. A row drawn twice is one
    row of weight two, so leaving it out leaves out both copies. With `subsample`, that
    many units are drawn without replacement.
    """
    require_count("draws", draws, 2)
    require_count("seed", seed, 0)
    rng, count = np.random.default_rng(seed), int(units.max()) + 1

    def multipliers() -> np.ndarray:
        drawn = rng.choice(count, subsample or count, replace=subsample is None)
        return np.bincount(drawn, minlength=count)[units].astype(np.float64)

    inputs = (multipliers() for _ in range(draws))
    values, ok = in_batches(refit, inputs, draws, cells, "resampling", progress)
    ok = ok & np.isfinite(values.reshape(draws, -1)).all(axis=1)
    failed = int(draws - ok.sum())
    if ok.sum() < max(2, draws / 4):
        raise DataError(
            f"{failed} of {draws} resampled fits failed, too many for intervals. The model is "
            "barely identified: merge rare categories or remove regressors."
        )
    if failed:
        warn(f"{failed} of {draws} resampled fits failed and were left out.", ConvergenceWarning)
    return Draws(values[ok], failed)


def row_units(clusters: np.ndarray | None, rows: int) -> np.ndarray:
    return np.arange(rows) if clusters is None else clusters
