"""Smoothing kernels.

Each is scaled to one at zero, so a kernel sum counts neighbours. A second-order
kernel's bandwidth is its standard deviation; a higher-order kernel is a polynomial
times its second-order parent.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from numpy.polynomial import Polynomial
from numpy.polynomial.hermite_e import herme2poly, poly2herme

from jaxsemi._errors import require_choice


@dataclass(frozen=True)
class Kernel:
    order: int
    polynomial: tuple[float, ...]  # in u squared, highest power first
    compact: bool
    radius: float  # in bandwidths; the kernel is zero or negligible beyond it
    nodes_per_bandwidth: int  # keeps the grid engine's error near 1e-7

    def __call__(self, u: Any) -> Any:
        xp: Any = np if isinstance(u, np.ndarray) else jnp
        square = u * u
        if self.compact:
            value = xp.maximum(1 - square / self.radius**2, 0.0) ** 3
        else:
            value = xp.exp(-square / 2)
        factor = self.polynomial[0]
        for coefficient in self.polynomial[1:]:
            factor = factor * square + coefficient
        return factor * value

    def integral(self, u: Array) -> Array:
        """The integral of the kernel up to u, rescaled to run from zero to one."""
        even = Polynomial(self.polynomial[::-1])(Polynomial([0, 0, 1]))
        if self.compact:
            rising = (even * Polynomial([1, 0, -1 / self.radius**2]) ** 3).integ(lbnd=-self.radius)
            inside = jnp.clip(u, -self.radius, self.radius)
            return jnp.polyval(np.asarray(rising.coef[::-1], u.dtype), inside) / float(
                rising(self.radius)
            )
        # In Hermite polynomials, each term past the first integrates to minus the one before.
        first, *rest = poly2herme(even.coef)
        if not rest:
            return ndtr(u)
        u = jnp.clip(u, -30, 30)
        odd = np.asarray(herme2poly(rest)[::-1], u.dtype) / float(first * np.sqrt(2 * np.pi))
        return ndtr(u) - jnp.polyval(odd, u) * jnp.exp(-u * u / 2)

    @property
    def reach(self) -> int:
        """How many grid cells apart two rows must be to have no effect on each other."""
        return int(self.radius * self.nodes_per_bandwidth) + 5


KERNELS = {
    "gaussian": Kernel(2, (1.0,), False, 7.0, 12),
    "gaussian4": Kernel(4, (-1 / 3, 1.0), False, 7.5, 24),
    "gaussian6": Kernel(6, (1 / 15, -2 / 3, 1.0), False, 8.0, 32),
    "triweight": Kernel(2, (1.0,), True, 3.0, 32),
    "triweight4": Kernel(4, (-11 / 27, 1.0), True, 3.0, 48),
}


def get_kernel(name: str) -> Kernel:
    require_choice("kernel", name, KERNELS)
    return KERNELS[name]
