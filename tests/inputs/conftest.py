"""A clean frame, and the check that another spelling of it gives the same fit."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def df():
    rng = np.random.default_rng(11)
    n = 300
    z, z2, w, u = rng.standard_normal((4, n))
    q, yr, g = rng.integers(0, 4, n), rng.integers(0, 3, n), rng.integers(0, 3, n)
    x = z + 0.5 * z2 + 0.4 * q + 0.3 * w + 0.6 * u + rng.standard_normal(n)
    columns = {"y": 0.5 * x + w + u, "x": x, "z": z, "z2": z2, "w": w + 5, "q": q, "yr": yr, "g": g}
    extras = {"age": rng.integers(20, 60, n), "cl": rng.integers(0, 40, n)}
    frame = pd.DataFrame({**columns, **extras, "wt": rng.uniform(0.5, 2, n)})
    untouched = frame.copy()
    yield frame
    pd.testing.assert_frame_equal(frame, untouched)
