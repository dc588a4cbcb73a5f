"""The likelihood of a latent number that is known to lie in an interval, or is seen exactly."""

from collections.abc import Callable

import jax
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


def log_density(law: str, t: Array) -> Array:
    if law == "probit":
        return jax.scipy.stats.norm.logpdf(t)
    return log_survival(law, t) + (t if law == "extreme_value" else log_cdf(law, t))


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


def scaled_losses(law: str, center: Array, scale: Array, lower: Array, upper: Array) -> Array:
    """`interval_losses` for center + scale * a standard variable. Equal limits give the density."""
    exact = lower == upper
    t = (jnp.where(exact, lower, center) - center) / scale
    upper = jnp.where(exact, jnp.inf, upper)
    between = interval_losses(law, lambda limit: (limit - center) / scale, lower, upper)
    return jnp.where(exact, jnp.log(scale) - log_density(law, t), between)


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

    An open end is infinite, and equal limits give the density. F is "probit", "logit", or
    "extreme_value" for a log-Weibull.
    """
    require_choice("law", law, ("probit", "logit", "extreme_value"))
    center = as_floats(index)
    limits = like_index(center, "lower", lower), like_index(center, "upper", upper)
    mass = like_index(center, "weights", weights)
    return mass @ scaled_losses(law, center, jnp.asarray(scale, center.dtype), *limits) / mass.sum()


@in_callers_precision
def ordered(
    index: ArrayLike,
    y: ArrayLike,
    cuts: ArrayLike,
    *,
    law: str = "probit",
    weights: ArrayLike | None = None,
) -> Array:
    """Minus the mean of log[F(cuts[y] - index) - F(cuts[y - 1] - index)], for levels from zero.

    The laws are those of `intervals`. It is NaN unless the cuts rise and `y` holds their levels.
    """
    center = as_floats(index)
    ends = jnp.hstack([-jnp.inf, jnp.asarray(cuts, center.dtype), jnp.inf])
    levels = like_index(center, "y", y)
    codes = jnp.clip(levels.astype(int), 0, len(ends) - 2)
    loss = intervals(center, ends[codes], ends[codes + 1], law=law, weights=weights)
    return jnp.where((codes == levels).all() & (jnp.diff(ends) > 0).all(), loss, jnp.nan)


@in_callers_precision
def censored(
    index: ArrayLike,
    y: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    lower: ArrayLike | None = 0.0,
    upper: ArrayLike | None = None,
    truncated: bool = False,
    law: str = "probit",
    weights: ArrayLike | None = None,
) -> Array:
    """Minus the mean log-likelihood of index + scale * error, held within limits (Tobin, 1958).

    A limit is a number, one for each row, or None. If `truncated`, no row beyond one was sampled.
    It is NaN if some `y` lies beyond a limit.
    """
    center = as_floats(index)
    seen = like_index(center, "y", y)
    low, high = (
        jnp.full_like(center, open_end if limit is None else limit)
        for limit, open_end in ((lower, -jnp.inf), (upper, jnp.inf))
    )

    def loss(*limits: Array) -> Array:
        return intervals(center, limits[0], limits[1], scale, law=law, weights=weights)

    if truncated:
        found = loss(seen, seen) - loss(low, high)
    else:
        found = loss(jnp.where(seen == low, -jnp.inf, seen), jnp.where(seen == high, jnp.inf, seen))
    return jnp.where(((seen < low) | (seen > high)).any(), jnp.nan, found)


@in_callers_precision
def duration(
    index: ArrayLike,
    y: ArrayLike,
    scale: ArrayLike = 1.0,
    *,
    event: ArrayLike | None = None,
    law: str = "extreme_value",
    weights: ArrayLike | None = None,
) -> Array:
    """Minus the mean log-likelihood of durations with log y = index + scale * error.

    `event` is 0 where a spell was cut short. The default law makes the durations Weibull.
    """
    center = as_floats(index)
    logs, ended = jnp.log(like_index(center, "y", y)), like_index(center, "event", event) != 0
    mass, upper = like_index(center, "weights", weights), jnp.where(ended, logs, jnp.inf)
    of_logs = intervals(center, logs, upper, scale, law=law, weights=weights)
    return of_logs + mass @ (ended * logs) / mass.sum()
