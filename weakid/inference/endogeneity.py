"""The test that the endogenous regressors are in fact exogenous."""

from __future__ import annotations

import numpy as np

from weakid.core.linalg import gram
from weakid.core.overid import score_statistic
from weakid.core.strength import EXACT_FIT
from weakid.errors import NotComputableError
from weakid.inference.answers import HypothesisTest
from weakid.inference.overid import chi2_test, with_control_inflation
from weakid.problems.linear import LinearProblem

_WEAK = "With weak instruments this test has little power, so not rejecting is no evidence of exogeneity."


def endogeneity_test(problem: LinearProblem) -> HypothesisTest:
    """The C statistic: J with the regressors among the instruments, less J without them.

    Both take their variance from the OLS residuals. Under homoskedasticity this is Durbin's test.
    """
    problem.require_residuals()
    rows, k = problem.require_rows("The endogeneity test"), problem.n_moments
    values, vectors = np.linalg.eigh(problem.projection.residual_gram[1:, 1:])
    kept = values > EXACT_FIT
    if not kept.any():
        raise NotComputableError(
            "The instruments fit the regressors exactly, so OLS is already 2SLS."
        )
    added = (vectors.T[kept] / np.sqrt(values[kept])[:, None]) @ rows.reduced_form_residuals[1:]
    instruments = np.concatenate([rows.instruments, added])
    problem.covariance.require_rank(len(instruments), "moments")
    used = problem.covariance.uncorrected()
    if used.is_robust:
        used, variance = used.definite_for(instruments * rows.outcomes[0], 0)
    else:
        variance = gram(instruments) / problem.nobs
    sums = rows.outcomes @ instruments.T
    statistic, df = score_statistic(sums[0], variance, sums[1:])
    if problem.is_overidentified:
        narrow, narrow_df = score_statistic(sums[0, :k], variance[:k, :k], sums[1:, :k])
        statistic, df = np.maximum(statistic - narrow, 0), df - narrow_df
    null, notes = f"{', '.join(problem.targets)} exogenous", (_WEAK, *used.notes)
    test = chi2_test("Endogeneity (C)", null, statistic, df, problem.covariance.label, notes)
    return with_control_inflation(problem, test)
