"""The homoskedastic AR, K and CLR sets for Card's data, from arrays."""

from importlib.metadata import version

import numpy as np
from ivmodels.tests import (
    inverse_anderson_rubin_test,
    inverse_conditional_likelihood_ratio_test,
    inverse_lagrange_multiplier_test,
)
from numpy.testing import assert_allclose

from tests import samples
from tests.benchmarks import harness
from weakid import IV2SLS


def run():
    data = samples.load_card()
    y = data["lwage"].to_numpy(float)
    x = data[["educ"]].to_numpy(float)
    z = data[["nearc2", "nearc4"]].to_numpy(float)
    controls = data[["exper", "expersq", "black", "south"]].to_numpy(float)
    with_constant = np.column_stack([np.ones(len(y)), controls])

    def ours():
        res = IV2SLS(y, with_constant, x, z).fit()
        return [res.robust_conf_set(method=method) for method in ("ar", "k", "clr")]

    def peer():
        return [
            inverse_anderson_rubin_test(z, x, y, C=controls, critical_values="f"),
            inverse_lagrange_multiplier_test(z, x, y, C=controls),
            inverse_conditional_likelihood_ratio_test(z, x, y, C=controls),
        ]

    assert_allclose(ours()[-1].intervals, peer()[-1].boundaries, rtol=1e-4)

    our_time, peer_time = harness.best_times(ours, peer, repeats=20)
    yield harness.speedup(
        ("weakid: fit and three sets", our_time),
        (f"ivmodels {version('ivmodels')}: three inversions", peer_time),
        at_least=10,
    )
