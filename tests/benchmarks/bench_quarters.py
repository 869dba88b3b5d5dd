"""A design shaped like Angrist and Krueger's: 329,509 rows, 180 instruments, 60 controls, HC1."""

import linearmodels
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from tests.benchmarks import harness
from weakid import IV2SLS

FORMULA = "y ~ [x ~ C(quarter):C(year) + C(quarter):C(state)] + C(year) + C(state)"


def run():
    n, rng = 329_509, np.random.default_rng(0)
    data = pd.DataFrame(
        {
            name: rng.integers(levels, size=n)
            for name, levels in (("quarter", 4), ("year", 10), ("state", 51))
        }
    )
    u, v = rng.standard_normal((2, n))
    data["x"] = 12 + 0.06 * data.quarter + 3 * v + u
    data["y"] = 0.08 * data.x + 0.6 * u
    res = IV2SLS.from_formula(FORMULA, data).fit("HC1")
    design = res.model._dataset.design
    assert design.controls.shape[1:] + design.instruments.shape[1:] == (60, 180)

    def ours():
        return str(IV2SLS.from_formula(FORMULA, data).fit("HC1").summary())

    fitted = []

    instruments = design.instruments

    def peer():
        fitted[:] = [
            linearmodels.IV2SLS(
                design.dependent, design.controls, design.endogenous, instruments
            ).fit(debiased=True)
        ]

    our_time, peer_time = harness.best_times(ours, peer, repeats=1)
    assert_allclose(
        [res.params["x"], res.bse["x"]],
        [fitted[0].params.iloc[-1], fitted[0].std_errors.iloc[-1]],
        rtol=1e-6,
    )
    yield harness.speedup(
        ("weakid: formula to summary, robust sets included", our_time),
        (f"linearmodels {linearmodels.__version__}: fit from arrays", peer_time),
        at_least=15,
    )
    yield harness.footprint(
        ("weakid: peak extra memory", harness.peak_memory(ours)), ("the limit", 5e8), at_most=1
    )
