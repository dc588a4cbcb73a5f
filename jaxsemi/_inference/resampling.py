"""Refitting under many sets of row weights, in batches of bounded memory."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np

from jaxsemi._errors import ConvergenceWarning, DataError, require_count, warn
from jaxsemi._inference.sampling import Sampling
from jaxsemi._progress import progress_bar
from jaxsemi._runtime import keeping_rows
from jaxsemi._types import Numbers

_CELLS_PER_BATCH = 2**16
_LARGEST_BATCH = 32


class Resampler(NamedTuple):
    # From a batch of factors on the rows' weights to estimates, and which of them succeeded.
    refit: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    cells: int  # of memory that one refit occupies


def one_at_a_time(solve: Callable[[np.ndarray], Any], count: int, cells: int) -> Resampler:
    """For `count` values that are solved on the host. A draw fails by `DataError`, or by None."""

    def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.full((len(multipliers), count), np.nan)
        for draw, factors in enumerate(multipliers):
            with suppress(DataError):
                values[draw] = solve(factors)
        return values, np.isfinite(values).all(axis=1)

    return Resampler(refit, cells)


class Plan(NamedTuple):
    """What resampling was asked for."""

    draws: int
    seed: int
    progress: bool
    method: str | None = None  # for a family that has several
    needed: np.ndarray | None = None  # (rows, groups): a draw must keep a row of each group


def _multipliers(sampling: Sampling, seed: int, subsample: int | None) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    while True:
        yield sampling.multipliers(rng, subsample)


def _checksum(sampling: Sampling, seed: int) -> int:
    return zlib.crc32(next(_multipliers(sampling, seed, None)).astype("<f4").tobytes())


@dataclass(frozen=True)
class Resamples:
    """Each draw's parameters, and its factors on the rows' weights, made again from the seed."""

    values: np.ndarray
    succeeded: np.ndarray
    sampling: Sampling
    seed: int
    checksum: int  # of the first factors, as NumPy may change what a seed gives
    rows: np.ndarray | None = None  # the sampled row or person behind each row that is asked about

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if _checksum(self.sampling, self.seed) != self.checksum:
            raise DataError(
                "This result's resamples cannot be drawn again here, as the random numbers of "
                "NumPy have changed since it was stored. Call bootstrap() on it again."
            )
        kept = compress(_multipliers(self.sampling, self.seed, None), self.succeeded)
        for values, factors in zip(self.values, kept, strict=False):
            yield values, factors if self.rows is None else factors[self.rows]


class Draws(NamedTuple):
    values: np.ndarray  # one row per draw that succeeded
    failed: int
    resamples: Resamples | None = None  # unless they are subsamples


def batch_size(cells: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(_CELLS_PER_BATCH / cells)), 1, _LARGEST_BATCH))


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
    size, parts = batch_size(cells), []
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
    draws = plan.draws

    def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, ok = resampler.refit(multipliers)
        return values, ok if plan.needed is None else ok & (multipliers @ plan.needed > 0).all(1)

    inputs = islice(_multipliers(sampling, plan.seed, subsample), draws)
    with keeping_rows(sampling.counts.rows):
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
    if subsample is not None:
        return Draws(values[ok], failed)
    checksum = _checksum(sampling, plan.seed)
    return Draws(values[ok], failed, Resamples(values[ok], ok, sampling, plan.seed, checksum))
