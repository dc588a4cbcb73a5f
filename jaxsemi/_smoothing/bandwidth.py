"""Rules for the bandwidth of a regression on an index, in standard deviations of the index.

The constants were chosen by simulation for the coverage of the coefficients' intervals.
"""

import numpy as np

from jaxsemi._smoothing.kernels import Kernel

_RATES = {2: 1 / 5, 4: 1 / 7, 6: 1 / 9}
# The local-constant fit has a further bias term, which a narrower kernel offsets.
_FACTORS = {"linear": 1.0, "constant": 0.7}


def reference_bandwidth(constant: float, rows: float, smoother: str, kernel: Kernel) -> float:
    return constant * _FACTORS[smoother] * rows ** -_RATES[kernel.order]


def noise_factor(unexplained: float) -> float:
    """Widens the kernel when the index explains little of the outcome's variance.

    The noise in the link's slope then stays a steady fraction of the slope; more of it
    would inflate the bread of the sandwich and shorten the intervals.
    """
    return float(np.clip((unexplained / max(1 - unexplained, 1e-3)) ** 0.25, 0.8, 1.5))
