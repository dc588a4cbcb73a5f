"""Every estimator on a GPU and on the CPU: whether they agree, and how long each takes.

    python experiments/gpu_check.py [--rows 100000]

Estimates should agree to a hundredth of a standard error, and errors to 2%. A random search may
end at another point of about the same score, so it is held to one standard error, and its errors to
50%. The exit status is 1 if any estimator fails. `--device cpu` only shows that this script runs.
"""

import sys
from contextlib import suppress
from functools import partial

import jax
import numpy as np
from common import cold_and_warm, options, show
from every_estimator import CALLS, fit, table

import jaxsemi as js

SEARCHES = ("max_score", "two_stage_score")
MOST_ROWS = {"two_stage_score": 5000}  # its first stage takes every pair of rows


def numbers(label, data, device):
    """The estimates and errors of the coefficients and any effects, and the seconds to fit."""
    fits = []
    with jax.default_device(device):
        times = cold_and_warm(lambda: fits.append(fit(label, data, **placed(label, device))), 1)
        tables = [fits[-1].tidy()]
        if hasattr(fits[-1], "marginal_effects"):
            with suppress(js.DataError):  # this model has none
                tables.append(fits[-1].marginal_effects())
    return np.vstack([t[["estimate", "std_error"]] for t in tables]).T, times


def placed(label, device):
    return {} if label == "turnbull" else {"device": device}


def comparison(label, rows, device):
    data = table(min(rows, MOST_ROWS.get(label, rows)), 4)
    on = partial(numbers, label, data)
    ((ours, errors), cpu), ((theirs, their_errors), other) = map(
        on, (jax.devices("cpu")[0], device)
    )
    known = np.isfinite(errors) & (errors > 0)
    gap = np.max(abs(ours - theirs)[known] / errors[known])
    change = np.max(abs(their_errors[known] / errors[known] - 1))
    limits = (1, 0.5) if label in SEARCHES else (0.01, 0.02)
    return {
        "estimator": label,
        "rows": f"{len(data):,}",
        "agrees": "yes" if gap <= limits[0] and change <= limits[1] else "NO",
        "gap in errors": gap,
        "change in errors": change,
        "CPU cold s": cpu[0],
        "CPU warm s": cpu[1],
        "cold s": other[0],
        "warm s": other[1],
    }


if __name__ == "__main__":
    args = options(
        __doc__, rows="how many rows (default 100,000)", device="gpu (the default) or cpu"
    )
    try:
        device = jax.devices(args.device or "gpu")[0]
    except RuntimeError:
        sys.exit("JAX finds no GPU. Install jaxsemi's 'cuda' extra.")
    rows, results = 1000 if args.quick else int(args.rows or 100_000), []

    def compared(label):
        results.append(comparison(label, rows, device))
        return results[-1]

    show(f"{device.device_kind} beside the CPU", map(compared, CALLS))
    sys.exit(any(row["agrees"] == "NO" for row in results))
