"""Solving a probit or logit, and solving it again under other weights."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxsemi._compile import program
from jaxsemi._data.checks import refuse_separation
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten_with_intercept
from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Estimate, Influence, Refits
from jaxsemi._inference.resampling import Resampler
from jaxsemi._inference.response import cdf_and_density
from jaxsemi._models.options import warn_of_rounding
from jaxsemi._runtime import (
    cast,
    column_bucket,
    fetch,
    fetch_rows,
    full_precision,
    pad,
    put_rows,
    single_precision,
    total,
    widen,
)
from jaxsemi._solve.driver import Optimizer, Solution, Status, minimize, over_batch
from jaxsemi.objectives._parametric import binary_loss


@program(static=2)
def _solve(
    link: str,
    optimizer: Optimizer,
    z: Array,
    y: Array,
    weights: Array,
    start: Array,
    tolerance: Array,
    max_steps: Array,
) -> Solution:
    """One fit for each column of `weights`."""

    def solve(weights: Array) -> Solution:
        return minimize(
            lambda coords: weights @ binary_loss(link, z @ coords, y) / weights.sum(),
            start,
            tolerance=tolerance,
            max_steps=max_steps,
            optimizer=optimizer,
        )

    return over_batch(solve, weights.T)


@program(static=1)
def _derivatives(link: str, index: Array, y: Array) -> tuple[Array, Array]:
    """Each row's first and second derivative of its loss in the index."""
    first = jax.grad(lambda index: binary_loss(link, index, y).sum())
    return jax.jvp(first, (index,), (jax.numpy.ones_like(index),))


@dataclass(frozen=True)
class ParametricRefits(Refits):
    link: str
    z: np.ndarray
    basis: np.ndarray  # from coordinates to coefficients
    y: np.ndarray
    weights: np.ndarray
    coords: np.ndarray

    def resampler(self) -> Resampler:
        z, y = put_rows(self.z), put_rows(self.y)

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights = pad((multipliers * self.weights).T, len(y))
            found = fetch(_solve(self.link, None, z, y, weights, self.coords, 1e-9, 200))
            # Under separation the gradient vanishes too, but the information goes with it.
            ok = found.status == Status.CONVERGED
            for draw, coords in enumerate(found.params):
                second = np.asarray(_derivatives(self.link, np.asarray(z) @ coords, y)[1])
                information = (np.asarray(z).T * second * weights[:, draw]) @ np.asarray(z)
                ok[draw] = (
                    ok[draw] and np.linalg.eigvalsh(information)[0] > 1e-7 * weights[:, draw].sum()
                )
            return found.params @ self.basis.T, ok

        return Resampler(refit, len(y))


def maximize(
    link: str, sample: Sample, classical: bool, optimizer: Optimizer, max_steps: int
) -> tuple[Estimate, Solution]:
    design = whiten_with_intercept(sample.x, sample.sampling, sample.names)
    refuse_separation(sample, design.white, design.slopes, design.constant)
    rounded, nobs = single_precision(), sample.sampling.nobs
    tolerance = 3e-3 / np.sqrt(nobs) if rounded else 1e-10 if optimizer is None else 1e-7
    columns = len(sample.names)
    width = column_bucket(columns, len(sample.y))
    rows = put_rows(widen(design.z, width)), put_rows(sample.y), put_rows(sample.weights[:, None])
    start, limits = cast(np.zeros(width)), (cast(tolerance), np.int32(max_steps))
    solution = Solution(
        *(leaf[0] for leaf in fetch(_solve(link, optimizer, *rows, start, *limits)))
    )
    coords = np.asarray(solution.params[:columns], np.float64)

    with full_precision():
        derivatives = _derivatives(link, put_rows(design.z @ coords), put_rows(sample.y))
        first, second = (sample.weights * fetch_rows(d, len(sample.y)) for d in derivatives)
    if sample.sampling.strata is not None:  # the expected information, as R's survey has it
        cdf, density = cdf_and_density(link, -np.abs(design.z @ coords))
        second = sample.weights * density**2 / np.maximum(cdf * (1 - cdf), 1e-300)
    inverse = invert(total((design.z.T * second) @ design.z))
    if inverse is None:
        raise DataError(
            f"The {link} has no standard errors: some regressors predict {sample.outcome!r} almost "
            "perfectly. Remove them, or merge rare categories."
        )
    if rounded:
        gradient = total(first @ design.z)
        warn_of_rounding(float(np.sqrt(gradient @ inverse @ gradient)))
    influence = Influence(None, design.basis, known=inverse)
    if not classical:
        influence = Influence(design.z * -first[:, None], design.basis @ inverse)
    refits = ParametricRefits(link, design.z, design.basis, sample.y, sample.weights, coords)
    return Estimate(sample.names, design.basis @ coords, influence, refits), solution
