"""Guggenberger and Smith (2005), section 3, with the paper's division by 2.

The paper draws its results and prints none, so each cell is a sentence of its text, read as a range.
"""

import numpy as np

from tests.replication.cells import Cell
from weakid.simulate import TimeSeriesIV

TABLE = "Guggenberger and Smith, section 3"
NO_SOLUTION = (
    "With 10 moments and windows of 21 in 200 rows, zero is often outside the convex hull. weakid then "
    "rejects, and warns. The paper does not say what it did; the samples with a solution agree with it."
)


def cells(runs):
    def run(k, ar, bandwidth, pi=0.01, theta=0.0):
        return runs.rates(
            TimeSeriesIV(pi, 0.5, ar, 0.0, bandwidth, "asymptotic", k, theta=theta), 5000
        )

    def cell(found, test, words, low, high):
        why = NO_SOLUTION * (k == 10 and found is smoothed and test in ("gel-lm", "gel-k"))
        return Cell(
            TABLE,
            f"k {k}, phi {ar}: {test} {words}",
            found[0][test],
            found[1],
            low,
            np.inf,
            high,
            explanation=why,
        )

    for k, ar in runs.some([(2, 0.5), (2, 0.9), (10, 0.5), (10, 0.9)], 3):
        unsmoothed, smoothed = run(k, ar, 0), run(k, ar, 10)
        for test in ("gel-lm", "k", "gel-k"):
            yield cell(unsmoothed, test, "is distorted unsmoothed", 7.5, 100)
            yield cell(smoothed, test, "rejects less at S = 10", 0, unsmoothed[0][test])
        yield cell(smoothed, "gel-lm", "is about nominal or less at S = 10", 0, 7.5)
        if k == 10:
            for test in ("gel-lm, solved", "gel-k, solved"):
                yield cell(smoothed, test, "is about nominal or less", 0, 7.5)
        for test in ("gelr", "gel-s"):
            yield cell(smoothed, test, "has worse size than LM", smoothed[0]["gel-lm"], 100)
        if k == 2:
            yield cell(smoothed, "gel-k", "still overrejects at S = 10", 5.5, 100)
        power = run(k, ar, 5, 0.5, -1.0)
        best, other = ("k", "gel-lm") if k == 2 else ("gel-lm", "k")
        yield cell(power, best, f"has more power than {other}", power[0][other], 100)
