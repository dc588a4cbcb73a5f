"""The likelihood of thresholds that are known to lie in intervals."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._errors import require_choice
from jaxsemi.objectives._arguments import as_floats, in_callers_precision, like_index
from jaxsemi.objectives._parametric import log_cdf

# Beyond this the extreme-value law's log survival would overflow, and it is nothing either way.
_STEEPEST = 300.0


def log_survival(law: str, t: Array) -> Array:
    """log P(error > t) for a "probit", a "logit" or the "extreme_value" law of a log-Weibull."""
    return -jnp.exp(jnp.minimum(t, _STEEPEST)) if law == "extreme_value" else log_cdf(law, -t)


def interval_losses(
    law: str, standardize: Callable[[Array], Array], lower: Array, upper: Array
) -> Array:
    """Minus the log of each row's chance of lying between its limits, which may be infinite."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    near = standardize(jnp.where(has_lower, lower, 0))
    far = standardize(jnp.where(has_upper, upper, 0))
    if law != "extreme_value":  # by symmetry, work in the tail where chances keep their digits
        mirrored = ~has_lower | has_upper & (near + far < 0)
        near, far = jnp.where(mirrored, -far, near), jnp.where(mirrored, -near, far)
        has_lower, has_upper = has_lower | has_upper, has_lower & has_upper
    past_near = jnp.where(has_lower, log_survival(law, near), 0)
    fall = jnp.where(has_upper, log_survival(law, far) - past_near, -1)
    return -past_near - jnp.where(has_upper, jnp.log(-jnp.expm1(fall)), 0)


@in_callers_precision
def intervals(
    index: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    law: str = "probit",
    weights: ArrayLike | None = None,
) -> Array:
    """Minus the mean of log[F((upper - index) / scale) - F((lower - index) / scale)].

    An open end is infinite. F is "probit", "logit", or "extreme_value" for a log-Weibull.
    """
    require_choice("law", law, ("probit", "logit", "extreme_value"))
    center = as_floats(index)
    limits = like_index(center, "lower", lower), like_index(center, "upper", upper)
    mass = like_index(center, "weights", weights)
    return mass @ interval_losses(law, lambda limit: (limit - center) / scale, *limits) / mass.sum()
