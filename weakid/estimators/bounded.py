"""Least squares with a bound on one coefficient.

The estimate and its standard error are equations 3.2 and 3.3 of Andrews and Guggenberger (2007).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakid.core.estimate import Estimate
from weakid.core.intervals import Interval
from weakid.errors import NotComputableError
from weakid.estimators.estimator import Fit
from weakid.estimators.kclass import TWO_STAGE
from weakid.problems.linear import LinearProblem


def fit_bounded(problem: LinearProblem, bounds: Interval) -> Fit:
    """Bound the last coefficient of `problem`, a regressor that instruments itself."""
    if problem.covariance.capabilities.is_for_liml:
        raise NotComputableError(
            f"cov_type={problem.covariance.name!r} allows for many instruments, and this model has "
            "none. Use 'nonrobust' or 'HC1'."
        )
    free = TWO_STAGE.fit_linear(problem)
    params = free.estimate.params
    basis = free.estimate.basis
    variance = free.estimate.variance
    bounded = float(np.clip(params[-1], *bounds))
    if bounded == params[-1]:
        return free
    # Only the last orthonormal regressor involves the bounded one.
    step = (bounded - params[-1]) / basis[-1, -1]
    params = np.append((params + step * basis[:, -1])[:-1], bounded)
    ssr = free.ssr + step**2
    if not problem.covariance.capabilities.is_robust:
        factor = problem.covariance.factor(problem.nobs, problem.nobs - problem.df_resid)
        variance = np.eye(len(params)) * ssr / problem.nobs * factor
    note = (
        f"The estimate of {problem.names[-1]} is at its bound. The other coefficients are fitted "
        "given that value, and all standard errors are those of the regression without the bound."
    )
    return replace(free, estimate=Estimate(params, basis, variance), ssr=ssr, notes=(note,))
