"""Least squares with a bound on one coefficient: 3.2 and 3.3 of Andrews and Guggenberger (2007)."""

from __future__ import annotations

import numpy as np

from weakid.core.estimate import Estimate
from weakid.core.intervals import Interval
from weakid.inference.estimation import Fit, estimate_kclass
from weakid.inference.linear import LinearProblem


def estimate_bounded(problem: LinearProblem, bounds: Interval) -> Fit:
    """Bound the last coefficient of `problem`, a regressor that instruments itself."""
    free = estimate_kclass(problem, ("kclass", 0.0))
    params, basis, variance = free.estimate.params, free.estimate.basis, free.estimate.variance
    bounded = float(np.clip(params[-1], *bounds))
    # Only the last orthonormal regressor involves the bounded one.
    step = (bounded - params[-1]) / basis[-1, -1]
    params, ssr = (
        np.append((params + step * basis[:, -1])[:-1], bounded),
        free.details["ssr"] + step**2,
    )
    if not problem.covariance.is_robust:
        variance = np.eye(len(params)) * ssr / problem.nobs
    note = (
        f"The estimate of {problem.names[-1]} is at its bound. The other coefficients are fitted "
        "given that value, and all standard errors are those of the regression without the bound."
    )
    return Fit(Estimate(params, basis, variance), {"ssr": ssr}, (note,) * bool(step))
