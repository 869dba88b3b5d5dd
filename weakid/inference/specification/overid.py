"""Tests of the overidentifying restrictions."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from weakid.core.distributions import chi2_sf
from weakid.core.statistics.overid import (
    HOMOSKEDASTIC_TESTS,
    hansen_j,
    homoskedastic_statistic,
    kleibergen_paap,
    moment_variance,
)
from weakid.core.types import FloatArray
from weakid.covariance.independent import HC0
from weakid.errors import NotComputableError, WeakIDError, choose
from weakid.estimators.estimator import Estimator, Fit
from weakid.estimators.gel import GELEstimator
from weakid.estimators.gmm import TWO_STEP
from weakid.inference.answers import HypothesisTest, chi2_test
from weakid.inference.reliability import (
    chi2_cautions,
    contrary_pvalue,
    homoskedasticity_cautions,
    weak_instrument_reason,
    with_cautions,
)
from weakid.inference.specification.j_f import has_j_f, j_f_test
from weakid.inference.specification.many_overid import MANY_NAMES, many_overid_statistic
from weakid.problems.linear import SCORE_VARIANCE, LinearProblem, require_linear
from weakid.problems.problem import Problem

NAMES = {
    "sargan": "Sargan",
    "basmann": "Basmann",
    "lr": "Anderson-Rubin LR",
    "lr-linear": "Linearized LR",
    "fuller-lr": "Fuller LR",
    "j": "Hansen J",
    "kp": "Kleibergen-Paap J",
    "gel-lr": "GEL LR",
    "gel-lm": "GEL LM",
    "gel-j": "GEL J",
}
NULL = "the overidentifying restrictions hold"
# The tests at the residuals of 2SLS or two-step GMM, which weak instruments make reject too often.
_AT_TWO_STAGE = ("sargan", "basmann", "j")
_USE_DEFAULT = "overid_test() without a method allows for this."
_MAY_BE_WEAK = "usually too small, because identification may be weak"
_NOT_CONVERGED = "The estimate did not converge, so this statistic may be too large."


class JustIdentifiedError(NotComputableError):
    """There are no overidentifying restrictions to test."""


def read_overid_method(problem: Problem, method: str, own_method: str, *extra: str) -> str:
    """Return the key of the test that `method` names, among `NAMES` and the `extra` keys.

    "auto" is the estimator's `own_method`. It becomes Hansen's J if that test ignores the fit's robust
    covariance, and a test with a degrees-of-freedom correction if many controls would inflate it.
    """
    is_robust_score = isinstance(method, str) and method.casefold() == "robust-score"
    if is_robust_score and "robust-score" not in extra:
        raise WeakIDError(
            "The robust score statistic is not chi-square at 2SLS residuals, so it has only a "
            "bootstrap p-value: bootstrap('overid', 'robust-score'). 'j' and 'kp' are chi-square."
        )
    key = choose("method", method, ("auto", *NAMES, *extra))
    if key == "auto":
        is_robust = problem.covariance.capabilities.is_robust
        key = "j" if is_robust and own_method in HOMOSKEDASTIC_TESTS else own_method
        if problem.control_inflation > 1:
            key = {"sargan": "basmann", "lr": "lr-linear", "fuller-lr": "lr-linear"}.get(key, key)
    require_overidentified(problem.n_moments, len(problem.targets))
    problem.require_residuals()
    needs_linear = key not in ("j", "j-f") and not key.startswith("gel-")
    if needs_linear and not isinstance(problem, LinearProblem):
        raise NotComputableError(f"method={key!r} is for linear models. Use 'j' or the default.")
    return key


def default_overid_method(problem: Problem, fit: Fit) -> str:
    """Return the test that "auto" stands for, wherever a fit shows one."""
    if fit.estimator.leaves_out or problem.prefers_jackknife:
        return "jackknife"
    return "j-f" if has_j_f(problem) else classical_method(problem, fit)


def classical_method(problem: Problem, fit: Fit) -> str:
    """Return the test that other software prints beside this fit, which a referee will look for."""
    return read_overid_method(problem, "auto", fit.estimator.overid_method)


def overid_test(problem: Problem, method: str, fit: Fit) -> HypothesisTest:
    """Run the default test or a named one, and warn where that is unreliable."""
    key = read_overid_method(problem, method, "j", "j-f", *MANY_NAMES)
    if method.casefold() == "auto":
        key = default_overid_method(problem, fit)
    if key in MANY_NAMES:
        statistic, df, label, notes = many_overid_statistic(require_linear(problem, key), key)
        require_overidentified(df, 0)
        return chi2_test(MANY_NAMES[key], NULL, statistic, df, label, notes)
    if key == "j-f":
        test = j_f_test(problem, NULL)
        require_overidentified(cast(int, test.df), 0)
    else:
        test = classical_test(problem, key, fit)
        if cautions := _classical_cautions(problem, key, test):
            return with_cautions(test, cautions)
    cautions = homoskedasticity_cautions(
        problem, test, lambda robust: j_f_test(robust, NULL).pvalue
    )
    return with_cautions(test, cautions)


def _classical_cautions(problem: Problem, key: str, test: HypothesisTest) -> tuple[str, ...]:
    """Return the cautions of a classical test: weak identification, or an unreliable robust variance.

    A homoskedastic test gets only the first. Its own note says if it ignores the fit's covariance.
    """
    reason = weak_instrument_reason(problem) if key in _AT_TWO_STAGE else ""
    if key in HOMOSKEDASTIC_TESTS and not reason:
        return ()
    cautions = chi2_cautions(problem, test, _USE_DEFAULT, reason)
    if cautions or key != "j" or isinstance(problem, LinearProblem):
        return cautions
    # A moment function has no first stage to show its strength, so J is compared with J-F.
    if contrary_pvalue(test, lambda: j_f_test(problem, NULL).pvalue) is None:
        return ()
    return chi2_cautions(problem, test, _USE_DEFAULT, _MAY_BE_WEAK)


def classical_test(problem: Problem, key: str, fit: Fit) -> HypothesisTest:
    """Run one of `NAMES`, or report it from a `fit` that yields it."""
    if key in fit.overid or key.startswith("gel-") or not isinstance(problem, LinearProblem):
        test = _of_fit(problem, key, fit)
    else:
        test = _of_products(problem, key)
    return test if key in ("basmann", "lr-linear") else with_control_inflation(problem, test)


def with_control_inflation(problem: Problem, test: HypothesisTest) -> HypothesisTest:
    """Warn if many controls inflate a chi-square statistic, and give the p-value without that."""
    assert isinstance(test.df, int)
    pvalue = float(chi2_sf(np.array(test.statistic / problem.control_inflation), test.df))
    notes = problem.control_inflation_notes(
        f"Divided by that, the {test.name} test has p-value {pvalue:.4f}."
    )
    return with_cautions(test, notes)


def robust_overid(key: str, sums: FloatArray, residual: FloatArray, variance: FloatArray) -> Any:
    """Return "j" or "kp" for a stack of samples, with its degrees of freedom."""
    if key == "kp":
        return kleibergen_paap(sums, residual, variance)
    assert key == "j"
    return hansen_j(sums, partial(moment_variance, variance))


def _of_products(problem: LinearProblem, key: str) -> HypothesisTest:
    """Run a test that needs only a linear model's cross products and their variance."""
    projection = problem.projection
    covariance = problem.covariance
    sample = projection.sums[None], projection.residual_gram[None]
    if key not in HOMOSKEDASTIC_TESTS:
        variance = problem.variance(SCORE_VARIANCE)
        (statistic,), (df,) = robust_overid(key, *sample, variance.matrix)
        label = covariance.without_leverage().label
        return chi2_test(NAMES[key], NULL, statistic, df, label, variance.covariance.notes)
    (statistic,) = homoskedastic_statistic(key, *sample, problem.nobs, projection.df_reduced_form)
    note = (
        f"This test assumes homoskedastic, independent errors and ignores the fit's "
        f"{covariance.name} covariance. method='j' follows it."
    )
    df = problem.n_moments - len(problem.targets)
    notes = (note,) if covariance.capabilities.is_robust else ()
    return chi2_test(NAMES[key], NULL, statistic, df, "nonrobust", notes)


def estimator_of(key: str) -> Estimator:
    """Return the estimator that yields the test `key`: two-step GMM, or else empirical likelihood."""
    return TWO_STEP if key == "j" else GELEstimator()


def _of_fit(problem: Problem, key: str, fit: Fit) -> HypothesisTest:
    """Report a test that an estimator yields, fitting that estimator if `fit` lacks the test."""
    if key not in fit.overid:
        problem.require_rows("A GEL test")
        if problem.covariance.capabilities.is_for_liml:
            # These covariances are for LIML alone. They assume independent rows, as HC0 does.
            problem = replace(require_linear(problem, key), covariance=HC0)
        fit = estimator_of(key).fit(problem)
    statistic, df = fit.overid[key]
    require_overidentified(df, 0)
    label = fit.label or problem.covariance.label
    notes = () if fit.converged else (_NOT_CONVERGED,)
    return chi2_test(NAMES[key], NULL, np.array(statistic), df, label, notes)


def require_overidentified(n_moments: int, n_params: int) -> None:
    if n_moments <= n_params:
        raise JustIdentifiedError(
            "The model is just identified, so it has no overidentifying restrictions to test. "
            "That takes more instruments or independent moments than parameters."
        )
