"""The whole fit of a panel, on arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsemi._errors import DataError, require_count
from jaxsemi._inference.algebra import inverse_or_nan
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.estimate import Influence, jacobian_of
from jaxsemi._inference.sampling import Sampling
from jaxsemi._solve.driver import Status
from jaxsemi.objectives._arguments import in_callers_precision
from jaxsemi.pure._arguments import Rows, on_device, whole_fit
from jaxsemi.pure._fit import Doubts, Fit, failed, fit_of, with_fixed
from jaxsemi.pure._identification import is_poor_pivot, lacks_continuous
from jaxsemi.pure._panel import search
from jaxsemi.pure._panel.fit import QUADRATURE_LIMIT, fit_probit
from jaxsemi.pure._panel.parameters import Units
from jaxsemi.pure._panel.people import FEWEST_PEOPLE, Blocks, People
from jaxsemi.pure._panel.programs import Resolution
from jaxsemi.pure._panel.sieve import FEWEST_SLOTS, slots_for


def _panel(count: int, sizes: search.Sizes, resolution: Resolution, rows: Rows) -> Fit:
    each, columns = rows.sampling.weights.reshape(count, -1), rows.x.shape[1]
    weights = each.max(axis=1) * (each.any(axis=1).sum() / each.max(axis=1).sum())
    sampling, person = Sampling(weights, Counts(count), count), np.indices(each.shape)[0].ravel()
    answered = (each > 0).ravel().astype(weights.dtype)
    people = People(range(count), person, sampling, rows.white.z, rows.y, answered)
    fitter = search.Fitter(Blocks(people), resolution, ~people.identify_skew, None, 1000)
    probit = fit_probit(fitter)
    found = fitter.differentiable(fitter.fit(sizes, fitter.resized(probit, sizes), search.TIGHT))

    units = Units(rows.white.center, rows.white.transform, 0, slots_for(sizes))
    scores, prior = found.scores * weights[:, None], search.penalty(found.coords, sizes)
    influence = Influence(scores, inverse_or_nan(found.information), prior)
    covariance = influence.through(jacobian_of(units, found.coords)[:columns]).covariance(sampling)
    lead, distinct = np.eye(columns, len(probit.coords)).T @ units.transform[0], rows.distinct()
    statistic = lead @ probit.coords / jnp.sqrt(lead @ inverse_or_nan(probit.information) @ lead)
    doubts = Doubts(
        weak_normalization=is_poor_pivot(distinct[0], statistic) & (columns > 1),
        coarse_quadrature=fitter.quadrature_error(found) > QUADRATURE_LIMIT,
    )
    params, objective = units(found.coords)[:columns], -found.log_likelihood / sampling.size
    solution = found.solution._replace(params=params, value=objective)
    fit = with_fixed(fit_of(solution, covariance, None, doubts), 0)
    yes = (answered * rows.y).reshape(each.shape).sum(axis=1)
    hopeless = ((yes > 0) & (yes < people.answers)).sum() < columns + 2
    hopeless |= lacks_continuous(distinct, rows.sampling.size) | (people.repeaters < FEWEST_PEOPLE)
    return failed(
        failed(fit, rows.is_separated(), Status.SEPARATED), hopeless, Status.NOT_IDENTIFIED
    )


@in_callers_precision
def panel_sieve(
    x: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    sizes: Any = 6,
    fineness: int = 1,
) -> Fit:
    """y = 1{x @ b > U + error}, with U fixed within a person (Fosgerau and Nielsen, 2010).

    `params` is b, whose first entry is +1 or -1. The sieves' sizes and the grids set the program's
    shapes, so they are given here, where the formula function chooses them.

    Args:
        x: Shape (people, answers, k).
        y: Shape (people, answers): zeros and ones, and NaN for an answer that was not given.
        weights: Sampling weights, shape (people,).
        sizes: The number of cubic splines for U and for the error: a pair, or one for both.
        fineness: A multiple of the usual number of points in the quadrature.
    """
    regressors, answers, given = map(on_device, (x, y, weights))
    given = jnp.ones(answers.shape[:1]) if given is None else given
    if regressors.ndim != 3 or (answers.shape, given.shape) != (
        regressors.shape[:2],
        regressors.shape[:1],
    ):
        raise DataError(
            f"x, y and weights have shapes {regressors.shape}, {answers.shape} and {given.shape}. "
            "They must be (people, answers, regressors), (people, answers) and (people,)."
        )
    require_count("fineness", fineness, 1)
    if (pair := search.check_sizes(sizes)) is None:
        raise DataError("sizes='auto' is for the formula function. Give one or two numbers.")
    resolution = Resolution(3, max(fineness, slots_for(pair) // FEWEST_SLOTS))
    each = jnp.where(jnp.isnan(answers), 0, given[:, None]).ravel()
    rows = regressors.reshape(len(each), -1), answers.ravel(), each
    return whole_fit((_panel, len(answers), pair, resolution), True, *rows)
