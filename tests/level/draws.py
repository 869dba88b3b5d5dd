"""The p-values of three tests in draws from a design, through the public methods."""

import warnings

import numpy as np
from scipy import stats

from tests.level.designs import DESIGNS
from weakid import NotComputableError, WeakIDWarning

PIECE = 100
TESTS = ("default", "papers'", "Wald")
# The truth, a value that a useful test rejects, and one whose rejection means a bounded set.
NULLS = (0.0, 0.4, 1e6)


def pvalues(name, number, count=PIECE, tests=TESTS):
    """Return (count, tests, nulls). With two regressors, the second's null value is the truth."""
    rng = np.random.default_rng([number, *name.encode()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakIDWarning)
        fits = (DESIGNS[name](rng) for _ in range(count))
        return np.array([[_pvalues(res, test) for test in tests] for res in fits])


def _pvalues(res, test):
    m = len(getattr(res.model, "endogenous_names", [0]))
    nulls = np.outer(NULLS, np.eye(m)[0])
    if test == "Wald":
        distance, variance = (
            np.asarray(res.params)[-m:] - nulls,
            np.asarray(res.cov_params())[-m:, -m:],
        )
        return stats.chi2.sf(np.sum(distance @ np.linalg.pinv(variance) * distance, axis=1), m)
    try:
        return res.robust_pvalues(nulls, method="auto" if test == "default" else "clr")
    except NotComputableError:
        if test == "default":
            raise
        return np.ones(len(NULLS))
