"""Where the large-sample laws of the named tests cannot be trusted."""

from __future__ import annotations

from scipy import special

from weakid.core.linalg import TINY
from weakid.errors import NotComputableError
from weakid.problems.problem import Problem

# Below this many clusters, the χ² laws are unreliable whatever the design.
FEW_CLUSTERS = 30
# A test warns if it would reject a true null more often than this, the level study's own limit.
_MOST_SIZE = 0.085


def large_sample_cautions(
    problem: Problem, name: str, critical: float | None, has_f_law: bool
) -> tuple[str, ...]:
    """Warn of a test that takes its variance as known. `critical` is its 5% value of AR, if any."""
    if not problem.covariance.is_robust:
        return ()
    count, found = problem.covariance.n_clusters, problem.small_sample
    if count is not None and count < FEW_CLUSTERS and not has_f_law:
        reason = f"with only {count} clusters"
    elif found is None:
        return ()
    elif found.guard is not None and found.guard.is_fragile:
        reason = f"because {found.guard.reason}"
    elif _size(problem, found.df, critical) > _MOST_SIZE:
        reason = "because its variance is too noisy for its law, or misses some of the dependence"
    else:
        return ()
    remedy = "The default test, without method or options, allows for this."
    if found is None:
        remedy = "Fit again for the default test, which allows for this."
    return (
        f"The p-values of the {name} test are unreliable here, usually too small, {reason}. {remedy}",
    )


def _size(problem: Problem, df: float, critical: float | None) -> float:
    """Return how often AR exceeds `critical`, if Hotelling's law is right for the adjusted variance."""
    k = problem.n_moments
    if df <= k - 1:
        return 1.0
    try:
        understatement = max(problem.understatement, TINY)
    except NotComputableError:
        return 0.0  # the test will say for itself that this variance does not exist
    adjusted = (critical or special.chdtri(k, 0.05)) / understatement
    return float(special.fdtrc(k, df - k + 1, adjusted * (df - k + 1) / (df * k)))
