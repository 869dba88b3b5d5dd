"""Tests and doctests draw off screen, close what they draw, and run quickly."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# The tests' matrices are small, and their workers fill the cores already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the garbage collector the imported modules and the collected tests."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
