"""Cautions for tests whose large-sample distribution cannot be trusted in this sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from weakid.core.linalg import TINY, gram
from weakid.core.statistics.closed_form import least_explained
from weakid.covariance.independent import HC0
from weakid.errors import InferenceWarning, NotComputableError, collecting, warn_each
from weakid.inference.answers import HypothesisTest
from weakid.problems.linear import LinearProblem, require_linear
from weakid.problems.problem import Problem
from weakid.problems.small_sample import SmallSample

# Below this many clusters, χ² p-values are unreliable whatever the design.
FEW_CLUSTERS = 30
# A test warns if it would reject a true null more often than this, the level study's own limit.
_MOST_SIZE = 0.085
# A specification test also warns if it would reject less often than this, since users take its failure
# to reject as evidence for the model.
_LEAST_SIZE = 0.015
# A test at 2SLS residuals warns unless the effective F reaches both _STRONG_F and _F_PER_ROOT·√k.
_STRONG_F = 10
_F_PER_ROOT = 2.5
# Heteroskedasticity is not looked for as the cause of a p-value below this.
_LEAST_CHECKED_PVALUE = 1e-6
_NOISY = "because its variance is too noisy for its law, or misses some of the dependence"


def large_sample_cautions(
    problem: Problem, name: str, critical: float | None, has_f_law: bool
) -> tuple[str, ...]:
    """Return any caution for a robust test that takes its variance as known.

    `critical` is the value of AR above which the test rejects at 5%, if it has one.
    """
    if not problem.covariance.capabilities.is_robust or problem.default_test:
        return ()
    count = problem.covariance.n_clusters
    found = problem.small_sample
    if count is not None and count < FEW_CLUSTERS and not has_f_law:
        reason = f"with only {count} clusters"
    elif found is None:
        return ()
    elif problem.guard is not None and problem.guard.is_fragile:
        reason = f"because {problem.guard.reason}"
    elif _size(problem, found.df, critical, problem.n_moments) > _MOST_SIZE:
        reason = _NOISY
    else:
        return ()
    remedy = "The default test, without method or options, allows for this."
    if found is None:
        remedy = "Fit again for the default test, which allows for this."
    return (unreliable(name, f"usually too small, {reason}", remedy),)


def unreliable(name: str, reason: str, remedy: str) -> str:
    return f"The p-values of the {name} test are unreliable here, {reason}. {remedy}"


def chi2_cautions(
    problem: Problem, test: HypothesisTest, remedy: str, reason: str = ""
) -> tuple[str, ...]:
    """Return any caution for a χ² test with an uncentred variance, such as J.

    The caution gives the caller's `reason`. Without one, `variance_reason` decides.
    """
    reason = reason or variance_reason(problem, cast(int, test.df))
    return (unreliable(test.name, reason, remedy),) if reason else ()


def homoskedasticity_cautions(
    problem: Problem, test: HypothesisTest, robust_pvalue: Callable[[LinearProblem], float]
) -> tuple[str, ...]:
    """Return a caution if a specification test rejects only because the fit assumes homoskedasticity.

    `robust_pvalue` tests the same hypothesis, given the problem with a robust covariance.
    """
    is_robust = problem.covariance.capabilities.is_robust
    if is_robust or problem.is_wide or not test.pvalue > _LEAST_CHECKED_PVALUE:
        return ()
    pvalue = contrary_pvalue(
        test, lambda: robust_pvalue(replace(require_linear(problem, test.name), covariance=HC0))
    )
    if pvalue is None:
        return ()
    reason = "unless the errors are homoskedastic as the fit assumes"
    remedy = f"With a robust covariance such as 'HC1' it is about {pvalue:.2f}."
    return (unreliable(test.name, reason, remedy),)


def contrary_pvalue(test: HypothesisTest, other: Callable[[], float]) -> float | None:
    """Return the `other` test's p-value if `test` rejects at 5% and the other clearly does not."""
    if not test.pvalue < 0.05:
        return None
    try:
        with collecting():
            pvalue = other()
    except NotComputableError:  # as without the rows
        return None
    return pvalue if pvalue > max(0.05, 2 * test.pvalue) else None


def with_cautions(test: HypothesisTest, cautions: tuple[str, ...]) -> HypothesisTest:
    """Warn of each caution, and return the test with them among its notes."""
    warn_each(cautions, InferenceWarning)
    return replace(test, notes=(*test.notes, *cautions))


def weak_instrument_reason(problem: Problem) -> str:
    """Return a caution's reason if the bias of 2SLS can inflate a statistic of its residuals, or "".

    The bias adds up to the share 1/F, and a χ²(k) statistic has the relative standard deviation √(2/k).
    So F must grow like √k.
    """
    if not isinstance(problem, LinearProblem):
        return ""
    projection = problem.projection
    k = problem.n_moments
    noise = projection.residual_gram * k / projection.df_reduced_form
    if (found := _small_sample(problem)) is not None:
        noise = np.einsum("aibi->ab", found.matrix)
    f = least_explained(gram(projection.sums[1:]), noise[1:, 1:])[0]
    if f >= max(_STRONG_F, _F_PER_ROOT * np.sqrt(k)):
        return ""
    return "usually too small, because the instruments may be weak"


def variance_reason(problem: Problem, df: int) -> str:
    """Return a caution's reason if an uncentred variance is unfit to test `df` restrictions, or ""."""
    if not problem.covariance.capabilities.is_robust or df < 1:
        return ""
    groups = problem.covariance.inference_groups
    if 0 < groups < FEW_CLUSTERS:
        return f"with only {groups} clusters or periods"
    found = _small_sample(problem)
    if found is None:
        return ""
    if problem.guard is not None and problem.guard.is_fragile:
        return f"because {problem.guard.reason}"
    # With G clusters or rows, an uncentred variance turns the centred statistic x into x/(1 + x/G).
    critical = special.chdtri(df, 0.05)
    shrinkage = 1 - critical / (groups or problem.nobs)
    if shrinkage <= 0:  # the statistic can never reach the critical value
        return _NOISY
    size = _size(problem, found.df, critical / shrinkage, df)
    return "" if _LEAST_SIZE < size <= _MOST_SIZE else _NOISY


def _small_sample(problem: Problem) -> SmallSample | None:
    """Return the default test's variance, unless that would be slow or does not exist."""
    try:
        return None if problem.is_wide else problem.small_sample
    except NotComputableError:
        return None


def _size(problem: Problem, df: float, critical: float | None, k: int) -> float:
    """Return how often AR of k moments exceeds `critical` under the null. None is χ²(k)'s 5% value.

    With the small-sample variance, AR is taken to be Hotelling's T² with `df` degrees of freedom. With
    the fit's variance it is `problem.understatement` times as large.
    """
    if df <= k - 1:
        return 1.0
    try:
        understatement = max(problem.understatement, TINY)
    except NotComputableError:
        return 0.0  # the test will say for itself that this variance does not exist
    adjusted = (critical or special.chdtri(k, 0.05)) / understatement
    return float(special.fdtrc(k, df - k + 1, adjusted * (df - k + 1) / (df * k)))
