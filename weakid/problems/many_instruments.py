"""When a linear model's instruments are too many for the methods that form their variance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from weakid import thresholds
from weakid.core.variance.leave_out import count_pairs
from weakid.errors import NotComputableError
from weakid.problems.jackknife import NoValidTestError

if TYPE_CHECKING:
    from weakid.problems.linear import LinearProblem

# The limits of a variance that is formed unasked, in about half a minute: in k, in n·k and in n·k².
_MOST_INSTRUMENTS = 2000
_MOST_ENTRIES = 2.5e8
_MOST_OPERATIONS = 2e11


def affords_variance(problem: LinearProblem) -> bool:
    n = problem.nobs
    k = problem.n_moments
    is_small = k <= _MOST_INSTRUMENTS and n * k <= _MOST_ENTRIES and n * k * k <= _MOST_OPERATIONS
    return is_small or not problem.is_wide


def affords_jackknife(problem: LinearProblem) -> bool:
    """Tell whether a jackknife that nobody asked for costs no more than a few seconds or the variance."""
    is_small = (
        problem.nobs <= thresholds.JACKKNIFE_MOST_ROWS
        or problem.n_moments >= thresholds.JACKKNIFE_INSTRUMENTS
    )
    return is_small and all(
        count_pairs(way) <= thresholds.JACKKNIFE_MOST_PAIRS
        for way in problem.covariance.cluster_ways()
    )


def jackknife_is_better(problem: LinearProblem) -> bool:
    """Tell whether it exists, and the small-sample tests do not, or are slow, or have less power."""
    covariance = problem.covariance
    k = problem.n_moments
    count = covariance.n_clusters or math.inf
    if (
        not covariance.capabilities.can_leave_out
        or count < thresholds.JACKKNIFE_FEWEST_CLUSTERS
        or not problem.is_overidentified
    ):
        return False
    if not problem.needs_jackknife:
        may_gain = (
            k >= thresholds.JACKKNIFE_INSTRUMENTS
            and covariance.capabilities.is_robust
            and affords_jackknife(problem)
        )
        found = problem.small_sample if may_gain else None
        if found is None or not (
            found.df < thresholds.JACKKNIFE_DF_PER_INSTRUMENT * k
            or (found.guard and k >= thresholds.JACKKNIFE_GUARDED_INSTRUMENTS)
        ):
            return False
    try:
        problem.jackknife_sums()
    except NoValidTestError:
        return problem.is_wide  # where it says so at once, and the other tests would take long to
    except NotComputableError:
        return False
    return True
