"""Tests of the overidentifying restrictions of a linear model."""

from __future__ import annotations

from weakid.core.laws import chi2_sf
from weakid.core.linalg import gram
from weakid.core.overid import HOMOSKEDASTIC_TESTS, hansen_j, homoskedastic_statistic
from weakid.core.types import FloatArray, IntArray
from weakid.errors import NotComputableError, choose
from weakid.inference.answers import HypothesisTest
from weakid.inference.linear import SCORE_VARIANCE, LinearProblem

NAMES = {
    "sargan": "Sargan",
    "basmann": "Basmann",
    "lr": "Anderson-Rubin LR",
    "lr-linear": "Linearized LR",
    "fuller-lr": "Fuller LR",
    "j": "Hansen J",
}
NULL = "the overidentifying restrictions hold"


def overid_test(problem: LinearProblem, method: str, own_method: str) -> HypothesisTest:
    """Run a test; "auto" is the estimator's `own_method` under homoskedasticity, else J."""
    key, covariance = choose("method", method, ("auto", *NAMES)), problem.covariance
    if key == "auto":
        key = "j" if covariance.is_robust else own_method
    projection = problem.projection
    df = require_overidentified(projection.n_instruments, projection.n_endogenous)
    problem.require_residuals()
    if key not in HOMOSKEDASTIC_TESTS:
        variance = problem.variance(SCORE_VARIANCE)
        statistic, rank = hansen_j(projection.sums, variance.matrix)
        return chi2_test(NAMES[key], NULL, statistic, rank, covariance.label, variance.notes)
    statistic = homoskedastic_statistic(
        key,
        gram(projection.sums),
        projection.residual_gram,
        projection.nobs,
        projection.df_reduced_form,
    )
    note = (
        f"This test assumes homoskedastic, independent errors and ignores the fit's "
        f"{covariance.kind} covariance. method='j' follows it."
    )
    return chi2_test(NAMES[key], NULL, statistic, df, "nonrobust", (note,) * covariance.is_robust)


def require_overidentified(n_moments: int, n_params: int) -> int:
    """Return the number of overidentifying restrictions, or refuse if there are none."""
    if n_moments <= n_params:
        raise NotComputableError(
            "The model is just identified, so it has no overidentifying restrictions to test. "
            "That takes more instruments or moments than parameters."
        )
    return n_moments - n_params


def chi2_test(
    name: str,
    null: str,
    statistic: FloatArray,
    df: IntArray | int,
    covariance: str,
    notes: tuple[str, ...] = (),
) -> HypothesisTest:
    pvalue = float(chi2_sf(statistic, df))
    return HypothesisTest(name, null, float(statistic), pvalue, int(df), "chi2", covariance, notes)
