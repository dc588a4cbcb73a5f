import warnings

import pytest

import jaxsemi as js


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxsemiWarning)
        yield
