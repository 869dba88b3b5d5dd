"""The summary of two endogenous regressors on Mroz's data, beside that of one."""

from tests import samples
from tests.benchmarks import harness
from weakid import IV2SLS

INSTRUMENTS = "age + kidslt6 + motheduc + fatheduc"


def run():
    data = samples.load_mroz()
    two = IV2SLS.from_formula(f"lwage ~ [educ + exper ~ {INSTRUMENTS}]", data)
    one = IV2SLS.from_formula(f"lwage ~ [educ ~ {INSTRUMENTS}] + exper", data)
    times = harness.best_times(
        lambda: two.fit("HC1").summary(), lambda: one.fit("HC1").summary(), repeats=10
    )
    yield harness.growth(("two regressors", times[0]), ("one regressor", times[1]), at_most=10)
