"""1,000,000 rows, 10 controls, 5 instruments and 1,000 clusters, from a formula."""

import pandas as pd
import pyfixest
from numpy.testing import assert_allclose

from tests import samples
from tests.benchmarks import harness
from weakid import IV2SLS

CONTROLS = [f"w{j}" for j in range(10)]
INSTRUMENTS = [f"z{j}" for j in range(5)]


def make_data(nobs=1_000_000):
    sample = samples.draw(0, n=nobs, k=5, n_controls=11, concentration=50_000, n_clusters=(1000, 2))
    return pd.DataFrame(
        {
            "y": sample.dependent,
            "x": sample.endogenous[:, 0],
            **dict(zip(CONTROLS, sample.controls[:, 1:].T, strict=True)),
            **dict(zip(INSTRUMENTS, sample.instruments.T, strict=True)),
            "cluster": sample.groups[:, 0],
        }
    )


def pyfixest_fit(data):
    formula = f"y ~ {' + '.join(CONTROLS)} | x ~ {' + '.join(INSTRUMENTS)}"
    return pyfixest.feols(formula, data, vcov={"CRV1": "cluster"})


def run():
    data = make_data()
    controls, instruments = " + ".join(CONTROLS), " + ".join(INSTRUMENTS)

    def fit():
        model = IV2SLS.from_formula(f"y ~ [x ~ {instruments}] + {controls}", data)
        return model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})

    def ours():
        return str(fit().summary())

    def peer():
        return pyfixest_fit(data)

    res, other = fit(), peer()
    assert_allclose(
        [res.params["x"], res.bse["x"]], [other.coef()["x"], other.se()["x"]], rtol=1e-6
    )
    del res, other

    our_time, peer_time = harness.best_times(ours, peer, repeats=5)
    yield harness.speedup(
        ("weakid: fit and summary, robust sets included", our_time),
        (f"pyfixest {pyfixest.__version__}: fit alone", peer_time),
        at_least=9,
    )
    yield harness.beside_limit(our_time, data.to_numpy(float))
    yield harness.footprint(
        ("weakid: peak extra memory", harness.peak_memory(ours)),
        ("the numeric data", data.memory_usage(index=False).sum()),
        at_most=1.5,
    )
