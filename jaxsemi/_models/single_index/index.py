"""An index and its starting values, from a user's options."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxsemi._data.checks import find_pivot
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, quoted
from jaxsemi._models.options import start_names, start_vector
from jaxsemi._runtime import many_hosts, total
from jaxsemi._types import Start
from jaxsemi.pure._single_index.index import Index, IndexFunction, linear_index, moment_starts, unit
from jaxsemi.pure._whitening import Whitening


@dataclass(frozen=True)
class IndexSetup:
    index: Index
    names: list[str]
    pivot: int | None
    starts: np.ndarray


def linear_setup(
    sample: Sample, white: Whitening, normalize: str | None, start: Start, count: int, seed: int
) -> IndexSetup:
    """Every start is built from the data alone, so none depends on units or column order."""
    pivot = find_pivot(sample.names, normalize)
    starts = list(moment_starts(white, sample.y, sample.weights))
    if start is not None:
        starts.insert(0, np.linalg.solve(white.transform, start_vector(start, sample.names)))
    rng = np.random.default_rng(seed)
    while len(starts) < count:
        rows = white.z[first := sample.counts.rows_at(slice(1000))]
        starts.append(total(rng.normal(size=len(rows)) * white.closeness[first] @ rows))
    directions = unit(np.array(starts[:count]))
    return IndexSetup(linear_index(white, pivot), sample.names, pivot, directions)


def nonlinear_setup(
    sample: Sample,
    function: IndexFunction,
    normalize: str | None,
    start: Start,
    count: int,
    seed: int,
) -> IndexSetup:
    """Whiten the index's derivatives at `start`, fixing one parameter if scale is free."""
    if many_hosts():
        raise DataError("index= cannot be spread over several processes. Use one process.")
    origin = start_vector(start, None)
    names = start_names(start)
    usage = f"index(params, x) gets {len(origin)} parameters and the columns {quoted(sample.names)}"
    try:
        evaluate = jax.jit(lambda p, x: (function(p, x), jax.jacfwd(function)(p, x)))
        values, slopes = (np.asarray(a) for a in evaluate(origin, sample.x))
    except Exception as error:
        raise DataError(f"{usage}, and must use jax.numpy; it raised: {error}") from error
    if values.shape != sample.y.shape or not np.isfinite(slopes).all() or not np.ptp(values) > 0:
        raise DataError(
            f"{usage}. At start= it must return one value per row, not all equal, with finite "
            "derivatives. Check the function and the starting values."
        )

    design = np.column_stack([np.ones(len(values)), slopes])
    residual = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    scale_is_free = residual.std() < 1e-8 * values.std()
    pivot = find_pivot(names, normalize) if scale_is_free or normalize else None
    free = [j for j in range(len(names)) if j != pivot]
    white = whiten(slopes[:, free], sample.sampling, [f"d index / d {names[j]}" for j in free])
    basis = np.zeros((len(names), len(free)))
    basis[free] = white.transform * np.sqrt(
        np.cov(values, fweights=sample.counts.frequencies, aweights=white.closeness)
    )
    starts = 0.3 * np.random.default_rng(seed).normal(size=(count, len(free)))
    starts[0] = 0
    return IndexSetup(Index(function, origin, basis, np.zeros(0)), names, pivot, starts)
