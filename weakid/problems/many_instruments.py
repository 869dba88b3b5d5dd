"""When a linear model's instruments are too many for the methods that form their variance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from weakid.core.variance.leave_out import count_pairs
from weakid.errors import NotComputableError
from weakid.problems.jackknife import NoValidTestError

if TYPE_CHECKING:
    from weakid.problems.linear import LinearProblem

# The jackknife has more power from this many instruments if the small-sample variance has fewer than so
# many degrees of freedom for each, and from the third figure if that variance needs its guard.
JACKKNIFE_FROM = 20
_LEAST_DF_EACH = 3
_GUARDED_FROM = 40
# With fewer clusters, the signs of their sums all agree more than 5% of the time.
_FEWEST_CLUSTERS = 6
# The limits of a variance that is formed unasked, in about half a minute: in k, in n·k and in n·k².
_MOST_INSTRUMENTS = 2000
_MOST_ENTRIES = 2.5e8
_MOST_OPERATIONS = 2e11
# And those of a jackknife: in rows, and in pairs of rows within clusters.
_MOST_ROWS = 10**5
_MOST_PAIRS = 2 * 10**6


def affords_variance(problem: LinearProblem) -> bool:
    n = problem.nobs
    k = problem.n_moments
    is_small = k <= _MOST_INSTRUMENTS and n * k <= _MOST_ENTRIES and n * k * k <= _MOST_OPERATIONS
    return is_small or not problem.is_wide


def affords_jackknife(problem: LinearProblem) -> bool:
    """Tell whether a jackknife that nobody asked for costs no more than a few seconds or the variance."""
    is_small = problem.nobs <= _MOST_ROWS or problem.n_moments >= JACKKNIFE_FROM
    return is_small and all(
        count_pairs(way) <= _MOST_PAIRS for way in problem.covariance.cluster_ways()
    )


def jackknife_is_better(problem: LinearProblem) -> bool:
    """Tell whether it exists, and the small-sample tests do not, or are slow, or have less power."""
    covariance = problem.covariance
    k = problem.n_moments
    count = covariance.n_clusters or math.inf
    if (
        not covariance.capabilities.can_leave_out
        or count < _FEWEST_CLUSTERS
        or not problem.is_overidentified
    ):
        return False
    if not problem.needs_jackknife:
        may_gain = (
            k >= JACKKNIFE_FROM and covariance.capabilities.is_robust and affords_jackknife(problem)
        )
        found = problem.small_sample if may_gain else None
        if found is None or not (
            found.df < _LEAST_DF_EACH * k or (found.guard and k >= _GUARDED_FROM)
        ):
            return False
    try:
        problem.jackknife_sums()
    except NoValidTestError:
        return problem.is_wide  # where it says so at once, and the other tests would take long to
    except NotComputableError:
        return False
    return True
