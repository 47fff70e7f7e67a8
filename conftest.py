"""Settings for the tests and the docstring examples alike."""

import gc
import os
import sys

import pytest
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "Agg"


def pytest_collection_finish():
    """Collect garbage less often. To freeze the heap would mislead older hypothesis."""
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """Test workers that each start a thread per core only wait on each other."""
    with threadpool_limits(1):
        yield
