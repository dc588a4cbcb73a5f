import gc
import os
import tempfile
import warnings
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings
from samples import MROZ, single_index

import jaxsemi as js

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and subprocesses share compiled programs, in a folder that is not the user's."""
    if "JAXSEMI_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXSEMI_CACHE_DIR"] = folder.name


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Each takes hundreds of memory maps. Linux allows 65,530, and XLA crashes beyond that."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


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
