"""Losses of a leave-one-out kernel regression on an index."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._smoothing.engine import adaptive_engine
from jaxsemi._smoothing.kernels import Kernel, get_kernel
from jaxsemi._smoothing.local import DEFAULT_RIDGE, GUIDED_BY_LOGIT, Smoother, smoother_kind
from jaxsemi._smoothing.repeats import Repeats
from jaxsemi._types import Scalar
from jaxsemi.objectives._arguments import as_bandwidth, as_floats, in_callers_precision, like_index

RowLoss = Callable[[Array, Array, Any], Array]


def squared_error(fit: Array, y: Array, _floor: Any) -> Array:
    return (y - fit) ** 2


def bernoulli_loss(fit: Array, y: Array, floor: Scalar) -> Array:
    """Minus the log-likelihood, continued as a parabola outside [floor, 1 - floor].

    The continuation is still least at the true probability, and it stays finite and twice
    differentiable for smoothers whose fit can leave [0, 1].
    """
    floor = jnp.maximum(floor, jnp.finfo(fit.dtype).eps)
    inside = jnp.clip(fit, floor, 1 - floor)
    beyond = fit - inside
    parabola = beyond * (beyond / 2 - (y - inside)) / (inside * (1 - inside))
    return parabola - jnp.log(jnp.where(y > 0.5, inside, 1 - inside))


@partial(jax.jit, static_argnums=(0, 1))
def leave_one_out_loss(
    row_loss: RowLoss,
    smoother: Smoother,
    u: Array,
    y: Array,
    weights: Array,
    trim: Any,
    floor: Scalar,
    repeats: Repeats | None = None,
) -> Array:
    fit = smoother.leave_one_out(u, y, weights, repeats)
    return (weights * trim) @ row_loss(fit, y, floor) / weights.sum()


def _prepare(
    index: Any, y: Any, bandwidth: Any, weights: Any, trim: Any, *options: Any
) -> tuple[Smoother, Array, Array, Array, Array]:
    kernel_name, name, binary, engine, ridge = options
    kernel = get_kernel(kernel_name)
    kind = smoother_kind(name, kernel, ridge, binary)
    index = as_floats(index)
    rows = [like_index(index, *named) for named in (("y", y), ("weights", weights), ("trim", trim))]
    smoother = Smoother(kind, kernel, adaptive_engine(engine, len(index), kernel, ridge), ridge)
    return smoother, index / as_bandwidth(index, bandwidth), rows[0], rows[1], rows[2]


@in_callers_precision
def sls(
    index: ArrayLike,
    y: ArrayLike,
    bandwidth: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    trim: ArrayLike | None = None,
    kernel: str = "gaussian",
    smoother: str = "constant",
    engine: str = "auto",
    ridge: float = DEFAULT_RIDGE,
    binary: bool = False,
) -> Array:
    """Semiparametric least squares: sum of trim * w * (y - fit)^2, over the sum of w.

    `fit` is the leave-one-out kernel regression of y on the index, weighted by w.
    Reference: Ichimura (1993).

    Args:
        index: Index values, shape (n,).
        y: Outcomes, shape (n,).
        bandwidth: A positive scalar in the units of the index.
        weights: Weights w, shape (n,). A row of weight zero is as good as absent.
        trim: Multiplies each row's loss, shape (n,). Trimmed rows still count as neighbours;
            to trim inside the kernel sum as well, give them weight zero.
        kernel: "gaussian", "triweight", "gaussian4", "gaussian6" or "triweight4".
        smoother: "constant", "linear", or "guided", which smooths what a parametric fit on
            the index leaves, and falls back on that fit where rows are sparse.
        engine: "auto", "exact" or "grid".
        ridge: A row with fewer neighbours than about this is fitted by the mean of y, or by
            the guide. Zero gives the textbook formula, on the exact engine.
        binary: Whether y holds zeros and ones. The guide is then a logit, and otherwise a line.
    """
    options = kernel, smoother, binary, engine, ridge
    prepared = _prepare(index, y, bandwidth, weights, trim, *options)
    return leave_one_out_loss(squared_error, *prepared, 0.0)


@in_callers_precision
def klein_spady(
    index: ArrayLike,
    y: ArrayLike,
    bandwidth: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    trim: ArrayLike | None = None,
    kernel: str = "gaussian",
    smoother: str = "constant",
    engine: str = "auto",
    ridge: float = DEFAULT_RIDGE,
    floor: float | None = None,
) -> Array:
    """Minus the mean of y log(fit) + (1 - y) log(1 - fit), for y of zeros and ones.

    The arguments are those of `sls`. Within `floor` of 0 or 1 the logarithm is continued
    as a parabola. The default is 0 for the guided smoother, whose fit is strictly between them,
    or if `ridge` is 0; else 1e-4 for the local-constant fit with a second-order kernel; else 0.01.
    Reference: Klein and Spady (1993).
    """
    prepared = _prepare(index, y, bandwidth, weights, trim, kernel, smoother, True, engine, ridge)
    if floor is None:
        floor = textbook_floor(prepared[0].kind, get_kernel(kernel), ridge)
    return leave_one_out_loss(bernoulli_loss, *prepared, floor)


def textbook_floor(smoother: str, kernel: Kernel, ridge: float) -> float:
    if smoother == "linear" or kernel.order > 2:
        return 0.01
    return 1e-4 if ridge and smoother != GUIDED_BY_LOGIT else 0.0
