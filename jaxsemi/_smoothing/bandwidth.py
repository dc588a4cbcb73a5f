"""Rules for the bandwidth of a regression on an index, in standard deviations of the index.

The constants were chosen by simulation for the coverage of the coefficients' intervals.
"""

from typing import Any

import numpy as np

from jaxsemi._arrays import Values, namespace
from jaxsemi._smoothing.kernels import Kernel

_RATES = {2: 1 / 5, 4: 1 / 7, 6: 1 / 9}
# The local-constant fit has a further bias term, which a narrower kernel offsets.
_LOCAL_CONSTANT = 0.7
_STEADY_SLOPE = 60.0
# 2 fit(h) - fit(sqrt(2) h) lacks the leading term of the bias (Schucany and Sommers, 1977).
WIDTHS, DEBIASED = np.array([1, 2**0.5]), np.array([2.0, -1.0])
# Averaging over rows removes the noise of a narrower kernel, but not the bias of a wide one.
AVERAGING = 0.6


def reference_bandwidth(constant: float, rows: float, smoother: str, kernel: Kernel) -> float:
    return (
        constant
        * (_LOCAL_CONSTANT if smoother == "constant" else 1.0)
        * rows ** -_RATES[kernel.order]
    )


def noise_factor(unexplained: Values) -> Values:
    """Widens the kernel when the index explains little of the outcome's variance.

    The noise in the link's slope then stays a steady fraction of the slope; more of it
    would inflate the bread of the sandwich and shorten the intervals.
    """
    xp = namespace(unexplained)
    return xp.clip((unexplained / xp.maximum(1 - unexplained, 1e-3)) ** 0.25, 0.8, 1.5)


def widened_for_signal(bandwidth: Any, strength: Any) -> Any:
    """At least wide enough for the link's slope to stand out from its noise.

    With `strength` the index's chi-squared, that noise has a relative variance in proportion to
    1 / (strength * bandwidth^3). The limit falls as n^(-1/3), so it binds only in small samples.
    """
    least = (_STEADY_SLOPE / namespace(strength).maximum(strength, 10.0)) ** (1 / 3)
    return (bandwidth**6 + least**6) ** (1 / 6)
