"""One SR-CQLR test of 4 parameters with 8 moments."""

import numpy as np
from numpy.testing import assert_allclose

from tests import literal, samples
from tests.benchmarks import harness


def run():
    sample = samples.draw(0, k=8, m=4, concentration=10)
    res, null = sample.fit("HC0"), np.full(4, 0.4)
    statistic, d = literal.Model(sample, "HC0").robust_statistics(null)[2:]
    rng = np.random.default_rng(0)

    def ours():
        return res.robust_test(null, "clr").pvalue

    def peer():
        z = rng.standard_normal((5000, 8, 1))
        joined = np.concatenate([z, np.broadcast_to(d, (5000, 8, 4))], axis=2)
        products = joined.transpose(0, 2, 1) @ joined
        return np.mean(products[:, 0, 0] - np.linalg.eigvalsh(products)[:, 0] > statistic)

    assert_allclose(ours(), peer(), atol=0.03)
    our_time, peer_time = harness.best_times(ours, peer, repeats=20)
    yield harness.speedup(
        ("weakid: statistic and p-value", our_time),
        ("NumPy: 5,000 stacked eigendecompositions", peer_time),
        at_least=5,
    )
