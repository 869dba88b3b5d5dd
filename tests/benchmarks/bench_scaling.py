"""Time and memory from 1 to 10 million rows: 10 controls, 5 instruments, 1,000 clusters."""

from tests.benchmarks import harness
from tests.benchmarks.bench_large import CONTROLS, INSTRUMENTS, make_data
from weakid import IV2SLS


def measure(nobs):
    data = make_data(nobs)

    def task():
        model = IV2SLS.from_formula(
            f"y ~ [x ~ {' + '.join(INSTRUMENTS)}] + {' + '.join(CONTROLS)}", data
        )
        return str(model.fit("cluster", {"groups": "cluster"}).summary())

    return harness.best_times(task, repeats=3)[0], harness.peak_memory(task)


def run():
    (time, memory), (large_time, large_memory) = measure(1_000_000), measure(10_000_000)
    yield harness.growth(
        ("formula to summary, 10,000,000 rows", large_time), ("1,000,000 rows", time), at_most=13
    )
    yield harness.footprint(
        ("peak extra memory, 10,000,000 rows", large_memory), ("1,000,000 rows", memory), at_most=11
    )
