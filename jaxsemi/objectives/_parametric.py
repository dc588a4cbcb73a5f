"""Row losses of the parametric baselines."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr


def log_cdf(link: str, t: Array) -> Array:
    return log_ndtr(t) if link == "probit" else jax.nn.log_sigmoid(t)


def binary_loss(link: str, index: Array, y: Array) -> Array:
    """Minus each row's log-likelihood under a probit or logit link."""
    return -log_cdf(link, jnp.where(y > 0.5, index, -index))
