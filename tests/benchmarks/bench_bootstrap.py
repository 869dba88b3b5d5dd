"""The bootstrap: 9,999 draws on Card's data, and its cost in the number of rows."""

from functools import partial

import linearmodels
import numpy as np

from tests import samples
from tests.benchmarks import harness
from weakid import IV2SLS

REFITS = 100


def extra_draws(res, hypothesis, **options):
    """The time of 100,000 draws, net of the pass over the rows that any number of them needs."""
    few, many = harness.best_times(
        *(
            lambda count=count: res.bootstrap(
                hypothesis, n_resamples=count, rng=0, progress=False, **options
            )
            for count in (100, 100_100)
        ),
        repeats=5,
    )
    return many - few


def run():
    data, rng = samples.load_card().assign(const=1.0), np.random.default_rng(0)
    res = IV2SLS.from_formula(samples.CARD_FORMULA, data).fit()
    w, z = (
        data[["const", "exper", "expersq", "black", "south"]].to_numpy(float),
        data[["nearc2", "nearc4"]].to_numpy(float),
    )
    u, first = res.resid.to_numpy(), res.first_stage["educ"]
    fitted, v = first.fittedvalues.to_numpy(), first.resid.to_numpy()

    def refits():
        for rows in rng.integers(len(u), size=(REFITS, len(u))):
            linearmodels.IV2SLS(u[rows], w, fitted + v[rows], z).fit(cov_type="unadjusted").sargan  # noqa: B018

    ours, theirs = harness.best_times(
        lambda: res.bootstrap("overid", "sargan", dgp="iv-r", rng=0), refits, repeats=3
    )
    yield harness.speedup(
        ("weakid: 9,999 residual draws", ours),
        (f"linearmodels: {REFITS} refits, scaled", theirs * 9999 / REFITS),
        at_least=100,
    )

    small, large = (samples.draw(0, n=n, n_clusters=(50, 2)) for n in (10_000, 1_000_000))
    for label, covariance, hypothesis, options in (
        ("parametric", "nonrobust", "overid", {"scheme": "parametric"}),
        ("wild cluster AR", "cluster", 0.5, {}),
    ):
        times = [
            extra_draws(sample.fit(covariance), hypothesis, **options) for sample in (large, small)
        ]
        yield harness.growth(
            (f"100,000 {label} draws, 1,000,000 rows", times[0]),
            ("the same, 10,000 rows", times[1]),
            at_most=1.5,
        )
    for covariance, hypothesis, method in (
        ("nonrobust", "overid", "auto"),
        ("HC1", 0.5, "clr"),
        ("cluster", 0.5, "ar"),
    ):
        task = partial(
            large.fit(covariance).bootstrap, hypothesis, method, n_resamples=49, progress=False
        )
        peak = harness.peak_memory(task)
        yield harness.footprint(
            (f"peak extra memory, 1,000,000 rows, {covariance}", peak),
            ("the limit", 1e9),
            at_most=1,
        )
