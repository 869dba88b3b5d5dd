"""UJIVE on the patent examiner study: 34,435 rows, 5,915 examiners and 2,779 absorbed levels."""

import warnings

import numpy as np  # noqa: F401, the formula calls it
import pyfixest

from tests.benchmarks import harness, shapes
from tests.benchmarks.bench_shapes import pyfixest_fit
from tests.level import studies
from weakid import JIVE, CollinearityWarning


def run():
    try:
        data = studies.read("fhl")
    except studies.MissingStudyError as error:
        print(f"  skipped: {error}")
        return
    million = shapes.make_data()

    def ours():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CollinearityWarning)
            formula = "np.log1p(patents) ~ [dallowed ~ C(examiner)]"
            return str(JIVE.from_formula(formula, data, absorb="ind_year").fit().summary())

    our_time, peer_time = harness.best_times(
        ours, lambda: pyfixest_fit(shapes.SHAPES["clusters"], million), repeats=1
    )
    yield harness.growth(
        ("weakid: formula to summary", our_time),
        (f"pyfixest {pyfixest.__version__}: a fit of 1,000,000 rows", peer_time),
        at_most=20,
    )
    yield harness.footprint(
        ("weakid: peak extra memory", harness.peak_memory(ours)), ("the limit", 4e9), at_most=1
    )
