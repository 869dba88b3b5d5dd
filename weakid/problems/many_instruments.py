"""When a linear model's instruments are too many for the methods that form their variance."""

from __future__ import annotations

import math

from weakid import thresholds
from weakid.core.variance.leave_out import count_pairs
from weakid.problems.problem import Problem

# A variance is formed unasked only within these limits on k, n·k and n·k², which take about half a minute.
_MOST_INSTRUMENTS = 2000
_MOST_ENTRIES = 2.5e8
_MOST_OPERATIONS = 2e11


def affords_variance(problem: Problem) -> bool:
    """Tell whether the variance of Y'Z is cheap enough to form although nobody asked for it."""
    n = problem.nobs
    k = problem.n_moments
    is_small = k <= _MOST_INSTRUMENTS and n * k <= _MOST_ENTRIES and n * k * k <= _MOST_OPERATIONS
    return is_small or not problem.is_wide


def affords_jackknife(problem: Problem) -> bool:
    """Tell whether a jackknife that nobody asked for costs no more than a few seconds or the variance."""
    is_small = (
        problem.nobs <= thresholds.JACKKNIFE_MOST_ROWS
        or problem.n_moments >= thresholds.JACKKNIFE_INSTRUMENTS
    )
    return is_small and all(
        count_pairs(way) <= thresholds.JACKKNIFE_MOST_PAIRS
        for way in problem.covariance.cluster_ways()
    )


def jackknife_would_gain(problem: Problem) -> bool:
    """Tell whether a jackknife may apply, and the small-sample tests are missing, slow or less powerful."""
    covariance = problem.covariance
    k = problem.n_moments
    count = covariance.n_clusters or math.inf
    if (
        not covariance.capabilities.can_leave_out
        or count < thresholds.JACKKNIFE_FEWEST_CLUSTERS
        or not problem.is_overidentified
    ):
        return False
    if problem.needs_jackknife:
        return True
    may_gain = (
        k >= thresholds.JACKKNIFE_INSTRUMENTS
        and covariance.capabilities.is_robust
        and affords_jackknife(problem)
    )
    found = problem.small_sample if may_gain else None
    if found is None:
        return False
    is_guarded = found.guard is not None and k >= thresholds.JACKKNIFE_GUARDED_INSTRUMENTS
    return bool(found.df < thresholds.JACKKNIFE_DF_PER_INSTRUMENT * k or is_guarded)
