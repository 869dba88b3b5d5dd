"""A billion generated rows with 10 controls, 5 instruments and 1,000 clusters.

WEAKID_ROWS sets another size.
"""

import os

from tests.benchmarks import harness
from tests.benchmarks.generated import FORMULA, SLOPE, generated, in_own_process
from weakid import IV2SLS

ROWS = int(float(os.environ.get("WEAKID_ROWS", "1e9")))


def clusters(rows, nobs, rng):
    return {"cluster": rng.integers(1000, size=len(rows))}


def summary(nobs):
    model = IV2SLS.from_formula(FORMULA, generated(nobs, clusters))
    res = model.fit("cluster", {"groups": "cluster"})
    assert "1000" in str(res.summary())
    assert res.nobs == nobs and SLOPE in res.robust_conf_set(alpha=0.001)
    assert abs(res.params["x"] - SLOPE) < 4 * res.bse["x"] < 100 / nobs**0.5


def run():
    labels = [f"{nobs:,} rows: formula to summary" for nobs in (ROWS, ROWS // 10)]
    seconds, peaks = zip(*(in_own_process(summary, x) for x in (ROWS, ROWS // 10)), strict=True)
    yield harness.growth(*zip(labels, seconds, strict=True), at_most=11)
    yield harness.footprint(*zip(labels, peaks, strict=True), at_most=1.1)
