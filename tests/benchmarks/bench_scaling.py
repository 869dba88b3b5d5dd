"""Time and memory from 1 to 10 million rows, in each shape. People and firms grow with the rows."""

from tests.benchmarks import harness
from tests.benchmarks.shapes import SHAPES, make_data


def measure(shape, data):
    def task():
        return shape.summary(data)

    return harness.best_times(task, repeats=2)[0], harness.peak_memory(task)


def run():
    small = make_data(1_000_000)
    large = make_data(10_000_000)
    for shape in SHAPES.values():
        time, memory = measure(shape, small)
        large_time, large_memory = measure(shape, large)
        yield harness.growth((shape.label, large_time), ("a tenth of the rows", time), at_most=13)
        yield harness.footprint(
            ("peak extra memory", large_memory), ("a tenth of the rows", memory), at_most=11
        )
