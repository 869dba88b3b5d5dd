"""Conley's errors at 50,000 and 200,000 places, with about 100 neighbours each."""

import numpy as np

from tests.benchmarks import harness
from weakid import IV2SLS


def task(count):
    rng = np.random.default_rng(0)
    coords = rng.random((count, 2)) * np.sqrt(count / 500)
    z, u, v = rng.standard_normal((3, count))
    model = IV2SLS(u, np.ones(count), z + u + v, z)
    return lambda: str(model.fit("conley", {"coords": coords, "cutoff": 28}).summary())


def run():
    large, small = task(200_000), task(50_000)
    labels = "200,000 places: fit and summary", "50,000 places"
    times = harness.best_times(large, small, repeats=1)
    yield harness.growth(*zip(labels, times, strict=True), at_most=6)
    yield harness.footprint(
        *zip(labels, map(harness.peak_memory, (large, small)), strict=True), at_most=4.4
    )
