"""The test that the endogenous regressors are in fact exogenous."""

from __future__ import annotations

import numpy as np

from weakid.core.linalg import gram
from weakid.core.overid import score_statistic
from weakid.errors import NotComputableError
from weakid.inference.answers import HypothesisTest
from weakid.inference.linear import NO_OVERLAP, LinearProblem, require_clusters
from weakid.inference.overid import chi2_test, with_crowding

_WEAK = "With weak instruments this test has little power, so not rejecting is no evidence of exogeneity."


def endogeneity_test(problem: LinearProblem) -> HypothesisTest:
    """The C statistic: J with the regressors among the instruments, less J without them.

    Both take their variance from the OLS residuals. Under homoskedasticity this is Durbin's test.
    """
    problem.require_residuals()
    projection, rows, k = (
        problem.projection,
        problem.require_rows("The endogeneity test"),
        problem.n_moments,
    )
    values, vectors = np.linalg.eigh(projection.residual_gram[1:, 1:])
    kept = values > 1e-13
    if not kept.any():
        raise NotComputableError(
            "The instruments fit the regressors exactly, so OLS is already 2SLS."
        )
    added = (vectors.T[kept] / np.sqrt(values[kept])[:, None]) @ rows.reduced_form_residuals[1:]
    instruments = np.concatenate([rows.instruments, added])
    require_clusters(problem.covariance, len(instruments), "moments")
    used, notes = problem.covariance.uncorrected(), (_WEAK,)
    if used.is_robust:
        used, variance = used.definite_for(instruments * rows.outcomes[0], 0)
    else:
        variance = gram(instruments) / problem.nobs
    sums = rows.outcomes @ instruments.T
    wide, wide_df = score_statistic(sums[0], variance, sums[1:])
    narrow, narrow_df = (
        (0.0, 0)
        if k == len(sums) - 1
        else score_statistic(sums[0, :k], variance[:k, :k], sums[1:, :k])
    )
    test = chi2_test(
        "Endogeneity (C)",
        f"{', '.join(problem.targets)} exogenous",
        np.maximum(wide - narrow, 0),
        wide_df - narrow_df,
        problem.covariance.label,
        notes + (NO_OVERLAP,) * (not used.subtract_overlap),
    )
    return with_crowding(problem, test)
