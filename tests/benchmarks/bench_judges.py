"""UJIVE from 250,000 to 1,000,000 cases, with 1,000 judges who cross 5,000 absorbed levels."""

import numpy as np
import pandas as pd

from tests.benchmarks import harness
from weakid import JIVE


def task_of(nobs):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"judge": rng.integers(1000, size=nobs), "cell": rng.integers(5000, size=nobs)}
    )
    u, v = rng.standard_normal((2, nobs))
    data["x"] = 1.0 * (0.3 * rng.standard_normal(1000)[data.judge] + u + v > 0)
    data["y"] = 1.0 * (u > 0.5)
    return lambda: str(JIVE.from_formula("y ~ [x ~ C(judge)]", data, absorb="cell").fit().summary())


def run():
    large, small = task_of(1_000_000), task_of(250_000)
    times = harness.best_times(large, small, repeats=1)
    yield harness.growth(
        ("formula to summary, 1,000,000 cases", times[0]), ("250,000", times[1]), at_most=5
    )
    yield harness.footprint(
        ("peak extra memory, 1,000,000 cases", harness.peak_memory(large)),
        ("250,000", harness.peak_memory(small)),
        at_most=4.4,
    )
