"""Local-constant and local-linear regression on a one-dimensional index."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsemi._errors import DataError, require_choice
from jaxsemi._smoothing.engine import Engine, kernel_sums
from jaxsemi._smoothing.exact import Terms
from jaxsemi._smoothing.kernels import Kernel
from jaxsemi._smoothing.repeats import Repeats

DEFAULT_RIDGE = 0.1
_TERMS = {"constant": ((0, 0), (0, 1)), "linear": ((0, 0), (0, 1), (1, 0), (1, 1), (2, 0))}


def check_smoother(smoother: str, kernel: Kernel, ridge: float) -> None:
    require_choice("smoother", smoother, _TERMS)
    if smoother == "linear" and kernel.order > 2:
        raise DataError(
            "A higher-order kernel has no second moment, which the local-linear smoother "
            "divides by. Use smoother='constant' with it."
        )
    if not 0 <= ridge < float("inf"):
        raise DataError(f"ridge={ridge!r} must be zero or a positive number.")


def shrunk_ratio(numerator: Array, denominator: Array, ridge: float) -> Array:
    """The ratio, shrunk smoothly to zero where the denominator is small beside `ridge`."""
    if ridge > 0:
        return numerator * denominator / (denominator**2 + ridge**2)
    empty = jnp.abs(denominator) < jnp.finfo(denominator.dtype).tiny ** 0.3
    return jnp.where(empty, 0.0, numerator / jnp.where(empty, 1.0, denominator))


@dataclass(frozen=True)
class Smoother:
    """A kernel regression. It is static under jit."""

    kind: str
    kernel: Kernel
    engine: Engine
    ridge: float

    def _sums(
        self, u: Array, columns: Sequence[Array], terms: Terms, repeats: Repeats | None
    ) -> list[Array]:
        sums = kernel_sums(u, columns, terms, self.kernel, self.engine)
        return sums if repeats is None else repeats.corrected(sums, u, columns, terms, self.kernel)

    def leave_one_out(
        self,
        u: Array,
        y: Array,
        weights: Array,
        repeats: Repeats | None = None,
        fallback: Array | None = None,
    ) -> Array:
        """Each row's fit from the other rows, for an index `u` in bandwidths.

        A row with far fewer neighbours than `ridge` gets `fallback`, by default the mean.
        """
        weights = _mean_one(weights, repeats)
        center = weights @ y / weights.sum()
        columns = (weights, weights * (y - center))
        mass, total, *rest = self._sums(u, columns, _TERMS[self.kind], repeats)
        if self.kind == "linear":
            first, cross, second = rest
            lever = (
                first / (second + self.ridge) if self.ridge else shrunk_ratio(first, second, 0.0)
            )
            mass, total = mass - lever * first, total - lever * cross
        if fallback is None:
            return center + shrunk_ratio(total, mass, self.ridge)
        return fallback + shrunk_ratio(total - mass * (fallback - center), mass, self.ridge)

    def neighbours(self, u: Array, weights: Array, repeats: Repeats | None = None) -> Array:
        """The kernel-weighted count of other rows near each row."""
        return self._sums(u, (_mean_one(weights, repeats),), ((0, 0),), repeats)[0]


def _mean_one(weights: Array, repeats: Repeats | None) -> Array:
    """Weights rescaled to average one over the independent rows, whatever the padding."""
    copies = jnp.ones((), weights.dtype) if repeats is None else repeats.copies
    return weights * (jnp.sum(copies * (weights > 0)) / weights.sum())
