"""What a whole fit returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsemi._arrays import Values, assigned
from jaxsemi._solve.driver import Solution, Status


class Doubts(NamedTuple):
    """Reasons to distrust a fit that did converge. The formula functions warn of each.

    Attributes:
        weak_index: The regressors explain no more of the outcome than chance would.
        weak_normalization: The first regressor, whose coefficient is fixed, is discrete or has a
            z statistic under 3. Standard errors then say little about the ratios to it.
        narrow_bandwidth: That of a kernel regression is under half the automatic one, so the
            estimates are noisier than their errors show.
        separation: Some regressors of a score predict the outcome without error.
        few_near_threshold: A score has too few rows within a bandwidth of its threshold, or on one
            side of it, for the sandwich.
        no_crossing: In some direction, the chance of the outcome is not seen to cross one half.
            The data may then only bound a score's coefficient, whatever its standard error.
        weak_second: A control function's instruments have an F under 10, the regressors excluded
            from a selection model hardly move selection, or a second index explains only noise.
        coarse_quadrature: A panel's likelihood changes on finer grids, so raise `fineness`.
    """

    weak_index: Any = False
    weak_normalization: Any = False
    narrow_bandwidth: Any = False
    separation: Any = False
    few_near_threshold: Any = False
    no_crossing: Any = False
    weak_second: Any = False
    coarse_quadrature: Any = False


class Fit(NamedTuple):
    """A whole fit, as a pytree of arrays.

    Attributes:
        params: In the order of the formula function's; for `minimize`, the pytree of `start`.
            NaN if the input was bad, or the data have no estimate.
        covariance: That of `params`; zero in a normalised coefficient's row and column.
        bandwidth: In the units that the function takes; None if the model has none.
        objective: The weighted mean of the loss.
        converged: Whether the search reached its tolerance, and the estimates have errors.
        steps: How often the last search evaluated the loss.
        status: A value of `Status`, which says why a fit did not converge.
        doubts: The `Doubts`.
        second: The coefficients of a first stage, a selection equation or a second index, and
            their covariance; None if the model has none.
    """

    params: Any
    covariance: Array
    bandwidth: Any
    objective: Array
    converged: Array
    steps: Array
    status: Array
    doubts: Doubts
    second: tuple[Array, Array] | None = None


for _kind in (Doubts, Fit):
    jax.export.register_namedtuple_serialization(
        _kind, serialized_name=f"jaxsemi.pure.{_kind.__name__}"
    )


def fit_of(
    solution: Solution,
    covariance: Values,
    bandwidth: Values = None,
    doubts: Doubts | None = None,
    second: Any = None,
) -> Fit:
    no_errors = (solution.status == Status.CONVERGED) & ~jnp.isfinite(covariance).all()
    status = jnp.where(no_errors, Status.NOT_IDENTIFIED, solution.status).astype(jnp.int32)
    fit = Fit(
        params=solution.params,
        covariance=covariance,
        bandwidth=bandwidth,
        objective=solution.value,
        converged=status == Status.CONVERGED,
        steps=jnp.asarray(solution.steps, jnp.int32),
        status=status,
        doubts=jax.tree.map(jnp.asarray, doubts or Doubts()),
        second=second,
    )
    for cause in (Status.NOT_FINITE, Status.SEPARATED, Status.NO_NEIGHBOURS):
        fit = failed(fit, status == cause, cause)
    return fit


def failed(fit: Fit, condition: Values, cause: Status) -> Fit:
    """Where `condition` holds, with no numbers that could pass for estimates."""
    blank = jnp.where(condition, jnp.nan, 1.0)
    return fit._replace(
        params=fit.params * blank,
        covariance=fit.covariance * blank,
        objective=fit.objective * blank,
        second=jax.tree.map(lambda part: part * blank, fit.second),
        converged=fit.converged & ~condition,
        status=jnp.where(condition, cause, fit.status).astype(jnp.int32),
    )


def with_fixed(fit: Fit, pivot: int) -> Fit:
    """Without the rounding in the coefficient that is fixed."""
    free = np.arange(len(fit.params)) != pivot
    params = assigned(fit.params, pivot, jnp.sign(fit.params[pivot]))
    return fit._replace(params=params, covariance=fit.covariance * np.outer(free, free))
