"""50 million generated rows, with 5 million person clusters and person and year effects.

There are 10 controls and 5 instruments. WEAKID_ROWS sets another size.
"""

import os

from numpy.testing import assert_allclose

from tests.benchmarks import harness
from tests.benchmarks.generated import FORMULA, SLOPE, generated, in_own_process
from weakid import IV2SLS

ROWS = int(float(os.environ.get("WEAKID_ROWS", "5e7")))
SAMPLE_ROWS = 2_000_000
YEARS = 10


def by_person(rows, nobs, rng):
    return {"person": rows // YEARS, "year": 2000 + rows % YEARS}


def by_year(rows, nobs, rng):
    return {"person": rows % (nobs // YEARS), "year": 2000 + rows // (nobs // YEARS)}


def shuffled(rows, nobs, rng):
    """A prime multiplier permutes the rows."""
    return by_person(rows * 2_654_435_761 % nobs, nobs, rng)


def unbalanced(rows, nobs, rng):
    """Each row draws its labels, so a person may lack a year, have it twice, or be a singleton."""
    person = 10**9 + 7 * rng.integers(nobs // YEARS, size=len(rows))
    return {"person": person, "year": rng.integers(2000, 2000 + 2 * YEARS, size=len(rows))}


CASES = [(by_person, None), (by_year, None), (shuffled, None), (unbalanced, "weights")]


def fit(data, weights):
    model = IV2SLS.from_formula(FORMULA, data, absorb=["person", "year"], weights=weights)
    return model.fit("cluster", {"groups": "person"})


def figures(res):
    test = res.robust_test(SLOPE)
    bounds = res.robust_conf_set().intervals[0]
    others = [test.statistic, test.pvalue, res.overid_test().pvalue, res.df_resid]
    return [*res.params, *res.bse, *bounds, *others, *res.first_stage["x"].bse]


def summary(nobs, labels, weights):
    res = fit(generated(nobs, labels), weights)
    res.summary()
    assert res.nobs > 0.999 * nobs and SLOPE in res.robust_conf_set(alpha=0.001)


def run():
    for labels, weights in CASES:
        sample = generated(SAMPLE_ROWS, labels)
        found, expected = (figures(fit(x, weights)) for x in (sample, sample.compute()))
        assert_allclose(found, expected, rtol=1e-8)
        seconds, peak = in_own_process(summary, ROWS, labels, weights)
        name = f"{labels.__name__.replace('_', ' ')}{', weighted' * bool(weights)}: {seconds:.0f} s"
        yield harness.footprint(
            (f"{name}, peak of the process", peak), ("the limit", 4e9), at_most=1
        )
