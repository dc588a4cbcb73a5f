import os
import tempfile
import warnings

import matplotlib
import pytest
from hypothesis import settings
from samples import MROZ, single_index

import jaxsemi as js
from jaxsemi._compile import Program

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


def pytest_configure(config):
    """Workers and subprocesses share compiled programs, in a folder that is not the user's."""
    if "JAXSEMI_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXSEMI_CACHE_DIR"] = folder.name
    # Each worker has a core to itself at best.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
    for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(threads, "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in QUICK and not item.get_closest_marker(
            "simulation"
        ):
            item.add_marker("quick")
    # Run the contract an estimator at a time, while its programs are still loaded.
    places = [place for place, item in enumerate(items) if item.path.name == "test_contract.py"]

    def case(item):
        return item.callspec.params["name"] if hasattr(item, "callspec") else ""

    for place, item in zip(places, sorted((items[p] for p in places), key=case), strict=True):
        items[place] = item


@pytest.fixture(autouse=True)
def quick_compiling(request, monkeypatch):
    """Most tests run a program for a moment. Simulations compile theirs as users do."""
    if not request.node.get_closest_marker("simulation"):
        usual = Program.effort

        def effort(program, longest):
            chosen = usual(program, longest)
            # The score's searches run for longer than they take to compile.
            is_search = chosen == "thorough" and "score." in program.function.__module__
            return chosen if chosen == "full" or is_search else "least"

        monkeypatch.setattr(Program, "effort", effort)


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
