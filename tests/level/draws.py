"""The p-values of three tests in draws from a design, through the public methods."""

import warnings

import numpy as np
from scipy import stats

from tests.level.designs import DESIGNS
from weakid import JIVE, NotComputableError, WeakIDWarning

PIECE = 100
TESTS = ("default", "papers'", "Wald")
# The truth, a value that a useful test rejects, and one whose rejection means a bounded set.
NULLS = (0.0, 0.4, 1e6)


def pvalues(name, number, count=PIECE, tests=TESTS):
    """Return (count, tests, nulls). A joint test's other null values are the truth. NaN is no test."""

    def one(rng):
        res = DESIGNS[name](rng)
        return [_pvalues(res, test, _tested(res, name)) for test in tests]

    return drawn_from(name, number, count, one)


def drawn_from(name, number, count, one):
    """Return what `one` makes of a generator, `count` times, in the design's piece of this `number`."""
    rng = np.random.default_rng([number, *name.encode()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakIDWarning)
        return np.array([one(rng) for _ in range(count)], dtype=float)


def rates(drawn):
    """Return the percent of p-values below 0.05, among the draws that have one."""
    made = np.isfinite(drawn).sum(axis=0)
    return 100 * (drawn < 0.05).sum(axis=0) / np.where(made, made, np.nan)


def _tested(res, name):
    """The positions of the coefficients under test."""
    targets = list(range(len(res.params)))[-len(getattr(res.model, "endogenous_names", [0])) :]
    if name.startswith("a control"):
        return [targets[0] - 1]
    return targets[:1] if name.startswith("one of") else targets


def _pvalues(res, test, at):
    nulls, names = np.outer(NULLS, np.eye(len(at))[0]), [res.model.exog_names[j] for j in at]
    is_ujive = isinstance(res.model, JIVE)
    if test == "Wald" and is_ujive and not res._problem.jackknife_f > 4.14:
        return np.full(len(NULLS), np.nan)
    if test == "papers'" and res._problem.is_wide:  # it would take too long
        return np.full(len(NULLS), np.nan)
    if test == "Wald":
        distance = np.asarray(res.params)[at] - nulls
        precision = np.linalg.pinv(np.asarray(res.cov_params())[np.ix_(at, at)])
        return stats.chi2.sf(np.sum(distance @ precision * distance, axis=1), len(at))
    try:
        return res.robust_pvalues(nulls, names, "auto" if test == "default" else "clr")
    except NotComputableError:
        if test == "default":
            raise
        return np.full(len(NULLS), np.nan)
