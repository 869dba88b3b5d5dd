"""1,000,000 rows with 20,000 and 1,000 absorbed levels, clustered, from a formula."""

import numpy as np
import pyfixest
from numpy.testing import assert_allclose

from tests.benchmarks import harness
from tests.benchmarks.bench_large import INSTRUMENTS, make_data
from weakid import IV2SLS


def run():
    data, rng = make_data(), np.random.default_rng(1)
    data = data.assign(
        worker=rng.integers(20_000, size=len(data)), firm=rng.integers(1000, size=len(data))
    )
    data["y"] += np.sin(data.worker) + np.cos(data.firm)
    instruments = " + ".join(INSTRUMENTS)

    def fit():
        model = IV2SLS.from_formula(
            f"y ~ [x ~ {instruments}] + w0 + w1", data, absorb=["worker", "firm"]
        )
        return model.fit("cluster", {"groups": "firm"})

    def peer():
        return pyfixest.feols(
            f"y ~ w0 + w1 | worker + firm | x ~ {instruments}", data, vcov={"CRV1": "firm"}
        )

    res, other = fit(), peer()
    assert_allclose(
        [res.params["x"], res.bse["x"]], [other.coef()["x"], other.se()["x"]], rtol=1e-5
    )
    del res, other
    ours, theirs = harness.best_times(lambda: str(fit().summary()), peer, repeats=5)
    yield harness.speedup(
        ("weakid: fit and summary, robust sets included", ours),
        (f"pyfixest {pyfixest.__version__}: fit alone", theirs),
        at_least=6,
    )
    yield harness.beside_limit(ours, data[["y", "x", "w0", "w1", *INSTRUMENTS]].to_numpy())
