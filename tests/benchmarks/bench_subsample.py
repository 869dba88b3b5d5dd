"""Subsampling: calibration, the cost in rows and block size, and the default call on Card's data.

The calibration of the block size is Algorithm 4.1 of Guggenberger and Wolf (2004).
"""

import linearmodels
from numpy.testing import assert_allclose

from tests import samples
from tests.benchmarks import harness
from weakid import IV2SLS

SIZES = [4, 6, 8, 10, 15, 20, 25, 30, 35]
# The answers of seed 0, which fewer draws or blocks would change.
CARD_RATES = [0.02, 0.019, 0.019, 0.022, 0.021, 0.027, 0.033]
CARD_SET = [(0.1742329127, 0.3602550800)]


def run():
    sample = samples.draw(0, n=100, k=3, n_controls=0)
    res, blocks = (
        sample.fit(),
        [sample.take(slice(at, at + size)) for size in SIZES for at in range(0, 60, 6)],
    )

    def calibrate():
        return res.subsample(
            0.5, "wald", block_size=SIZES, blocks="consecutive", critical="plain", rng=0
        )

    def refits():
        return [
            linearmodels.IV2SLS(b.dependent, None, b.endogenous, b.instruments)
            .fit(cov_type="unadjusted")
            .tstats
            for b in blocks
        ]

    ours, theirs = harness.best_times(calibrate, refits, repeats=5)
    total = 1000 * sum(101 - size for size in SIZES)
    yield harness.speedup(
        ("weakid: 1,000 pseudo-samples, nine sizes", ours),
        (f"linearmodels: {len(blocks)} blocks, scaled to {total:,}", theirs * total / len(blocks)),
        at_least=3000,
    )

    small, large = (samples.draw(0, n=n).fit() for n in (100_000, 1_000_000))

    def fixed(fit, size):
        return lambda: fit.subsample(0.5, block_size=size, blocks="consecutive", progress=False)

    tenth, whole, wide = harness.best_times(
        fixed(small, 100), fixed(large, 100), fixed(large, 10_000), repeats=3
    )
    yield harness.growth(
        ("1,000,000 rows, blocks of 100", whole), ("100,000 rows", tenth), at_most=13
    )
    yield harness.growth(
        ("1,000,000 rows, blocks of 10,000", wide), ("blocks of 100", whole), at_most=1.3
    )
    yield harness.footprint(
        ("peak extra memory, 1,000,000 rows", harness.peak_memory(fixed(large, 10_000))),
        ("the limit", 1e9),
        at_most=1,
    )

    data = samples.load_card().assign(const=1.0)
    card = IV2SLS.from_formula(samples.CARD_FORMULA, data).fit("HC1")
    parts = (
        data.lwage,
        data[["const", "exper", "expersq", "black", "south"]],
        data.educ,
        data[["nearc2", "nearc4"]],
    )
    parts = [part.to_numpy(float) for part in parts]
    test = card.subsample("educ = 0.1", rng=0, progress=False)
    assert_allclose(test.calibration.rejection_rate, CARD_RATES, rtol=1e-8)
    assert_allclose([test.block_size, len(test.draws), test.pvalue], [219, 2000, 0.0005])
    found = card.bootstrap(rng=0, progress=False).conf_set()
    assert_allclose(found.intervals, CARD_SET, rtol=1e-8)
    ours, theirs, inverted = harness.best_times(
        lambda: card.subsample("educ = 0.1", rng=0, progress=False),
        lambda: [linearmodels.IV2SLS(*parts).fit() for _ in range(20)],
        lambda: card.bootstrap(rng=0, progress=False).conf_set(),
        repeats=5,
    )
    one_fit = "linearmodels: one fit of Card", theirs / 20
    yield harness.growth(("the default subsample()", ours), one_fit, at_most=80)
    yield harness.growth(("the default bootstrap() and its set", inverted), one_fit, at_most=40)
