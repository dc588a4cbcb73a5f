import os
import tempfile
import warnings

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
    # Most of the time goes on compiling programs that then run for a moment.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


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
