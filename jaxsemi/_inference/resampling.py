"""Refitting under many sets of row weights, in batches of bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxsemi._errors import ConvergenceWarning, DataError, require_count, warn
from jaxsemi._inference.sampling import Sampling
from jaxsemi._progress import progress_bar
from jaxsemi._types import Numbers

_CELLS_PER_BATCH = 2**16
_LARGEST_BATCH = 32


class Resampler(NamedTuple):
    # From a batch of factors on the rows' weights to estimates, and which of them succeeded.
    refit: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    cells: int  # of memory that one refit occupies


class Plan(NamedTuple):
    """What resampling was asked for."""

    draws: int
    seed: int
    progress: bool
    method: str | None = None  # for a family that has several
    needed: np.ndarray | None = None  # (rows, groups): a draw must keep a row of each group


class Draws(NamedTuple):
    values: np.ndarray  # one row per draw that succeeded
    failed: int


def in_batches(
    compute: Callable[[np.ndarray], Sequence[Numbers]],
    inputs: Iterator[np.ndarray],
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
    resampler: Resampler, sampling: Sampling, plan: Plan, subsample: int | None = None
) -> Draws:
    """Refit with each row weighted by how often its unit was drawn."""
    require_count("draws", plan.draws, 2)
    require_count("seed", plan.seed, 0)
    rng, draws = np.random.default_rng(plan.seed), plan.draws

    def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, ok = resampler.refit(multipliers)
        return values, ok if plan.needed is None else ok & (multipliers @ plan.needed > 0).all(1)

    inputs = (sampling.multipliers(rng, subsample) for _ in range(draws))
    values, ok = in_batches(refit, inputs, draws, resampler.cells, "resampling", plan.progress)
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
