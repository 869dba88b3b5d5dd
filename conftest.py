"""Tests and doctests draw off screen, and close what they draw."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# The tests' matrices are small, and their workers fill the cores already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
