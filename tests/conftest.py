import gc
import os
import subprocess
import sys
import tempfile
import warnings

import matplotlib
import pytest
from hypothesis import settings
from samples import MROZ, single_index

import jaxsemi as js
from jaxsemi._compile import Program
from jaxsemi._compile.effort import OPTIONS

QUICK = (
    "after_fit",
    "cache",
    "file_formats",
    "files",
    "input",
    "iterative",
    "released",
    "solve",
    "turnbull",
)

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def quick_compiler_flags():
    """Most of the suite's time is compiling. XLA aborts at a flag that it no longer knows."""
    flags = "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=0"
    quicker = f"{flags} --xla_cpu_use_fusion_emitters=false"
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1) + 1"]
    ended = subprocess.run(trial, env={**os.environ, "XLA_FLAGS": quicker}, capture_output=True)
    return flags if ended.returncode else quicker


def pytest_configure(config):
    """Workers and subprocesses share compiled programs, in a folder that is not the user's."""
    if "JAXSEMI_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXSEMI_CACHE_DIR"] = folder.name
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = quick_compiler_flags()
    gc.set_threshold(50_000, 20, 20)  # tracing makes many objects, and few cycles
    for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(threads, "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in QUICK and not item.get_closest_marker(
            "long_running"
        ):
            item.add_marker("quick")
    # Run the contract an estimator at a time, while its programs are still loaded.
    places = [place for place, item in enumerate(items) if item.path.name == "test_contract.py"]

    def case(item):
        return item.callspec.params["name"] if hasattr(item, "callspec") else ""

    for place, item in zip(places, sorted((items[p] for p in places), key=case), strict=True):
        items[place] = item


@pytest.fixture(autouse=True, scope="session")
def quick_compiling():
    """Most programs run for a moment. Those on many rows, and the score's searches, run longer."""
    usual, optimized = Program.effort, {"xla_backend_optimization_level": 1}

    def effort(program, longest):
        chosen = usual(program, longest)
        is_search = chosen == "thorough" and "score." in program.function.__module__
        return chosen if chosen == "full" or is_search else "least"

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Program, "effort", effort)
        for level in ("thorough", "full"):
            patch.setitem(OPTIONS, level, OPTIONS[level] | optimized)
        yield


@pytest.fixture(autouse=True)
def optimized_if_long_running(request, monkeypatch):
    if request.node.get_closest_marker("long_running"):
        monkeypatch.setattr(Program, "effort", lambda *_: "thorough")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def quiet():
    """For tests whose data deserve a warning that is not their subject."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxsemiWarning)
        yield


@pytest.fixture(scope="session")
def mroz():
    return js.datasets.load("mroz")


@pytest.fixture(scope="session")
def mroz_fit(mroz):
    return js.klein_spady(MROZ, mroz)


@pytest.fixture
def data():
    return single_index()
