"""What a first call costs, and what it leaves behind. Every process starts with an empty cache.

"profile" splits each estimator's first fit by program. Programs compile side by side, so their
times can sum to more than the whole.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from functools import partial
from itertools import cycle
from pathlib import Path

import every_estimator
import jax
import numpy as np
from benchmark import alone
from common import generator, options, probit_seconds, seconds, show
from every_estimator import CALLS, fit, table

import jaxsemi as js
from jaxsemi._compile import Program
from jaxsemi._compile.programs import _executable
from jaxsemi._models import options as shared
from jaxsemi._runtime import bucket
from jaxsemi._widening import spare

IMPORTS = "import jax, optax, pandas, formulaic"
MROZ = """
import jaxsemi as js
mroz = js.datasets.load("mroz")
fit = js.klein_spady("inlf ~ exper + educ + age + kidslt6", mroz)
print(fit.summary(), fit.marginal_effects(), fit.predict(mroz.head(), interval=True))
"""
FIRST_FIT = "import every_estimator as e; fit = e.fit({!r}, e.table(1000, 4))"
PHASES = {
    "jaxpr_trace": "tracing",
    "jaxpr_to_mlir_module": "lowering",
    "backend_compile": "compiling",
}
SMOOTH = [
    *("probit", "logit", "klein_spady", "sls", "smoothed_score", "valuation"),
    *("valuation, double-bounded", "control_function", "selection", "double_index", "censored"),
]


def process_seconds(code, cache):
    environment = {**os.environ, "JAXSEMI_CACHE_DIR": cache}
    here = Path(every_estimator.__file__).parent
    command = [sys.executable, "-W", "ignore", "-c", code]
    return seconds(
        partial(subprocess.run, command, env=environment, cwd=here, check=True, capture_output=True)
    )


def over_imports(label, code, repeats):
    """A first and a second run, each in turns with a process that only imports."""
    turns = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            turns.append([process_seconds(c, cache) for c in (IMPORTS, code, IMPORTS, code)])
    before, first, after, second = np.array(turns).T
    ratios = (np.median(times / (before + after) * 2) for times in (first, second))
    return {
        "process": label,
        "seconds": np.median(first),
        **dict(zip(("first run", "second"), ratios, strict=True)),
    }


def with_empty_cache(function, *arguments):
    warnings.simplefilter("ignore", js.JaxsemiWarning)
    with tempfile.TemporaryDirectory() as os.environ["JAXSEMI_CACHE_DIR"]:
        return function(*arguments)


def recorded_phases():
    """A list that grows by (phase, program, start, end) as JAX works."""
    spans = []

    def record(event, start, end, fun_name=""):
        if phase := PHASES.get(event.split("/")[-1].removesuffix("_duration")):
            spans.append((phase, re.sub(r"^jit\(|\)$|_[0-9a-f]{32}", "", fun_name), start, end))

    jax.monitoring.register_event_time_span_listener(record)
    return spans


def profile(label):
    spans = recorded_phases()
    fit(label, table(1000, 4))
    programs = {name for phase, name, *_ in spans if phase == "compiling"} - {"<lambda>"}
    times = defaultdict(lambda: dict.fromkeys(PHASES.values(), 0.0))
    for phase, name, start, end in spans:
        if name in programs:  # the rest are traced within these
            times[name][phase] += end - start
    return [{"estimator": label, "program": name, **own} for name, own in times.items()]


def respecified(label, count):
    """After a fit of 3 to 8 regressors on 500 to 2,000 rows: one more, and a tenth fewer.

    Any program that the first fit did not load counts as a miss, however quick the disk makes it.
    """
    times, missed = [], []
    for rows, regressors in zip(map(int, np.geomspace(500, 2000, count)), cycle(range(3, 9))):
        _executable.cache_clear()
        data = table(rows, regressors + 1)
        fit(label, data.drop(columns=f"x{regressors}"))
        loaded = _executable.cache_info().misses
        times.append(seconds(partial(fit, label, data[: rows - rows // 10])))
        missed.append(_executable.cache_info().misses > loaded)
    quick = np.array(times)[~np.array(missed)]
    return {
        "estimator": label,
        "cases": count,
        "compile nothing": len(quick),
        "and take under a second": int(np.sum(quick < 1)),
    }


def edges():
    """How often a bucket's edge lies between two sizes, with rows even in their logarithm."""
    for low, high in ((500, 2000), (2000, 60_000)):
        sizes = np.geomspace(low, high, 2000).astype(int)
        crossed = np.mean([bucket(n) != bucket(n - n // 10) for n in sizes])
        yield {"change": f"a tenth fewer of {low:,} to {high:,} rows", "crosses an edge": crossed}
    crossed = np.mean([spare(count) == 0 for count in range(1, 17)])
    yield {"change": "one more of 1 to 16 columns", "crosses an edge": crossed}


def inside_programs(label, rows):
    """A warm fit, less the time to read its formula; and a probit's with its errors."""
    spent, run, checked_fit = {"programs": 0.0, "fit": 0.0}, Program.__call__, shared.checked_fit

    def timed(name, function, *arguments):
        started = time.perf_counter()
        found = jax.block_until_ready(function(*arguments))
        spent[name] += time.perf_counter() - started
        return found

    data = table(rows, 4)
    cold = seconds(partial(fit, label, data))
    Program.__call__ = lambda *arguments: timed("programs", run, *arguments)
    shared.checked_fit = partial(timed, "fit", checked_fit)
    warm = np.median([seconds(partial(fit, label, data)) for _ in range(3)])
    probit = probit_seconds(data["y"], data.filter(regex=r"^x\d"))
    return {
        "estimator": label,
        "cold s": cold,
        "warm s": warm,
        "over a probit": warm / probit,
        "share in programs": spent["programs"] / spent["fit"],
    }


def many_models(count):
    """Each fit has its own estimator, rows and regressors. It needs Linux's /proc."""
    rng, labels, rows = generator("many models"), [*CALLS], []
    for done in range(1, count + 1):
        data = table(int(200 * 10 ** rng.random()), int(rng.integers(3, 12)), done)
        try:
            fit(labels[done % len(labels)], data)
        except js.DataError as error:
            print(f"Fit {done} was refused: {error}")
        if done % max(count // 10, 1) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            rows.append(
                {"fits": done, "GB": pages * os.sysconf("SC_PAGE_SIZE") / 1e9, "maps": maps}
            )
    return rows


if __name__ == "__main__":
    parts = ("script", "first", "profile", "respecify", "device", "memory")
    args = options(__doc__, samples=12, parts=parts)
    labels, apart = [*CALLS][: 1 if args.quick else None], partial(alone, with_empty_cache)
    if "script" in args.only:
        show(
            "Over the imports", [over_imports("Klein-Spady on mroz", MROZ, 1 if args.quick else 7)]
        )
    if "first" in args.only:
        firsts = (over_imports(label, FIRST_FIT.format(label), 1) for label in labels)
        show("A fit of 1,000 rows, over the imports", firsts)
    if "profile" in args.only:
        show("Seconds in a first fit", (row for label in labels for row in apart(profile, label)))
    if "respecify" in args.only:
        show("Buckets", edges())
        show("Another specification", (apart(respecified, label, args.samples) for label in labels))
    if "device" in args.only:
        rows = 70_000 if args.quick else 1_000_000
        cells = (apart(inside_programs, label, rows) for label in SMOOTH[: len(labels)])
        show(f"{rows:,} rows", cells)
    if "memory" in args.only:
        show("Different fits in one process", apart(many_models, 3 if args.quick else 500))
